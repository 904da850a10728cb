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
    /// The jobs that have their answers although the batch failed.
    served: Vec<Envelope>,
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
            // Those reads will show whether the store still answers any.
            State::Failed(_) if self.is_overtaking() => return false,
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
        let (mut batch, mailbox) = (mem::take(&mut self.next), self.mailbox.clone());
        self.state = State::Syncing(Box::pin(async move {
            let store =
                mailbox.engine.store.as_ref().expect("a record is cached only with a store");
            let (started, mut served) = (Instant::now(), Vec::new());
            let result = record.run_batch(&mailbox, store, &mut batch, &mut served).await;
            let timed_out = result.is_err() && started.elapsed() >= store.timeout;
            Synced { record, batch, served, result, timed_out }
        }));
        true
    }

    /// Starts or drives a batch or, between batches, drives the watchers' timer. `Ready` means that
    /// the actor has advanced, and may have something new to drive.
    pub(super) fn poll_store(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.stall.is_some() && self.poll_stall(cx).is_ready() {
            return Poll::Ready(());
        }
        if !self.next.is_empty() && !matches!(self.state, State::Syncing(_)) {
            self.advance(self.mailbox.engine.now());
        }
        if let State::Syncing(batch) = &mut self.state {
            let synced = ready!(batch.as_mut().poll(cx));
            self.finish_batch(synced);
            return Poll::Ready(());
        }
        let engine = &self.mailbox.engine;
        let Some(watchers) = self.watchers.as_mut().filter(|_| engine.has_shared_store()) else {
            return Poll::Pending;
        };
        ready!(watchers.poll_interval(cx));
        self.update_watchers(Watchers::drop_abandoned);
        self.next.refresh |= self.watchers.is_some();
        self.advance(self.mailbox.engine.now());
        Poll::Ready(())
    }

    fn finish_batch(&mut self, Synced { record, mut batch, served, result, timed_out }: Synced) {
        let (mut done, effects, error) = match result {
            Ok(effects) => {
                self.state = State::Cached(record);
                (mem::take(&mut batch.envelopes), effects, None)
            }
            Err(error) => {
                self.state = State::Failed(record);
                self.mailbox.note_change();
                // Those queued meanwhile would otherwise wait out a second timeout. If only a
                // commit stalled, reads may well work.
                if timed_out {
                    let had_stalled = self.stall.is_some();
                    let envelopes = self.next.take(|job| had_stalled && job.only_reads());
                    mem::replace(&mut self.next, Batch { envelopes, ..Batch::default() })
                        .fail(&error);
                }
                (served, Effects::default(), Some(error))
            }
        };
        self.end_stall();
        self.note_admitted(&mut done);
        let done: Vec<_> = done.into_iter().filter_map(|one| self.keep_if_waiting(one)).collect();
        // With every watcher in place: a later job of the batch may have ended its session.
        self.announce(effects);
        if let Some(error) = error {
            batch.fail(&error);
        }
        let jobs: Vec<_> = done.into_iter().map(|one| self.prepare_answer(one)).collect();
        self.advance(self.mailbox.engine.now());
        jobs.into_iter().for_each(Job::finish);
    }
}
