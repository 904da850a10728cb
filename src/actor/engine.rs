use std::{
    sync::{
        atomic::{
            AtomicBool,
            Ordering::{Acquire, Relaxed, Release},
        },
        mpsc as blocking,
    },
    time::Duration,
};

use actix::Addr;
use tokio::sync::{Notify, broadcast, mpsc, oneshot, watch};
use uuid::Uuid;

use super::{
    Footprint, Job, JobKind, Stats, Supervisor,
    clock::Time,
    host,
    stats::Counters,
    supervisor::{Ask, Post},
};
use crate::{
    Error, ErrorKind,
    metrics::Metrics,
    model::{Event, Millis, Parent, Policy, PrincipalHash, StepContext, Usage},
    store::Backend,
};

pub(crate) struct Settings {
    pub(crate) policy: Policy,
    pub(crate) sleep_after: Millis,
    pub(crate) max_parents: usize,
    pub(crate) max_total_bytes: usize,
    pub(crate) max_waiting_per_parent: usize,
    pub(crate) max_waiting_on_supervisor: usize,
    pub(crate) event_buffer: usize,
    pub(crate) dedicated_threads: usize,
    pub(crate) store_timeout: Duration,
    pub(crate) shutdown_timeout: Duration,
    pub(crate) metrics: Metrics,
}

/// What all actors and handles of one `Sessions` share. None of it is session state.
pub(crate) struct Engine {
    pub(super) settings: Settings,
    pub(super) time: Time,
    pub(super) store: Option<Backend>,
    pub(crate) supervisor: Addr<Supervisor>,
    pub(super) counters: Box<Counters>,
    /// `None` follows the last event.
    pub(super) events: broadcast::Sender<Option<Event>>,
    /// Asks the sweeper for a round, and to say when it is done.
    pub(super) sweeps: mpsc::Sender<oneshot::Sender<()>>,
    pub(super) shutdown: Shutdown,
}

pub(super) struct Shutdown {
    pub(super) begun: AtomicBool,
    pub(super) last_event_sent: AtomicBool,
    pub(super) wake_supervisor: Notify,
    pub(super) wake_keeper: blocking::Sender<()>,
    pub(super) outcome: watch::Receiver<Option<Result<(), Error>>>,
}

impl Engine {
    pub(crate) fn policy(&self) -> &Policy {
        &self.settings.policy
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.settings.metrics
    }

    pub(crate) fn now(&self) -> Millis {
        self.time.now()
    }

    pub(crate) fn stats(&self) -> Stats {
        self.counters.stats()
    }

    pub(crate) fn step(&self) -> StepContext<'_> {
        // Past the limit only new parents are refused; those that exist get some room to go on.
        let max = self.settings.max_total_bytes;
        let ceiling = max.saturating_add((max / 4).max(self.policy().max_parent_bytes));
        let memory_is_full = self.counters.bytes.load(Relaxed) >= ceiling;
        StepContext { memory_is_full, ..StepContext::new(self.policy(), self.now()) }
    }

    /// Sends the job to its parent. It is answered exactly once, or dropped by a shutdown.
    pub(crate) fn dispatch(&self, job: Job) {
        if self.is_shutting_down() {
            return job.fail(Error::shutting_down());
        }
        let Err((job, host)) = host::send_by_cached_route(self, job) else { return };
        match self.enter_supervisor_queue() {
            Ok(()) => self.supervisor.do_send(Post { job, host }),
            Err(error) => job.fail(error),
        }
    }

    /// For a job that was admitted once, and whose actor is gone.
    pub(super) fn post_again(&self, job: Job) {
        self.counters.waiting_on_supervisor.fetch_add(1, Relaxed);
        self.supervisor.do_send(Post { job, host: None });
    }

    fn enter_supervisor_queue(&self) -> Result<(), Error> {
        let max = self.settings.max_waiting_on_supervisor;
        let admit = |waiting| (waiting < max).then_some(waiting + 1);
        match self.counters.waiting_on_supervisor.fetch_update(Relaxed, Relaxed, admit) {
            Ok(_) => Ok(()),
            Err(_) => {
                let message =
                    format!("max_waiting_on_supervisor ({max}) calls are already waiting");
                Err(Error::new(ErrorKind::Overloaded, message))
            }
        }
    }

    pub(super) fn parent_is_busy(&self) -> Error {
        let max = self.settings.max_waiting_per_parent;
        let message =
            format!("max_waiting_per_parent ({max}) calls are already waiting on this session");
        Error::new(ErrorKind::Overloaded, message)
    }

    pub(super) async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Supervisor) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.enter_supervisor_queue()?;
        let (reply, answer) = oneshot::channel();
        self.supervisor.do_send(Ask(Box::new(|supervisor| drop(reply.send(question(supervisor))))));
        answer.await.map_err(|_| Error::shutting_down())
    }

    /// Runs `task` on the supervisor's thread, which outlives every worker, until the shutdown.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.counters.waiting_on_supervisor.fetch_add(1, Relaxed);
        self.supervisor.do_send(Ask(Box::new(|_| drop(tokio::task::spawn_local(task)))));
    }

    /// Looks at a parent, live or not, without moving a clock or keeping it awake.
    pub(crate) async fn peek<T: Send + 'static>(
        &self,
        parent: Uuid,
        look: impl FnMut(&Parent, &StepContext<'_>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (job, answer) = Job::look(parent, JobKind::Peek, look);
        self.dispatch(job);
        answer.await.map_err(|_| Error::shutting_down())?
    }

    /// The next ids in ascending order. Some may belong to parents that have just ended.
    pub(crate) async fn list(&self, after: Option<Uuid>, limit: usize) -> Result<Vec<Uuid>, Error> {
        match self.open_store()? {
            Some(store) => store.list(after, limit).await,
            None => self.ask(move |supervisor| supervisor.list(after, limit)).await,
        }
    }

    /// The parents that may hold a login of a principal with this name, in any realm.
    pub(crate) async fn find_by_login(&self, name: &str) -> Result<Vec<Uuid>, Error> {
        let term = PrincipalHash::of(name);
        match self.open_store()? {
            Some(store) => store.find_by_login(&term.to_string()).await,
            None => self.ask(move |supervisor| supervisor.logins.find(term)).await,
        }
    }

    fn open_store(&self) -> Result<Option<&Backend>, Error> {
        if self.is_shutting_down() { Err(Error::shutting_down()) } else { Ok(self.store.as_ref()) }
    }

    /// Takes a change of one parent into the statistics.
    pub(super) fn recount(&self, old: Usage, new: Usage) {
        self.counters.replace(old, new);
        self.metrics().replace(old, new);
    }

    pub(super) fn publish(&self, events: Vec<Event>) {
        for event in events {
            let reason = event.reason().map(tracing::field::display);
            tracing::debug!(session = ?event.id(), reason, "session {}", event.kind());
            self.counters.count(event.kind());
            self.metrics().count_event(&event);
            let _ = self.events.send(Some(event));
        }
    }

    /// `None` once the last event has been sent.
    pub(crate) fn subscribe(&self) -> Option<broadcast::Receiver<Option<Event>>> {
        Some(self.events.subscribe()).filter(|_| !self.shutdown.last_event_sent.load(Acquire))
    }

    /// Returns once every timer that is due has been handled.
    pub(crate) async fn settle(&self) -> Result<Footprint, Error> {
        let (done, finished) = oneshot::channel();
        self.sweeps.send(done).await.map_err(|_| Error::shutting_down())?;
        finished.await.map_err(|_| Error::shutting_down())?;
        self.ask(|supervisor| supervisor.footprint()).await
    }

    pub(super) fn is_shutting_down(&self) -> bool {
        self.shutdown.begun.load(Acquire)
    }

    pub(crate) fn begin_shutdown(&self) {
        self.shutdown.begun.store(true, Release);
        self.shutdown.wake_supervisor.notify_one();
        let _ = self.shutdown.wake_keeper.send(());
    }

    pub(crate) async fn shutdown(&self) -> Result<(), Error> {
        self.begin_shutdown();
        let mut outcome = self.shutdown.outcome.clone();
        let known = outcome.wait_for(Option::is_some).await.ok().and_then(|known| known.clone());
        known.unwrap_or_else(|| Err(Error::shutting_down()))
    }
}
