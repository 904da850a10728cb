//! A piece of work on one parent, as the actor sees it.
//!
//! The app's code runs inside [`Call::run`] and is dropped inside [`Call::finish`]. A panic in either
//! is caught, and fails that job alone.

use std::{
    mem,
    panic::{AssertUnwindSafe, catch_unwind},
};

use tokio::sync::oneshot;
use uuid::Uuid;

use super::Revision;
use crate::{
    Error, ErrorKind,
    model::{Parent, StepContext},
};

/// Work on one parent, with the means to answer its caller.
pub(crate) trait Call: Send {
    /// Runs again after a conflict; the last run counts.
    fn run(&mut self, parent: &mut Parent, step: &mut StepContext<'_>) -> JobStatus;

    /// Whether the last run, if it changed nothing, may rely on the cached parent like a read.
    fn counts_as_read(&self) -> bool {
        false
    }

    /// Shows the call the parent as its step left it, just before it is answered.
    fn observe(&mut self, _: &Parent, _: Revision) {}

    /// Answers with what the last run gave, now that it has taken effect, or with `failure`.
    fn finish(self: Box<Self>, failure: Option<Error>);

    /// Whether the caller has stopped waiting.
    fn is_abandoned(&self) -> bool;

    /// Whether its answer holds even if what it changed on the way, such as a last-access time, is
    /// never stored.
    fn only_reads(&self) -> bool;

    /// Whether its caller counts on it running after the calls that were sent before it.
    fn keeps_order(&self) -> bool {
        false
    }

    /// Whether the last run was refused access to the session.
    fn was_denied(&self) -> bool {
        false
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum JobStatus {
    Done,
    /// Run it again whenever a session ends or the token is renewed.
    Wait,
}

/// Why a job is sent, which decides whether it keeps its parent in memory.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum JobKind {
    /// A handle's call, which keeps the parent awake.
    Read,
    /// The same, for one that may change it.
    Write,
    /// The same, for an id that was made up just now and so is in no store.
    Create,
    /// Leaves the parent asleep or unloaded, as it was.
    Peek,
    /// The store says that the record is due.
    Sweep,
}

pub(crate) struct Job {
    pub(super) parent: Uuid,
    pub(super) kind: JobKind,
    /// A shared store must confirm the cached state first.
    verify: bool,
    /// Whether the last run changed anything.
    changed: bool,
    /// `None` if the last run panicked.
    status: Option<JobStatus>,
    call: Box<dyn Call>,
}

impl Job {
    pub(crate) fn new(parent: Uuid, kind: JobKind, verify: bool, call: Box<dyn Call>) -> Self {
        Self { parent, kind, verify, changed: false, status: Some(JobStatus::Done), call }
    }

    /// A job that only reads the parent, and the receiver of what it saw.
    pub(super) fn peek<T: Send + 'static>(
        parent: Uuid,
        kind: JobKind,
        read: impl FnMut(&Parent, &StepContext<'_>) -> T + Send + 'static,
    ) -> (Self, oneshot::Receiver<Result<T, Error>>) {
        let (reply, answer) = oneshot::channel();
        (Self::new(parent, kind, true, Box::new(Peek { read, seen: None, reply })), answer)
    }

    pub(super) fn run(&mut self, parent: &mut Parent, step: &mut StepContext<'_>) {
        let _span = tracing::debug_span!("session_call", parent = %self.parent).entered();
        let changed_before = mem::take(&mut step.changed);
        // The model runs an app's code before it changes anything, so a panic leaves it whole.
        self.status = catch_unwind(AssertUnwindSafe(|| self.call.run(parent, step))).ok();
        self.changed = step.changed;
        step.changed |= changed_before;
    }

    pub(super) fn is_use(&self) -> bool {
        matches!(self.kind, JobKind::Read | JobKind::Write | JobKind::Create)
    }

    /// Whether a shared store must confirm the state on which the job last ran.
    pub(super) fn must_verify(&self) -> bool {
        self.verify && (self.changed || !self.call.counts_as_read())
    }

    pub(super) fn observe(&mut self, parent: &Parent, revision: Revision) {
        self.call.observe(parent, revision);
    }

    /// Whether its last run used the session, as a made-up cookie cannot.
    pub(super) fn was_admitted(&self) -> bool {
        self.is_use() && !self.call.was_denied()
    }

    /// Whether it can be answered although the store takes no write.
    pub(super) fn only_reads(&self) -> bool {
        self.kind != JobKind::Sweep && self.call.only_reads()
    }

    /// Whether its last run made a change that its caller counts on.
    pub(super) fn wrote(&self) -> bool {
        self.changed && !self.only_reads()
    }

    /// Whether it may be answered while an earlier write still waits for the store.
    pub(super) fn may_overtake(&self) -> bool {
        self.only_reads() && !self.call.keeps_order()
    }

    pub(super) fn waits(&self) -> bool {
        self.status == Some(JobStatus::Wait)
    }

    pub(super) fn is_abandoned(&self) -> bool {
        self.call.is_abandoned()
    }

    pub(super) fn finish(self) {
        let failure = self.status.is_none().then(panicked);
        self.answer(failure);
    }

    pub(super) fn fail(self, error: Error) {
        self.answer(Some(error));
    }

    fn answer(self, failure: Option<Error>) {
        // This drops the app's closure, which may panic too.
        let _ = catch_unwind(AssertUnwindSafe(|| self.call.finish(failure)));
    }
}

pub(crate) fn panicked() -> Error {
    Error::new(ErrorKind::Panicked, "a closure or hook panicked, and nothing was changed")
}

struct Peek<F, T> {
    read: F,
    seen: Option<T>,
    reply: oneshot::Sender<Result<T, Error>>,
}

impl<F: FnMut(&Parent, &StepContext<'_>) -> T + Send, T: Send> Call for Peek<F, T> {
    fn run(&mut self, parent: &mut Parent, step: &mut StepContext<'_>) -> JobStatus {
        self.seen = Some((self.read)(parent, step));
        JobStatus::Done
    }

    fn finish(self: Box<Self>, failure: Option<Error>) {
        if let Some(answer) = failure.map(Err).or(self.seen.map(Ok)) {
            let _ = self.reply.send(answer);
        }
    }

    fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    fn only_reads(&self) -> bool {
        true
    }
}
