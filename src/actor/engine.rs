//! What all actors and handles of one `Sessions` share.
//!
//! None of it is session state. What the engine does is in the modules `dispatch`, `creation`,
//! `step`, `queries` and `shutdown`.

use std::{sync::mpsc as blocking, time::Duration};

use actix::Addr;
use tokio::sync::{broadcast, mpsc, oneshot};

use super::{
    Stats, Supervisor, clock::Time, messages::NewParent, shutdown::ShutdownState, stats::Counters,
};
use crate::{
    metrics::Metrics,
    model::{Event, Millis, Policy},
    store::Backend,
};

/// The builder's settings, checked.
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
    pub(crate) sweep_interval: Duration,
    pub(crate) shutdown_timeout: Duration,
    pub(crate) metrics: Metrics,
}

pub(crate) struct Engine {
    pub(super) settings: Settings,
    pub(super) time: Time,
    pub(super) store: Option<Backend>,
    pub(crate) supervisor: Addr<Supervisor>,
    /// `max_parents` bounds it.
    pub(super) new_parents: blocking::Sender<NewParent>,
    pub(super) counters: Box<Counters>,
    /// `None` follows the last event.
    pub(super) events: broadcast::Sender<Option<Event>>,
    /// Asks the sweeper for a round, and to say when it is done.
    pub(super) sweeps: mpsc::Sender<oneshot::Sender<()>>,
    pub(super) reminders: super::sweep::Reminders,
    pub(super) shutdown: ShutdownState,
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

    /// Whether time passes only when a test says so.
    pub(crate) fn has_virtual_clock(&self) -> bool {
        matches!(self.time, Time::Virtual(_))
    }

    /// Whether other processes change the sessions too.
    pub(crate) fn has_shared_store(&self) -> bool {
        self.store.as_ref().is_some_and(|store| store.is_shared)
    }

    pub(crate) fn stats(&self) -> Stats {
        self.counters.stats()
    }

    /// Whether parents' actors run on the HTTP workers, and not on dedicated threads.
    pub(super) fn runs_actors_on_workers(&self) -> bool {
        self.settings.dedicated_threads == 0
    }

    /// `None` once the last event has been sent.
    pub(crate) fn subscribe(&self) -> Option<broadcast::Receiver<Option<Event>>> {
        Some(self.events.subscribe()).filter(|_| !self.shutdown.has_sent_last_event())
    }
}
