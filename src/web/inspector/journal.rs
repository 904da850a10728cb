//! Counts over time and the latest events, kept by a task on the supervisor's thread.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use serde::Serialize;
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use crate::{
    EndReason, Error, Event, EventKind, Events, SessionId, Sessions,
    actor::Engine,
    model::{Millis, to_millis},
};

const KEPT_EVENTS: usize = 50;
/// Half an hour.
const KEPT_COUNTS: usize = 360;
const COUNT_EVERY: Millis = 5_000;

/// Events are collected in rounds, so that sending one wakes no thread.
const ROUND: Duration = Duration::from_secs(1);
/// Keeps a flood of events from holding up the supervisor. The subscription drops the oldest.
const EVENTS_PER_ROUND: usize = 65_536;

/// The task ends with the last clone.
#[derive(Clone)]
pub(super) struct Journal(mpsc::Sender<oneshot::Sender<History>>);

/// Both oldest first.
#[derive(Clone, Default)]
pub(super) struct History {
    pub(super) counts: VecDeque<Count>,
    pub(super) events: VecDeque<LoggedEvent>,
}

#[derive(Clone, Serialize)]
pub(super) struct Count {
    at: Millis,
    parents: usize,
    children: usize,
}

/// An event without the attributes of the session.
#[derive(Clone, Serialize)]
pub(super) struct LoggedEvent {
    at: Millis,
    kind: EventKind,
    id: SessionId,
    reason: Option<EndReason>,
}

impl From<Event> for LoggedEvent {
    fn from(event: Event) -> Self {
        let at = to_millis(event.time());
        Self { at, kind: event.kind(), id: event.id().clone(), reason: event.reason() }
    }
}

impl Journal {
    pub(super) fn start(sessions: &Sessions) -> Self {
        let (journal, readers) = mpsc::channel(16);
        let engine = sessions.engine();
        engine.spawn(keep(engine.clone(), sessions.events(), readers));
        Self(journal)
    }

    pub(super) async fn read(&self) -> Result<History, Error> {
        let (reply, history) = oneshot::channel();
        self.0.send(reply).await.map_err(|_| Error::shutting_down())?;
        history.await.map_err(|_| Error::shutting_down())
    }
}

async fn keep(
    engine: Arc<Engine>,
    mut events: Events,
    mut readers: mpsc::Receiver<oneshot::Sender<History>>,
) {
    let mut history = History::default();
    loop {
        let reader = timeout(ROUND, readers.recv()).await;
        history.count(&engine);
        for event in std::iter::from_fn(|| events.try_recv()).take(EVENTS_PER_ROUND).flatten() {
            push(&mut history.events, event.into(), KEPT_EVENTS);
        }
        match reader {
            Ok(Some(reader)) => drop(reader.send(history.clone())),
            Ok(None) => return,
            Err(_) => {}
        }
    }
}

impl History {
    fn count(&mut self, engine: &Engine) {
        let (at, stats) = (engine.now(), engine.stats());
        if self.counts.back().is_none_or(|last| last.at / COUNT_EVERY < at / COUNT_EVERY) {
            let count = Count { at, parents: stats.parents, children: stats.children };
            push(&mut self.counts, count, KEPT_COUNTS);
        }
    }
}

fn push<T>(latest: &mut VecDeque<T>, item: T, kept: usize) {
    if latest.len() == kept {
        latest.pop_front();
    }
    latest.push_back(item);
}
