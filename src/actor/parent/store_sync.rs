//! The part of a parent's actor that exists only with a store: one batch at a time.
//!
//! A batch takes all jobs that have arrived, so writes that a request makes together share a commit.
//! No caller is answered, and no event is sent, before the store has accepted the batch.

use std::{
    mem,
    task::{Context, Poll, ready},
    time::Instant,
};

use super::{
    actor::{ParentActor, State},
    record::{Batch, CachedRecord},
    watchers::Watchers,
};
use crate::{
    Error,
    actor::{Job, mailbox::Envelope, step::Effects},
    store::record::has_unsaved_access_times,
};

/// What a batch gives back.
pub(super) struct Synced {
    record: CachedRecord,
    batch: Batch,
    result: Result<Effects, Error>,
    timed_out: bool,
}

impl ParentActor {
    /// Starts the next batch, if there is a store and work for it. Returns whether it did.
    ///
    /// An actor that `is_done` stores its last-access times before it exits.
    pub(super) fn start_batch(&mut self, is_done: bool) -> bool {
        self.next.flush = match &self.state {
            State::Cached(record) => {
                (is_done || self.mailbox.is_drained()) && has_unsaved_access_times(&record.parent)
            }
            State::Failed(_) => false,
            State::InMemory(_) | State::Syncing(_) | State::Exited => return false,
        };
        if self.next.is_empty() {
            return false;
        }
        let (State::Cached(mut record) | State::Failed(mut record)) =
            mem::replace(&mut self.state, State::Exited)
        else {
            unreachable!("the other states have returned");
        };
        let (mut batch, engine) = (mem::take(&mut self.next), self.mailbox.engine.clone());
        self.state = State::Syncing(Box::pin(async move {
            let store = engine.store.as_ref().expect("a record is cached only with a store");
            let started = Instant::now();
            let result = record.run_batch(&engine, store, &mut batch).await;
            let timed_out = result.is_err() && started.elapsed() >= store.timeout;
            Synced { record, batch, result, timed_out }
        }));
        true
    }

    /// Starts or drives a batch or, between batches, drives the watchers' timer. `Ready` means that
    /// the actor has advanced, and may have something new to drive.
    pub(super) fn poll_store(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if !self.next.is_empty() && !matches!(self.state, State::Syncing(_)) {
            self.advance(self.mailbox.engine.now());
        }
        if let State::Syncing(batch) = &mut self.state {
            let synced = ready!(batch.as_mut().poll(cx));
            self.finish_batch(synced);
            return Poll::Ready(());
        }
        let is_shared = || self.mailbox.engine.store.as_ref().is_some_and(|store| store.is_shared);
        let Some(watchers) = self.watchers.as_mut().filter(|_| is_shared()) else {
            return Poll::Pending;
        };
        ready!(watchers.poll_interval(cx));
        self.update_watchers(Watchers::drop_abandoned);
        self.next.refresh |= self.watchers.is_some();
        self.advance(self.mailbox.engine.now());
        Poll::Ready(())
    }

    fn finish_batch(&mut self, Synced { record, batch, result, timed_out }: Synced) {
        match result {
            Ok(effects) => {
                self.state = State::Cached(record);
                let done = batch.envelopes.into_iter().filter_map(|one| self.keep_if_waiting(one));
                let done: Vec<_> = done.collect();
                // With every watcher in place: a later job of the batch may have ended its session.
                self.announce(effects);
                let jobs: Vec<_> = done.into_iter().map(Envelope::into_job).collect();
                self.advance(self.mailbox.engine.now());
                jobs.into_iter().for_each(Job::finish);
            }
            Err(error) => {
                self.state = State::Failed(record);
                // Those queued meanwhile would otherwise wait out a second timeout.
                if timed_out {
                    mem::take(&mut self.next).fail(&error);
                }
                self.announce(Effects::default());
                batch.fail(&error);
                self.advance(self.mailbox.engine.now());
            }
        }
    }
}
