//! The states of a parent's actor, and what it does with each message.
//!
//! Invariants:
//! - Whatever happens to the actor ends in [`ParentActor::advance`], which alone starts a batch,
//!   exits, or reports a deadline.
//! - A job is answered after its step has been announced and the actor has advanced, so that its
//!   caller finds the events sent and an ended parent's place free.
//! - The actor reports its exit exactly once, even if it is dropped with its worker.

use std::{
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use futures_util::future::BoxFuture;

use super::{
    record::{Batch, CachedRecord},
    stall::Stall,
    store_sync::Synced,
    watchers::Watchers,
};
use crate::{
    Error,
    actor::{
        Job,
        mailbox::{Envelope, Mailbox},
        messages::{ExitState, Report},
        packed::PackedParent,
        step::Effects,
    },
    model::{EndReason, Lifecycle, Millis, Parent, StepContext, Usage},
};

/// How long timers leave a store alone after it failed.
const BACK_OFF: Millis = 1_000;

pub(in crate::actor) struct ParentActor {
    pub(super) id: uuid::Uuid,
    pub(super) mailbox: Arc<Mailbox>,
    pub(super) state: State,
    /// What waits for the next exchange with the store. It stays empty without one.
    pub(super) next: Batch,
    pub(super) watchers: Option<Box<Watchers>>,
    pub(super) stall: Option<Box<Stall>>,
    /// It was started to load the parent, and no call has been admitted to a session yet.
    is_transient: bool,
    /// What the statistics hold for this parent.
    counted: Usage,
    /// `None` if it was woken only for a timer or a peek.
    last_use: Option<Millis>,
    deadline: Deadline,
}

pub(super) enum State {
    /// There is no store, so each job takes effect as it runs.
    InMemory(Parent),
    /// There is a store, and nothing is being asked of it.
    Cached(CachedRecord),
    /// A batch has the record, and gives it back when the store has answered.
    Syncing(BoxFuture<'static, Synced>),
    /// The last batch failed. Jobs try the store again at once, and timers after a pause.
    Failed(CachedRecord),
    /// The supervisor has taken over what was left.
    Exited,
}

impl State {
    pub(super) fn parent(&mut self) -> Option<&mut Parent> {
        match self {
            Self::InMemory(parent) => Some(parent),
            Self::Cached(record) | Self::Failed(record) => Some(&mut record.parent),
            Self::Syncing(_) | Self::Exited => None,
        }
    }
}

/// The actor's one timer, which the supervisor keeps.
#[derive(Clone, Copy)]
enum Deadline {
    /// The supervisor will send `DeadlineDue` at this time.
    Set(Millis),
    /// It has, and waits to hear the next deadline.
    Due,
}

impl ParentActor {
    /// `deadline` is the one that the supervisor holds for it.
    pub(super) fn new(mailbox: Arc<Mailbox>, record: CachedRecord, deadline: Millis) -> Self {
        let engine = &mailbox.engine;
        engine.counters.awake.fetch_add(1, Relaxed);
        engine.metrics().shift_awake(1);
        Self {
            id: record.parent.id,
            counted: record.parent.usage(),
            is_transient: !record.version.is_known(),
            stall: None,
            state: match engine.store {
                Some(_) => State::Cached(record),
                None => State::InMemory(record.parent),
            },
            mailbox,
            next: Batch::default(),
            watchers: None,
            last_use: None,
            deadline: Deadline::Set(deadline),
        }
    }

    /// With a store the job only joins the next batch, which starts when the inbox is empty.
    pub(super) fn handle_job(&mut self, mut envelope: Envelope) {
        let is_use = envelope.job().is_use();
        if !matches!(self.state, State::InMemory(_)) {
            self.last_use = self.last_use.max(is_use.then(|| self.mailbox.engine.now()));
            return self.next.envelopes.push(envelope);
        }
        let now = self.step_in_memory(|parent, step| envelope.job().run(parent, step));
        self.last_use = self.last_use.max(is_use.then_some(now));
        let answer = self.keep_if_waiting(envelope).map(|envelope| self.prepare_answer(envelope));
        self.advance(now);
        if let Some(job) = answer {
            job.finish();
        }
    }

    pub(super) fn handle_deadline_due(&mut self) {
        self.deadline = Deadline::Due;
        let now = self.mailbox.engine.now();
        if let State::InMemory(_) = self.state {
            self.step_in_memory(|_, _| {});
        } else {
            self.next.refresh |= self.state.parent().is_none_or(|parent| parent.check_at() <= now);
        }
        self.update_watchers(Watchers::drop_abandoned);
        self.advance(now);
    }

    /// Runs and announces a step, if there is no store. Returns its time.
    fn step_in_memory(&mut self, work: impl FnOnce(&mut Parent, &mut StepContext<'_>)) -> Millis {
        let engine = &self.mailbox.engine;
        let State::InMemory(parent) = &mut self.state else { return engine.now() };
        let step = engine.run_step(parent, work);
        let now = step.now;
        if step.changed {
            self.mailbox.note_change();
            let effects = step.into();
            self.announce(effects);
        }
        now
    }

    /// Makes known what has taken effect, to the watchers too.
    pub(super) fn announce(&mut self, effects: Effects) {
        let (id, engine) = (self.id, &self.mailbox.engine);
        let Some(parent) = self.state.parent() else { return };
        engine.announce(parent, &mut self.counted, effects, |principals| {
            engine.supervisor.do_send(Report::Logins(id, principals));
        });
        if let Some(watchers) = &mut self.watchers {
            watchers.answer_ended(parent, engine);
            self.update_watchers(|_| {});
        }
    }

    /// Asks the supervisor to keep a loaded parent, once one of its sessions has really been used.
    pub(super) fn note_admitted(&mut self, envelopes: &mut [Envelope]) {
        if self.is_transient && envelopes.iter_mut().any(|envelope| envelope.job().was_admitted()) {
            self.is_transient = false;
            self.mailbox.engine.supervisor.do_send(Report::InUse(self.id));
        }
    }

    /// Gives the envelope back unless its job waits for a session to end.
    pub(super) fn keep_if_waiting(&mut self, mut envelope: Envelope) -> Option<Envelope> {
        if !envelope.job().waits() {
            return Some(envelope);
        }
        self.mailbox.set_watched(true);
        self.watchers.get_or_insert_default().add(envelope, &self.mailbox.engine);
        self.update_watchers(|_| {});
        None
    }

    /// Frees the job's place in the mailbox, and shows it the parent unless that is in doubt.
    pub(super) fn prepare_answer(&self, envelope: Envelope) -> Job {
        let mut job = envelope.into_job();
        if let State::InMemory(parent) | State::Cached(CachedRecord { parent, .. }) = &self.state {
            job.observe(parent, self.mailbox.revision());
        }
        job
    }

    /// Runs `update` on the watchers, if any, and lets the actor sleep again if none is left.
    pub(super) fn update_watchers(&mut self, update: impl FnOnce(&mut Watchers)) {
        let Some(watchers) = &mut self.watchers else { return };
        update(watchers);
        if watchers.is_empty() {
            self.watchers = None;
            self.mailbox.set_watched(false);
        }
    }

    /// Does what comes next: starts a batch, exits, or makes sure of a timer.
    pub(super) fn advance(&mut self, now: Millis) {
        let sleep_at = self.sleep_at(now);
        let Some(parent) = self.state.parent() else { return };
        let is_done = sleep_at <= now || !parent.is_live();
        let mut check_at = parent.check_at();

        if self.start_batch(is_done) {
            return;
        }
        if let State::Failed(_) = self.state {
            check_at = check_at.max(now + BACK_OFF);
        }
        if (is_done && self.mailbox.close_if_idle()) || self.mailbox.is_drained() {
            return self.exit();
        }
        self.report_deadline(check_at.min(sleep_at).max(now + 1));
    }

    fn sleep_at(&self, now: Millis) -> Millis {
        let sleep_after = self.mailbox.engine.settings.sleep_after;
        match (&self.watchers, self.last_use) {
            (Some(_), _) => now.saturating_add(sleep_after.max(BACK_OFF)),
            (None, Some(last_use)) if !self.is_transient => last_use.saturating_add(sleep_after),
            (None, _) => now,
        }
    }

    /// A deadline that only moves later costs no message: the old one comes first and asks.
    fn report_deadline(&mut self, deadline: Millis) {
        let is_answer = match self.deadline {
            Deadline::Set(set) if set <= deadline => return,
            Deadline::Set(_) => false,
            Deadline::Due => true,
        };
        self.deadline = Deadline::Set(deadline);
        let report = Report::Deadline { parent: self.id, deadline, is_answer };
        self.mailbox.engine.supervisor.do_send(report);
    }

    fn exit(&mut self) {
        if self.mailbox.engine.is_shutting_down() {
            self.step_in_memory(|parent, step| parent.end(step, EndReason::Shutdown));
            self.update_watchers(|watchers| watchers.fail(&Error::shutting_down()));
        }
        self.report_exit();
    }

    fn report_exit(&mut self) {
        // First, or the jobs of a batch that is dropped here would come back to this mailbox.
        self.mailbox.close();
        let known = match mem::replace(&mut self.state, State::Exited) {
            State::InMemory(parent) => Some((parent, None)),
            State::Cached(CachedRecord { parent, version }) => Some((parent, version.last_seen())),
            State::Failed(CachedRecord { parent, .. }) => {
                let engine = &self.mailbox.engine;
                engine.sweep_at(self.id, parent.next_expiry(engine.policy()));
                None
            }
            State::Syncing(_) => None,
            State::Exited => return,
        };
        let engine = &self.mailbox.engine;
        let exit = known.map_or(ExitState::Nothing, |(parent, version)| match parent.lifecycle {
            Lifecycle::NotCreated | Lifecycle::Ended(EndReason::Unknown, _) => ExitState::Nothing,
            Lifecycle::Ended(..) => ExitState::Ended(Box::new(parent)),
            Lifecycle::Live => {
                let deadline = parent.next_expiry(engine.policy());
                ExitState::Asleep(PackedParent::pack(parent, version), deadline)
            }
        });
        if !matches!(exit, ExitState::Asleep(..)) {
            engine.recount(self.counted, Usage::default());
        }
        engine.counters.awake.fetch_sub(1, Relaxed);
        engine.metrics().shift_awake(-1);
        engine.supervisor.do_send(Report::Exited(self.id, exit));
    }
}

impl Drop for ParentActor {
    fn drop(&mut self) {
        self.report_exit();
    }
}
