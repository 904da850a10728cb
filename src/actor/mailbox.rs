//! The way to a running parent's actor, with a bound that actix's own mailboxes lack.
//!
//! One atomic word counts the admitted jobs and says whether the mailbox is closed. An actor stops
//! only when its mailbox is closed and the count is zero, so no job falls into the gap. If the actor
//! is dropped with its worker instead, each [`Envelope`] sends its job on to the next actor.

use std::{
    mem,
    sync::{
        Arc, Weak,
        atomic::{
            AtomicU64,
            Ordering::{AcqRel, Acquire, Relaxed, SeqCst},
        },
    },
};

use actix::{Addr, Message};

use super::{
    Engine, Job, JobKind,
    affinity::Affinity,
    parent::{CachedRecord, ParentActor},
    worker::WeakWorker,
};
use crate::{Error, ErrorKind};

/// The mailbox admits nothing more.
const CLOSED: u64 = 1 << 63;
/// Somebody waits for an end, so the actor must stay awake.
const WATCHED: u64 = 1 << 62;
const COUNT: u64 = WATCHED - 1;

/// What a parent's actor handles.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) enum ParentMessage {
    Job(Envelope),
    /// The deadline that the supervisor held has come. The actor reports the next one, or exits.
    DeadlineDue,
    /// Its batch has waited long for a commit. This is the record as it was before.
    CommitStalled(Box<CachedRecord>),
    /// The mailbox was closed from outside.
    Stop,
    /// Its calls keep coming from this worker.
    MoveTo(WeakWorker),
}

pub(super) struct Mailbox {
    pub(super) engine: Arc<Engine>,
    actor: Addr<ParentActor>,
    state: AtomicU64,
    /// Counts the parent's changes, other than to last-access times. Only the actor writes it.
    revision: AtomicU64,
    pub(super) affinity: Affinity,
}

/// One state of an awake parent. It keeps neither the parent nor its actor alive.
pub(crate) struct Revision {
    mailbox: Weak<Mailbox>,
    number: u64,
}

impl Revision {
    /// Whether the actor still runs, and has not changed the parent since.
    pub(crate) fn is_current(&self) -> bool {
        self.mailbox.upgrade().is_some_and(|mailbox| {
            mailbox.revision.load(SeqCst) == self.number
                && mailbox.state.load(Acquire) & CLOSED == 0
                && !mailbox.engine.is_shutting_down()
        })
    }
}

impl Mailbox {
    pub(super) fn new(engine: Arc<Engine>, actor: Addr<ParentActor>) -> Arc<Self> {
        engine.counters.mailboxes.fetch_add(1, Relaxed);
        let (state, revision, affinity) = Default::default();
        Arc::new(Self { engine, actor, state, revision, affinity })
    }

    pub(super) fn revision(self: &Arc<Self>) -> Revision {
        Revision { mailbox: Arc::downgrade(self), number: self.revision.load(Relaxed) }
    }

    /// The actor calls this before anybody, a store included, can learn of a change.
    pub(super) fn note_change(&self) {
        self.revision.fetch_add(1, SeqCst);
    }

    /// Hands the job to the actor or refuses it. Gives it back if the mailbox is closed.
    pub(super) fn send(self: &Arc<Self>, job: Job) -> Result<(), Job> {
        let max = self.engine.settings.max_waiting_per_parent as u64;
        let admit = |state| (state & CLOSED == 0 && state & COUNT < max).then_some(state + 1);
        match self.state.fetch_update(AcqRel, Acquire, admit) {
            Ok(_) => {
                let envelope =
                    Envelope { job: Some(job), mailbox: self.clone(), stage: Stage::Queued };
                self.actor.do_send(ParentMessage::Job(envelope));
            }
            Err(state) if state & CLOSED != 0 => return Err(job),
            Err(_) => job.fail(self.engine.parent_is_busy()),
        }
        Ok(())
    }

    /// Asks the actor to move to `worker` if the job that it is about to send makes that worthwhile.
    pub(super) fn note_caller(&self, worker: &WeakWorker, job: &Job) {
        // On the caller's own thread the actor cannot start a commit between two of its writes.
        let at_once = job.kind == JobKind::Write && self.engine.store.is_some();
        let is_repeated = self.affinity.note_call(worker.id);
        // An actor with jobs waiting is shared by several callers, and would only bounce between them.
        if (is_repeated || at_once)
            && !self.affinity.is_home(worker.id)
            && self.state.load(Relaxed) == 0
        {
            self.actor.do_send(ParentMessage::MoveTo(worker.clone()));
        }
    }

    /// Tells the actor of a stalled commit, and hands back the batch's `reads`.
    pub(super) fn send_stalled(&self, record: CachedRecord, reads: Vec<Envelope>) {
        self.actor.do_send(ParentMessage::CommitStalled(Box::new(record)));
        reads.into_iter().for_each(|read| self.actor.do_send(ParentMessage::Job(read)));
    }

    pub(super) fn send_deadline_due(&self) {
        self.actor.do_send(ParentMessage::DeadlineDue);
    }

    /// Has the actor finish the jobs that were admitted, and exit.
    pub(super) fn stop(&self) {
        self.close();
        self.actor.do_send(ParentMessage::Stop);
    }

    pub(super) fn close(&self) {
        self.state.fetch_or(CLOSED, AcqRel);
    }

    /// Closes the mailbox if it is open and nobody waits. Returns whether it did.
    pub(super) fn close_if_idle(&self) -> bool {
        self.state.compare_exchange(0, CLOSED, AcqRel, Acquire).is_ok()
    }

    /// Whether [`close_if_idle`](Self::close_if_idle) would close it now.
    pub(super) fn is_idle(&self) -> bool {
        self.state.load(Acquire) == 0
    }

    /// Whether it is closed and every admitted job has been handled.
    pub(super) fn is_drained(&self) -> bool {
        self.state.load(Acquire) & !WATCHED == CLOSED
    }

    pub(super) fn set_watched(&self, watched: bool) {
        if watched {
            self.state.fetch_or(WATCHED, AcqRel);
        } else {
            self.state.fetch_and(!WATCHED, AcqRel);
        }
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        self.engine.counters.mailboxes.fetch_sub(1, Relaxed);
    }
}

/// An admitted job. If it is dropped unanswered, the job is dispatched again.
pub(super) struct Envelope {
    job: Option<Job>,
    mailbox: Arc<Mailbox>,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// It counts against the mailbox's bound.
    Queued,
    /// The same, and its change is on the way to the store, so it must not run again.
    Committing,
    /// It no longer counts: it has been answered, or waits among the watchers.
    Released,
}

impl Envelope {
    pub(super) fn job(&mut self) -> &mut Job {
        self.job.as_mut().expect("only `into_job` and `drop` take the job")
    }

    /// Notes that the step in which the job last ran is being sent to the store.
    pub(super) fn begin_commit(&mut self) {
        if self.stage == Stage::Queued && self.job().wrote() {
            self.stage = Stage::Committing;
        }
    }

    pub(super) fn end_commit(&mut self) {
        if self.stage == Stage::Committing {
            self.stage = Stage::Queued;
        }
    }

    /// Frees its place in the mailbox.
    pub(super) fn release(&mut self) {
        if mem::replace(&mut self.stage, Stage::Released) != Stage::Released {
            self.mailbox.state.fetch_sub(1, AcqRel);
        }
    }

    pub(super) fn into_job(mut self) -> Job {
        self.job.take().expect("only `into_job` and `drop` take the job")
    }
}

impl Drop for Envelope {
    fn drop(&mut self) {
        let stage = self.stage;
        self.release();
        match self.job.take() {
            Some(job) if stage == Stage::Committing => job.fail(Error::new(
                ErrorKind::OutcomeUnknown,
                "the session's worker stopped; whether the write was applied is unknown",
            )),
            Some(job) => self.mailbox.engine.dispatch_again(job),
            None => {}
        }
    }
}
