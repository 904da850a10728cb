//! Follows the primary that the Sentinels name.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::{
    StreamExt,
    future::join_all,
    stream::{self, select_all},
};
use tokio::time::sleep;

use super::{
    auth::ServerAuth,
    endpoint::Endpoint,
    health::ServerMode,
    pool::{Lane, Pool},
    probe::{OPEN_TIMEOUT, REFRESH_TIMEOUT, ask, within},
};

/// After a planned failover the old primary takes writes for some seconds, and only the Sentinels
/// know better.
const ASK_EVERY: Duration = Duration::from_millis(250);

/// How to ask one Sentinel.
#[derive(Clone)]
struct Sentinel {
    pool: Pool,
    endpoint: Arc<Endpoint>,
    service: Arc<str>,
}

/// The last answer of one Sentinel. It stands while that one is silent, or another that missed a
/// failover would lead back to the old primary.
struct SentinelView {
    epoch: u64,
    is_answering: bool,
    primary: Arc<Endpoint>,
}

pub(super) struct Sentinels {
    sentinels: Vec<Sentinel>,
    views: Vec<Option<SentinelView>>,
    /// The primary's.
    auth: ServerAuth,
}

impl Sentinels {
    /// Asks all of them once. Also returns the primary.
    pub(super) async fn discover(
        pool: &Pool,
        endpoints: Vec<Endpoint>,
        service: &str,
        auth: ServerAuth,
    ) -> Result<(Self, Arc<Endpoint>), String> {
        let sentinel = |endpoint| Sentinel {
            pool: pool.clone(),
            endpoint: Arc::new(endpoint),
            service: service.into(),
        };
        let sentinels: Vec<_> = endpoints.into_iter().map(sentinel).collect();
        let answers = join_all(sentinels.iter().map(|one| one.ask(OPEN_TIMEOUT))).await;
        let mut discovered =
            Self { views: sentinels.iter().map(|_| None).collect(), sentinels, auth };
        let causes: Vec<_> = answers
            .into_iter()
            .enumerate()
            .filter_map(|(index, answer)| discovered.record_answer(index, answer).err())
            .collect();
        let primary = discovered.primary().ok_or_else(|| causes.join("; "))?;
        Ok((discovered, primary))
    }

    /// Tells the primary after each answer, for ever. Each Sentinel is asked at its own pace, so that
    /// one that hangs delays nothing.
    pub(super) async fn follow(mut self, on_primary: impl Fn(Arc<Endpoint>)) {
        let answers_of = |(index, sentinel): (usize, Sentinel)| {
            let next = move |sentinel: Sentinel| async move {
                sleep(ASK_EVERY).await;
                Some(((index, sentinel.ask(REFRESH_TIMEOUT).await), sentinel))
            };
            stream::unfold(sentinel, next).boxed()
        };
        let mut answers =
            select_all(self.sentinels.clone().into_iter().enumerate().map(answers_of));
        while let Some((index, answer)) = answers.next().await {
            let any_answered = self.any_answers();
            if let Err(cause) = self.record_answer(index, answer)
                && any_answered
                && !self.any_answers()
            {
                tracing::warn!(cause, "no Sentinel answers; keeping the last known primary");
            }
            self.primary().into_iter().for_each(&on_primary);
        }
    }

    fn record_answer(
        &mut self,
        index: usize,
        answer: Result<(u64, Endpoint), String>,
    ) -> Result<(), String> {
        let view = &mut self.views[index];
        view.iter_mut().for_each(|view| view.is_answering = false);
        let (epoch, mut primary) = answer?;
        primary.auth = self.auth.clone();
        *view = Some(SentinelView { epoch, is_answering: true, primary: Arc::new(primary) });
        Ok(())
    }

    fn any_answers(&self) -> bool {
        self.views.iter().flatten().any(|view| view.is_answering)
    }

    fn primary(&self) -> Option<Arc<Endpoint>> {
        let newest = self.views.iter().flatten().max_by_key(|view| (view.epoch, view.is_answering));
        newest.map(|view| Arc::clone(&view.primary))
    }
}

impl Sentinel {
    /// The primary as this one knows it, with the epoch of that knowledge.
    async fn ask(&self, limit: Duration) -> Result<(u64, Endpoint), String> {
        let answer = within(limit, self.primary()).await;
        answer.map_err(|cause| format!("Sentinel at {}: {cause}", self.endpoint.address))
    }

    async fn primary(&self) -> Result<(u64, Endpoint), String> {
        let Self { pool, endpoint, service } = self;
        if pool.connection(endpoint, Lane::Read)?.mode().await? != ServerMode::Sentinel {
            return Err("it is not a Sentinel: use `RedisStore::new`".into());
        }
        let subcommand = |what| redis::cmd("SENTINEL").arg(what).arg(&**service).take();
        // The epoch is read first: a new one must never be paired with the old address.
        let fields: HashMap<String, String> = ask(pool, endpoint, &subcommand("MASTER"))
            .await
            .map_err(|cause| format!("asked for the service {service:?}: {cause}"))?;
        let epoch = fields.get("config-epoch").and_then(|epoch| epoch.parse().ok());
        let (host, port): (String, u16) =
            ask(pool, endpoint, &subcommand("GET-MASTER-ADDR-BY-NAME")).await?;
        Ok((epoch.unwrap_or(0), endpoint.peer(&host, port)))
    }
}
