//! What the supervisor does without being called: timers, and the cascade of a shutdown.

use std::time::{Duration, Instant};

use actix::{Context, Handler, Message, MessageResult};
use uuid::Uuid;

use super::{Keep, Place, Supervisor, dismiss, wake};
use crate::{
    actor::{parent::Remind, sleeper::Sleeper},
    model::{EndReason, Millis, NEVER, Parent, StepContext, Usage},
    store::record::has_unsaved_access_times,
};

/// How many deadlines are handled before calls get their turn, and how many reminders may be
/// unanswered. A mass expiry then never floods a worker.
const SLICE: usize = 256;

/// After this long without an answer a worker counts as blocked, and the timers go on without it.
const PATIENCE: Duration = Duration::from_millis(20);

/// When the timers want to run again.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::actor) enum Pace {
    AtOnce,
    /// When some reminders have been answered.
    Soon,
    /// Nothing is due, but some reminders are unanswered.
    Later,
    /// Nothing is due and nothing is pending.
    Idle,
}

/// Handles a slice of the deadlines that are due.
pub(in crate::actor) struct Tick;

impl Message for Tick {
    type Result = Pace;
}

impl Handler<Tick> for Supervisor {
    type Result = MessageResult<Tick>;

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) -> Self::Result {
        // An order that was sent just as its worker stopped is freed only with the sender, and it
        // may hold a parent.
        self.workers.retain(|worker| !worker.orders.is_closed());
        self.shed_bytes();
        MessageResult(self.run_timers())
    }
}

/// Dismisses every parent. Answers whether all have left.
#[derive(Message)]
#[rtype(result = "bool")]
pub(in crate::actor) struct Drain;

impl Handler<Drain> for Supervisor {
    type Result = bool;

    fn handle(&mut self, _: Drain, _: &mut Context<Self>) -> bool {
        if !std::mem::replace(&mut self.is_draining, true) {
            self.list(None, usize::MAX)
                .into_iter()
                .for_each(|parent| self.dismiss_if_draining(parent));
        }
        self.entries.is_empty()
    }
}

impl Supervisor {
    fn run_timers(&mut self) -> Pace {
        let now = self.engine.now();
        for _ in 0..SLICE {
            let Some(parent) = self.deadlines.first_due(now) else {
                return if self.reminded + self.unloading == 0 { Pace::Idle } else { Pace::Later };
            };
            match self.reminded_lately {
                (count, since) if count >= SLICE && since.elapsed() < PATIENCE => {
                    return Pace::Soon;
                }
                (SLICE.., _) | (0, _) => self.reminded_lately = (0, Instant::now()),
                _ => {}
            }
            self.remind(parent);
        }
        Pace::AtOnce
    }

    fn remind(&mut self, parent: Uuid) {
        if let Some(Place::Asleep(sleeper)) = self.entries.get(&parent).map(|entry| &entry.place) {
            if self.engine.store.is_none() {
                return self.turn_in_sleep(parent, |_, _| {});
            }
            if let (_, Some(launch)) = self.prepare(wake(sleeper), Keep::Yes) {
                self.place(parent, launch, None);
            }
        }
        if let Some(entry) = self.entries.get_mut(&parent)
            && let Place::Awake(route) = &entry.place
        {
            route.actor.do_send(Remind);
            self.deadlines.reset(parent, &mut entry.deadline, NEVER);
            entry.is_reminded = true;
            self.reminded += 1;
            self.reminded_lately.0 += 1;
        }
    }

    /// The supervisor owns a parent that sleeps in memory, so it needs no actor to end it.
    fn turn_in_sleep(&mut self, id: Uuid, work: impl FnOnce(&mut Parent, &mut StepContext<'_>)) {
        let Some(Place::Asleep(sleeper)) = self.remove(id).map(|entry| entry.place) else { return };
        let (mut parent, engine) = (sleeper.unpack().0, &self.engine);
        let (counted, mut step) = (parent.usage(), engine.step());
        parent.expire(&mut step);
        work(&mut parent, &mut step);
        if step.logins_changed {
            self.logins.set(id, parent.principal_hashes());
        }
        engine.recount(counted, parent.usage());
        engine.publish(step.events);
        if parent.is_live() {
            let deadline = parent.next_expiry(engine.policy());
            self.put_to_bed(id, Sleeper::pack(parent, None), deadline);
        } else {
            self.graveyard.bury(parent);
        }
    }

    pub(super) fn note_deadline(&mut self, parent: Uuid, deadline: Millis, is_answer: bool) {
        // While an answer is owed, any other report is older than that answer will be.
        let Some(entry) =
            self.entries.get_mut(&parent).filter(|entry| entry.is_reminded == is_answer)
        else {
            return;
        };
        self.deadlines.reset(parent, &mut entry.deadline, deadline);
        if std::mem::take(&mut entry.is_reminded) {
            self.note_answer();
        }
    }

    pub(super) fn note_answer(&mut self) {
        self.reminded -= 1;
        self.reminded_lately = (self.reminded_lately.0.saturating_sub(1), Instant::now());
    }

    pub(super) fn dismiss_if_draining(&mut self, parent: Uuid) {
        if !self.is_draining {
            return;
        }
        match self.entries.get(&parent).map(|entry| &entry.place) {
            Some(Place::Awake(route)) => dismiss(route),
            Some(Place::Asleep(sleeper)) if self.engine.store.is_some() => {
                // One whose worker has stopped had no time to store its last access.
                let replica = wake(sleeper);
                if !has_unsaved_access_times(&replica.parent) {
                    self.engine.recount(replica.parent.usage(), Usage::default());
                    self.remove(parent);
                } else if let (route, Some(launch)) = self.prepare(replica, Keep::No) {
                    dismiss(&route);
                    self.place(parent, launch, None);
                }
            }
            Some(Place::Asleep(_)) => {
                self.turn_in_sleep(parent, |parent, step| parent.end(step, EndReason::Shutdown))
            }
            None => {}
        }
    }
}
