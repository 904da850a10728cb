//! What the supervisor does when a parent's deadline comes.
//!
//! An actor is told, and answers with its next deadline or its exit. A parent that sleeps in memory
//! is expired right here. The work is paced, so that a mass expiry never floods a worker.

use std::{
    mem,
    time::{Duration, Instant},
};

use actix::{Context, Handler, MessageResult};
use uuid::Uuid;

use super::registry::{Residence, Retention, Supervisor};
use crate::{
    actor::{
        messages::{NextTick, Tick},
        packed::PackedParent,
        parent::CachedRecord,
    },
    model::{Millis, NEVER, Parent, StepContext},
};

/// How many deadlines are handled before jobs get their turn, and how many may be unanswered.
const SLICE: usize = 256;

/// After this long without an answer a worker counts as blocked, and the timers go on without it.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(20);

/// Counts the actors that were told of a deadline and have not answered.
pub(super) struct Unanswered {
    total: usize,
    /// Those of them that hold the timers back.
    recent: usize,
    last_progress: Instant,
}

impl Unanswered {
    pub(super) fn new() -> Self {
        Self { total: 0, recent: 0, last_progress: Instant::now() }
    }

    pub(super) fn total(&self) -> usize {
        self.total
    }

    /// Whether one more actor may be told now.
    fn has_room(&mut self) -> bool {
        match self.recent {
            SLICE.. if self.last_progress.elapsed() < ANSWER_TIMEOUT => return false,
            SLICE.. | 0 => (self.recent, self.last_progress) = (0, Instant::now()),
            _ => {}
        }
        true
    }

    fn add_one(&mut self) {
        self.total += 1;
        self.recent += 1;
    }

    pub(super) fn remove_one(&mut self) {
        self.total -= 1;
        (self.recent, self.last_progress) = (self.recent.saturating_sub(1), Instant::now());
    }
}

impl Handler<Tick> for Supervisor {
    type Result = MessageResult<Tick>;

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) -> Self::Result {
        // A command that was sent just as its worker stopped is freed only with the sender, and it
        // may hold a parent.
        self.workers.retain(|worker| !worker.has_stopped());
        self.enter_new_parents();
        self.evict_excess();
        MessageResult(self.run_timers())
    }
}

impl Supervisor {
    fn run_timers(&mut self) -> NextTick {
        let now = self.engine.now();
        for _ in 0..SLICE {
            let Some(parent) = self.deadlines.first_due(now) else {
                let is_idle = self.unanswered.total + self.evicting == 0;
                return if is_idle { NextTick::Idle } else { NextTick::Later };
            };
            if !self.unanswered.has_room() {
                return NextTick::Soon;
            }
            self.fire(parent);
        }
        NextTick::AtOnce
    }

    fn fire(&mut self, parent: Uuid) {
        if let Some(Residence::Asleep(packed)) = self.residence(parent) {
            if self.engine.store.is_none() {
                return self.step_asleep(parent, |_, _| {});
            }
            let (task, _) = self.activate(CachedRecord::unpack(packed), Retention::Keep);
            self.start_actor(parent, task, None);
        }
        if let Some(entry) = self.entries.get_mut(&parent)
            && let Residence::Awake(mailbox) = &entry.residence
        {
            mailbox.send_deadline_due();
            self.deadlines.reset(parent, &mut entry.deadline, NEVER);
            entry.owes_deadline = true;
            self.unanswered.add_one();
        }
    }

    /// The supervisor owns a parent that sleeps in memory, so it needs no actor to end it.
    pub(super) fn step_asleep(
        &mut self,
        id: Uuid,
        work: impl FnOnce(&mut Parent, &mut StepContext<'_>),
    ) {
        let Some(Residence::Asleep(packed)) = self.remove(id).map(|entry| entry.residence) else {
            return;
        };
        let (mut parent, engine) = (packed.unpack().0, &self.engine);
        let mut counted = parent.usage();
        let effects = engine.run_step(&mut parent, work).into();
        engine.announce(&parent, &mut counted, effects, |logins| self.logins.set(id, logins));
        if parent.is_live() {
            let deadline = parent.next_expiry(engine.policy());
            self.passivate(id, PackedParent::pack(parent, None), deadline);
        } else {
            self.tombstones.insert(parent);
        }
    }

    pub(super) fn on_deadline(&mut self, parent: Uuid, deadline: Millis, is_answer: bool) {
        // While an answer is owed, any other report is older than that answer will be.
        let Some(entry) =
            self.entries.get_mut(&parent).filter(|entry| entry.owes_deadline == is_answer)
        else {
            return;
        };
        self.deadlines.reset(parent, &mut entry.deadline, deadline);
        if mem::take(&mut entry.owes_deadline) {
            self.unanswered.remove_one();
        }
    }
}
