//! The jobs that wait for a session of one parent to end.
//!
//! They hold no place in the mailbox and have a bound of their own, so they never crowd out other
//! jobs.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Sleep, sleep};

use crate::{
    Error,
    actor::{Engine, mailbox::Envelope},
    model::{Lifecycle, Parent, Serial},
};

/// How often a shared store is asked whether a watched session has ended on another node.
const POLL_INTERVAL: Duration = Duration::from_millis(400);

#[derive(Default)]
pub(super) struct Watchers {
    envelopes: Vec<Envelope>,
    /// What they last saw. Only a change in it can end their wait.
    seen: Option<Summary>,
    next_poll: Option<Pin<Box<Sleep>>>,
}

type Summary = (Lifecycle, u32, Serial, usize, bool);

fn summary(parent: &Parent) -> Summary {
    let is_pending = parent.pending_token().is_some();
    (parent.lifecycle, parent.generation, parent.last_serial, parent.children.len(), is_pending)
}

impl Watchers {
    pub(super) fn is_empty(&self) -> bool {
        self.envelopes.is_empty()
    }

    pub(super) fn add(&mut self, mut envelope: Envelope, engine: &Engine) {
        let max = engine.settings.max_waiting_per_parent;
        if self.envelopes.len() >= max {
            self.drop_abandoned();
        }
        if self.envelopes.len() >= max {
            return envelope.into_job().fail(engine.parent_is_busy());
        }
        envelope.release();
        self.envelopes.push(envelope);
    }

    pub(super) fn drop_abandoned(&mut self) {
        self.envelopes
            .extract_if(.., |envelope| envelope.job().is_abandoned())
            .for_each(|envelope| drop(envelope.into_job()));
    }

    /// Answers those whose session has ended.
    pub(super) fn answer_ended(&mut self, parent: &mut Parent, engine: &Engine) {
        if self.seen.replace(summary(parent)) == self.seen {
            return;
        }
        let mut step = engine.step();
        let is_over = |envelope: &mut Envelope| {
            envelope.job().run(parent, &mut step);
            !envelope.job().waits()
        };
        self.envelopes.extract_if(.., is_over).for_each(|envelope| envelope.into_job().finish());
    }

    pub(super) fn fail(&mut self, error: &Error) {
        self.envelopes.drain(..).for_each(|envelope| envelope.into_job().fail(error.clone()));
    }

    /// `Ready` each time that a shared store should be asked again.
    pub(super) fn poll_interval(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let timer = self.next_poll.get_or_insert_with(|| Box::pin(sleep(POLL_INTERVAL)));
        ready!(timer.as_mut().poll(cx));
        self.next_poll = None;
        Poll::Ready(())
    }
}
