//! Finds out which server holds each bucket, and keeps that up to date.

use std::{sync::Arc, time::Duration};

use redis::{FromRedisValue, Value};
use tokio::{
    sync::{Notify, watch},
    task::AbortHandle,
    time::{sleep, timeout},
};

use super::{
    auth::ServerAuth,
    endpoint::Endpoint,
    health::ServerMode,
    layout::{BUCKETS, Bucket},
    pool::{Lane, Pool},
    probe::{OPEN_TIMEOUT, REFRESH_TIMEOUT, ask, within},
    sentinels::Sentinels,
};

/// A cluster redirects by itself, so this only matters for a node that fell silent.
const ASK_CLUSTER_EVERY: Duration = Duration::from_secs(2);
/// The least time between two refreshes, however many calls fail.
const REFRESH_GAP: Duration = Duration::from_millis(50);

/// A server for each bucket.
type Routes = Vec<Arc<Endpoint>>;

pub(super) struct Topology {
    routes: watch::Receiver<Routes>,
    refresh_requests: Arc<Notify>,
    refresher: Option<AbortHandle>,
}

impl Topology {
    /// Starts from the first of `seeds` that answers: a lone server, or any node of a cluster.
    pub(super) async fn direct(pool: &Pool, seeds: Vec<Endpoint>) -> Result<Self, String> {
        let seeds: Vec<_> = seeds.into_iter().map(Arc::new).collect();
        let mut causes = Vec::new();
        for (position, seed) in seeds.iter().enumerate() {
            let cause = match pool.connection(seed, Lane::Read)?.mode().await {
                Ok(ServerMode::Cluster) => {
                    let mut nodes = seeds.clone();
                    nodes.rotate_left(position);
                    return Self::cluster(pool, Cluster { seeds, nodes }).await;
                }
                Ok(ServerMode::Standalone) if seeds.len() == 1 => {
                    return Ok(Self {
                        routes: watch::channel(vec![Arc::clone(seed); BUCKETS]).1,
                        refresh_requests: Arc::default(),
                        refresher: None,
                    });
                }
                Ok(ServerMode::Standalone) => "it is not part of a cluster".into(),
                Ok(ServerMode::Sentinel) => "it is a Sentinel: use `RedisStore::sentinel`".into(),
                Err(cause) => cause,
            };
            causes.push(format!("Redis at {}: {cause}", seed.address));
        }
        Err(causes.join("; "))
    }

    /// Follows the primary that `sentinels` name for `service`, logging in to it with `auth`.
    pub(super) async fn sentinel(
        pool: &Pool,
        sentinels: Vec<Endpoint>,
        service: String,
        auth: ServerAuth,
    ) -> Result<Self, String> {
        let (sentinels, primary) = Sentinels::discover(pool, sentinels, &service, auth).await?;
        let (sender, routes) = watch::channel(vec![primary; BUCKETS]);
        let following =
            sentinels.follow(move |primary| drop(sender.send_replace(vec![primary; BUCKETS])));
        let refresher = Some(tokio::spawn(following).abort_handle());
        Ok(Self { routes, refresh_requests: Arc::default(), refresher })
    }

    async fn cluster(pool: &Pool, mut cluster: Cluster) -> Result<Self, String> {
        let (sender, routes) = watch::channel(cluster.routes(pool, OPEN_TIMEOUT).await?);
        let refresh_requests = Arc::new(Notify::new());
        let refresher =
            tokio::spawn(cluster.refresh(pool.clone(), sender, Arc::clone(&refresh_requests)));
        Ok(Self { routes, refresh_requests, refresher: Some(refresher.abort_handle()) })
    }

    pub(super) fn server(&self, bucket: Bucket) -> Arc<Endpoint> {
        Arc::clone(&self.routes.borrow()[bucket.number()])
    }

    /// One bucket of each server.
    pub(super) fn one_bucket_per_server(&self) -> Vec<Bucket> {
        let routes = self.routes.borrow();
        let is_first = |bucket: &Bucket| {
            let (earlier, own) = routes.split_at(bucket.number());
            earlier.iter().all(|server| server.address != own[0].address)
        };
        Bucket::all().filter(is_first).collect()
    }

    /// Asks a cluster for its routes soon.
    pub(super) fn request_refresh(&self) {
        self.refresh_requests.notify_one();
    }

    pub(super) fn stop(&self) {
        if let Some(refresher) = &self.refresher {
            refresher.abort();
        }
    }
}

impl Drop for Topology {
    fn drop(&mut self) {
        self.stop();
    }
}

struct Cluster {
    seeds: Vec<Arc<Endpoint>>,
    /// The seeds and all nodes last heard of, in the order to ask them.
    nodes: Vec<Arc<Endpoint>>,
}

impl Cluster {
    async fn refresh(
        mut self,
        pool: Pool,
        routes: watch::Sender<Routes>,
        refresh_requests: Arc<Notify>,
    ) {
        let mut failing = false;
        loop {
            sleep(REFRESH_GAP).await;
            let _ = timeout(ASK_CLUSTER_EVERY - REFRESH_GAP, refresh_requests.notified()).await;
            let found = self.routes(&pool, REFRESH_TIMEOUT).await;
            if let (Err(cause), false) = (&found, failing) {
                tracing::warn!(
                    cause,
                    "cannot learn where Redis is; keeping the last known servers"
                );
            }
            failing = found.map(|found| routes.send_replace(found)).is_err();
        }
    }

    async fn routes(&mut self, pool: &Pool, limit: Duration) -> Result<Routes, String> {
        let mut causes = Vec::new();
        for asked in self.nodes.clone() {
            match within(limit, cluster_routes(pool, &asked)).await {
                Ok((routes, members)) => {
                    self.nodes = next_to_ask(&asked, members, &self.seeds);
                    return Ok(routes);
                }
                Err(cause) => causes.push(format!("Redis at {}: {cause}", asked.address)),
            }
        }
        Err(causes.join("; "))
    }
}

/// Starts after the node just asked, so that one with a stale view is not asked for ever.
fn next_to_ask(
    asked: &Endpoint,
    members: Vec<Arc<Endpoint>>,
    seeds: &[Arc<Endpoint>],
) -> Vec<Arc<Endpoint>> {
    let mut nodes: Vec<Arc<Endpoint>> = Vec::new();
    for node in members.into_iter().chain(seeds.iter().cloned()) {
        if nodes.iter().all(|known| known.address != node.address) {
            nodes.push(node);
        }
    }
    if let Some(position) = nodes.iter().position(|node| node.address == asked.address) {
        nodes.rotate_left(position + 1);
    }
    nodes
}

/// The routes as `asked` sees them, and every node that it names.
async fn cluster_routes(
    pool: &Pool,
    asked: &Arc<Endpoint>,
) -> Result<(Routes, Vec<Arc<Endpoint>>), String> {
    let ranges: Vec<Vec<Value>> = ask(pool, asked, redis::cmd("CLUSTER").arg("SLOTS")).await?;
    // For a slot without an owner, any node gives the right error.
    let mut routes = vec![Arc::clone(asked); BUCKETS];
    let mut members = Vec::new();
    for range in &ranges {
        let [Value::Int(first), Value::Int(last), owners @ ..] = range.as_slice() else {
            return Err("its answer to CLUSTER SLOTS is malformed".into());
        };
        if owners.first().and_then(host_of).is_some_and(|host| host == "?") {
            return Err("a primary has no known host; set its cluster-announce-hostname".into());
        }
        let owners: Vec<_> = owners.iter().filter_map(|node| cluster_node(asked, node)).collect();
        let Some(primary) = owners.first() else { continue };
        for bucket in
            Bucket::all().filter(|bucket| (*first..=*last).contains(&bucket.slot().into()))
        {
            routes[bucket.number()] = Arc::clone(primary);
        }
        members.extend(owners);
    }
    // So answers a node that was removed from the cluster and left running.
    if members.is_empty() {
        return Err("it knows of no node that serves a slot".into());
    }
    Ok((routes, members))
}

fn host_of(node: &Value) -> Option<String> {
    String::from_redis_value_ref(node.as_sequence()?.first()?).ok()
}

fn cluster_node(asked: &Endpoint, node: &Value) -> Option<Arc<Endpoint>> {
    let [_, Value::Int(port), ..] = node.as_sequence()? else {
        return None;
    };
    let host = host_of(node).unwrap_or_default();
    Some(Arc::new(asked.peer(&host, u16::try_from(*port).ok()?)))
}
