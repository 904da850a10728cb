//! The conformance suite, on each way to run Redis.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::SystemTime,
};

use actix_subsession::store::{
    Commit, Committed, Loaded, RedisStore, Sharing, Store, StoreError, Version, conformance,
};
use harness::{
    process::wait_for,
    proxy::Proxy,
    redis::{Certificates, Cluster, Redis, Replicated},
};
use tokio::sync::Mutex;
use uuid::Uuid;

use super::documented_user;

fn apart(store: RedisStore) -> RedisStore {
    store.prefix(format!("shop:{}", Uuid::new_v4().simple()))
}

#[tokio::test]
async fn the_suite_passes_with_only_the_documented_permissions() {
    let redis = Redis::with_config(&format!("user default off\n{}", documented_user())).await;
    conformance::run(|| apart(RedisStore::new(redis.url()).credentials("shop", "secret"))).await;
    assert_eq!(redis.query::<Vec<redis::Value>>(&["ACL", "LOG"]), []);
}

#[tokio::test]
async fn the_suite_passes_on_a_cluster_of_three_primaries() {
    let cluster = Cluster::start().await;
    let setuser = format!("ACL SET{}", documented_user());
    cluster.nodes.iter().for_each(|node| node.run(&setuser.split(' ').collect::<Vec<_>>()));
    conformance::run(|| apart(RedisStore::new(cluster.url()).credentials("shop", "secret"))).await;
    for node in &cluster.nodes {
        assert!(!node.keys().is_empty());
        let errors: String = node.query(&["INFO", "errorstats"]);
        assert!(!errors.contains("MOVED") && !errors.contains("CROSSSLOT"), "{errors}");
    }
}

#[tokio::test]
async fn the_suite_passes_over_tls() {
    let certificates = Certificates::generate();
    let redis = Redis::with_tls(&certificates).await;
    let store = || {
        apart(RedisStore::new(format!("rediss://127.0.0.1:{}", redis.port())))
            .root_certificates(certificates.authority())
            .client_certificate(certificates.certificate(), certificates.key())
    };
    conformance::run(store).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_suite_passes_across_a_sentinel_failover() {
    let servers = Replicated::start().await;
    let (urls, first_primary) = (servers.urls(), servers.primary.port());
    let failover = Arc::new(Failover(Mutex::new(servers)));
    let store = || apart(RedisStore::sentinel(&urls, Replicated::SERVICE));
    let commits = Arc::default();
    conformance::run(|| Troubled::new(store(), &failover, &commits)).await;
    assert_ne!(failover.0.lock().await.primary.port(), first_primary);
}

#[tokio::test]
async fn the_suite_passes_while_replies_to_writes_are_lost() {
    let redis = Redis::start().await;
    let losses = Arc::new(LostReplies(Proxy::start(redis.port()).await));
    let commits = Arc::default();
    let store = || apart(RedisStore::new(losses.0.url()));
    conformance::run(|| Troubled::new(store(), &losses, &commits)).await;
    assert!(losses.0.dropped_replies() > 50);
}

/// The suite's commits, by number, that come one at a time and all change a single record.
const SEQUENTIAL: std::ops::Range<usize> = 100..300;

trait Trouble: Send + Sync + 'static {
    fn before(
        &self,
        number: usize,
        commit: &Commit,
        store: &RedisStore,
    ) -> impl Future<Output = ()> + Send;
}

struct Failover(Mutex<Replicated>);

impl Trouble for Failover {
    async fn before(&self, number: usize, _: &Commit, store: &RedisStore) {
        if number == SEQUENTIAL.start {
            // The futures of `wait_for` are not `Send`.
            tokio::task::block_in_place(|| {
                tokio::runtime::Handle::current().block_on(async {
                    self.0.lock().await.crash_primary().await;
                    wait_for("the store to follow", async || store.now().await.ok()).await;
                });
            });
        }
    }
}

struct LostReplies(Proxy);

impl Trouble for LostReplies {
    async fn before(&self, number: usize, commit: &Commit, _: &RedisStore) {
        if SEQUENTIAL.contains(&number) {
            self.0.drop_reply_to(commit.id.to_string());
        }
    }
}

/// A store that meets trouble in the middle of a rule.
struct Troubled<T> {
    store: RedisStore,
    trouble: Arc<T>,
    commits: Arc<AtomicUsize>,
}

impl<T> Troubled<T> {
    fn new(store: RedisStore, trouble: &Arc<T>, commits: &Arc<AtomicUsize>) -> Self {
        Self { store, trouble: Arc::clone(trouble), commits: Arc::clone(commits) }
    }
}

impl<T: Trouble> Store for Troubled<T> {
    fn sharing(&self) -> Sharing {
        self.store.sharing()
    }

    async fn open(&mut self) -> Result<(), StoreError> {
        self.store.open().await
    }

    async fn load(&self, id: Uuid, known: Option<Version>) -> Result<Loaded, StoreError> {
        self.store.load(id, known).await
    }

    async fn commit(&self, commit: Commit) -> Result<Committed, StoreError> {
        self.trouble.before(self.commits.fetch_add(1, Relaxed), &commit, &self.store).await;
        self.store.commit(commit).await
    }

    async fn claim_due(&self, now: SystemTime, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        self.store.claim_due(now, limit).await
    }

    async fn find_by_login(&self, login: &str) -> Result<Vec<Uuid>, StoreError> {
        self.store.find_by_login(login).await
    }

    async fn list(&self, after: Option<Uuid>, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        self.store.list(after, limit).await
    }

    async fn now(&self) -> Result<SystemTime, StoreError> {
        self.store.now().await
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.store.close().await
    }
}
