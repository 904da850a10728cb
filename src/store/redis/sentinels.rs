//! Follows the primary that the Sentinels name.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::{
    StreamExt,
    future::join_all,
    stream::{self, select_all},
};
use redis::RedisConnectionInfo;
use tokio::time::sleep;

use super::{
    endpoint::Endpoint,
    link::Mode,
    pool::Pool,
    question::{OPEN_PATIENCE, REFRESH_PATIENCE, ask, within},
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
struct View {
    epoch: u64,
    is_answering: bool,
    primary: Arc<Endpoint>,
}

pub(super) struct Sentinels {
    sentinels: Vec<Sentinel>,
    views: Vec<Option<View>>,
    /// The primary's.
    login: RedisConnectionInfo,
}

impl Sentinels {
    /// Asks all of them once. Also returns the primary.
    pub(super) async fn meet(
        pool: &Pool,
        endpoints: Vec<Endpoint>,
        service: &str,
        login: RedisConnectionInfo,
    ) -> Result<(Self, Arc<Endpoint>), String> {
        let sentinel = |endpoint| Sentinel {
            pool: pool.clone(),
            endpoint: Arc::new(endpoint),
            service: service.into(),
        };
        let sentinels: Vec<_> = endpoints.into_iter().map(sentinel).collect();
        let answers = join_all(sentinels.iter().map(|one| one.ask(OPEN_PATIENCE))).await;
        let mut met = Self { views: sentinels.iter().map(|_| None).collect(), sentinels, login };
        let causes: Vec<_> = answers
            .into_iter()
            .enumerate()
            .filter_map(|(place, answer)| met.note(place, answer).err())
            .collect();
        let primary = met.primary().ok_or_else(|| causes.join("; "))?;
        Ok((met, primary))
    }

    /// Tells the primary after each answer, for ever. Each Sentinel is asked at its own pace, so that
    /// one that hangs delays nothing.
    pub(super) async fn follow(mut self, tell: impl Fn(Arc<Endpoint>)) {
        let answers_of = |(place, sentinel): (usize, Sentinel)| {
            let next = move |sentinel: Sentinel| async move {
                sleep(ASK_EVERY).await;
                Some(((place, sentinel.ask(REFRESH_PATIENCE).await), sentinel))
            };
            stream::unfold(sentinel, next).boxed()
        };
        let mut answers =
            select_all(self.sentinels.clone().into_iter().enumerate().map(answers_of));
        while let Some((place, answer)) = answers.next().await {
            let was_in_touch = self.is_in_touch();
            if let Err(cause) = self.note(place, answer)
                && was_in_touch
                && !self.is_in_touch()
            {
                tracing::warn!(cause, "no Sentinel answers; keeping the last known primary");
            }
            self.primary().into_iter().for_each(&tell);
        }
    }

    fn note(
        &mut self,
        place: usize,
        answer: Result<(u64, Endpoint), String>,
    ) -> Result<(), String> {
        let view = &mut self.views[place];
        view.iter_mut().for_each(|view| view.is_answering = false);
        let (epoch, mut primary) = answer?;
        primary.login = self.login.clone();
        *view = Some(View { epoch, is_answering: true, primary: Arc::new(primary) });
        Ok(())
    }

    fn is_in_touch(&self) -> bool {
        self.views.iter().flatten().any(|view| view.is_answering)
    }

    fn primary(&self) -> Option<Arc<Endpoint>> {
        let newest = self.views.iter().flatten().max_by_key(|view| (view.epoch, view.is_answering));
        newest.map(|view| Arc::clone(&view.primary))
    }
}

impl Sentinel {
    /// The primary as this one knows it, with the epoch of that knowledge.
    async fn ask(&self, patience: Duration) -> Result<(u64, Endpoint), String> {
        let answer = within(patience, self.primary()).await;
        answer.map_err(|cause| format!("Sentinel at {}: {cause}", self.endpoint.address))
    }

    async fn primary(&self) -> Result<(u64, Endpoint), String> {
        let Self { pool, endpoint, service } = self;
        if pool.link(endpoint)?.mode().await? != Mode::Sentinel {
            return Err("it is not a Sentinel: use `RedisStore::new`".into());
        }
        let question = |what| redis::cmd("SENTINEL").arg(what).arg(&**service).take();
        // The epoch is read first: a new one must never be paired with the old address.
        let facts: HashMap<String, String> = ask(pool, endpoint, &question("MASTER"))
            .await
            .map_err(|cause| format!("asked for the service {service:?}: {cause}"))?;
        let epoch = facts.get("config-epoch").and_then(|epoch| epoch.parse().ok());
        let (host, port): (String, u16) =
            ask(pool, endpoint, &question("GET-MASTER-ADDR-BY-NAME")).await?;
        Ok((epoch.unwrap_or(0), endpoint.peer(&host, port)))
    }
}
