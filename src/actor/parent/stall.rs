//! Answers reads while a commit waits, as it does when Redis has paused its writes.
//!
//! They run on a second copy of the record, which is loaded anew for each group of them. So they
//! show what the store holds, with or without the waiting write, which nobody has been told of yet.
//! Nothing is kept of that copy but its last-access times.

use std::{
    mem,
    task::{Context, Poll, ready},
};

use futures_util::future::BoxFuture;

use super::{
    actor::{ParentActor, State},
    record::{Batch, CachedRecord},
};
use crate::{
    Error,
    actor::{Job, mailbox::Envelope},
    store::record::keep_unsaved_access_times,
};

pub(super) struct Stall {
    /// The commit has ended, so no further reads are taken.
    is_over: bool,
    copy: RecordCopy,
}

enum RecordCopy {
    Idle(Box<CachedRecord>),
    Reading(BoxFuture<'static, (Box<CachedRecord>, Batch, Result<(), Error>)>),
}

impl ParentActor {
    pub(super) fn handle_stall(&mut self, record: Box<CachedRecord>) {
        if !matches!(self.state, State::Syncing(_)) {
            return;
        }
        match &mut self.stall {
            Some(stall) => stall.is_over = false,
            none => {
                *none = Some(Box::new(Stall { is_over: false, copy: RecordCopy::Idle(record) }))
            }
        }
    }

    /// Starts or drives the reads that overtake a stalled commit. `Ready` once some are answered.
    pub(super) fn poll_stall(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.start_overtaking();
        let Some(stall) = &mut self.stall else { return Poll::Pending };
        let RecordCopy::Reading(reading) = &mut stall.copy else { return Poll::Pending };
        let (record, mut reads, result) = ready!(reading.as_mut().poll(cx));
        stall.copy = RecordCopy::Idle(record);
        // They may have seen more than a view shows.
        self.mailbox.note_change();
        if stall.is_over {
            self.end_stall();
        }
        match result {
            Ok(()) => self.note_admitted(&mut reads.envelopes),
            Err(error) => {
                mem::take(&mut reads).fail(&error);
                // The commit has failed too. Those that waited would only wait out another timeout.
                if matches!(self.state, State::Failed(_)) {
                    mem::take(&mut self.next).fail(&error);
                }
            }
        }
        let jobs: Vec<_> = reads.envelopes.into_iter().map(Envelope::into_job).collect();
        self.advance(self.mailbox.engine.now());
        jobs.into_iter().for_each(Job::finish);
        Poll::Ready(())
    }

    pub(super) fn is_overtaking(&self) -> bool {
        self.stall.as_ref().is_some_and(|stall| matches!(stall.copy, RecordCopy::Reading(_)))
    }

    fn start_overtaking(&mut self) {
        let is_free =
            |stall: &mut Box<Stall>| !stall.is_over && matches!(stall.copy, RecordCopy::Idle(_));
        let Some(mut stall) = self.stall.take_if(is_free) else { return };
        let envelopes = self.next.take(Job::may_overtake);
        stall.copy = match stall.copy {
            RecordCopy::Idle(mut record) if !envelopes.is_empty() => {
                let engine = self.mailbox.engine.clone();
                RecordCopy::Reading(Box::pin(async move {
                    let mut reads = Batch { envelopes, ..Batch::default() };
                    let result = record.run_without_commit(&engine, &mut reads.envelopes).await;
                    (record, reads, result)
                }))
            }
            unchanged => unchanged,
        };
        self.stall = Some(stall);
    }

    /// Drops the copy once neither it nor the record is in use.
    pub(super) fn end_stall(&mut self) {
        let Some(stall) = &mut self.stall else { return };
        stall.is_over = true;
        if let (RecordCopy::Idle(copy), Some(parent)) = (&stall.copy, self.state.parent()) {
            keep_unsaved_access_times(parent, &copy.parent);
            self.stall = None;
        }
    }
}
