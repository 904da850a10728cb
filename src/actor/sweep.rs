//! Finds the expired sessions that this node does not hold, such as those of a node that died.
//!
//! The supervisor's deadlines end all others. On a shared store the sweep is slow and even, because
//! an idle node should send few commands. A parent that this node has let go of leaves a reminder,
//! so that it still ends on time. Losing a reminder only leaves its parent to the periodic sweep.

use std::{
    collections::BTreeSet,
    error::Error as _,
    mem,
    ops::RangeInclusive,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::time::timeout;
use uuid::Uuid;

use super::{Engine, Job, JobKind};
use crate::{
    Error,
    model::{Millis, NEVER, to_system_time},
    store::Backend,
};

/// How often reminders are looked at, and a store that no other process shares is swept.
const TICK: Duration = Duration::from_millis(250);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// How long a periodic sweep waits for the parents that it has claimed.
const WAIT: Duration = Duration::from_millis(500);
/// How many parents are claimed at a time.
const SLICE: usize = 256;
const MAX_REMINDERS: usize = 65_536;

/// Times, and the step of the sweep that is wanted at each. Parents share them.
#[derive(Default)]
pub(super) struct Reminders(Mutex<BTreeSet<(Millis, u8)>>);

impl Reminders {
    fn lock(&self) -> MutexGuard<'_, BTreeSet<(Millis, u8)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Removes those that are due, and returns their steps.
    fn take_due(&self, now: Millis) -> BTreeSet<u8> {
        let mut all = self.lock();
        let later = all.split_off(&(now.saturating_add(1), 0));
        mem::replace(&mut *all, later).into_iter().map(|(_, step)| step).collect()
    }
}

impl Engine {
    /// Has a shared store searched for `parent`, which this node no longer holds, at `deadline`.
    pub(super) fn sweep_at(&self, parent: Uuid, deadline: Millis) {
        let Some(store) = self.store.as_ref().filter(|store| store.is_shared) else { return };
        if deadline >= NEVER / 2 {
            return;
        }
        let time = deadline.next_multiple_of(TICK.as_millis() as Millis);
        let mut reminders = self.reminders.lock();
        reminders.insert((time, step_of(parent, store.sweep_steps)));
        if reminders.len() > MAX_REMINDERS {
            reminders.pop_last();
        }
    }
}

pub(super) struct Sweeper<'a> {
    engine: &'a Arc<Engine>,
    store: &'a Backend,
    next: NextSweep,
    last_run: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum NextSweep {
    /// All ids: at the start, and always if the store is not shared.
    All,
    /// All ids, since the last sweep failed.
    Retry,
    /// The ids of this step.
    Step(u8),
}

impl<'a> Sweeper<'a> {
    pub(super) fn new(engine: &'a Arc<Engine>, store: &'a Backend) -> Self {
        Self { engine, store, next: NextSweep::All, last_run: Instant::now() }
    }

    /// How long to wait before [`run_due`](Self::run_due).
    pub(super) fn pause(&self) -> Duration {
        self.time_left().min(TICK)
    }

    fn time_left(&self) -> Duration {
        let gap = match self.next {
            // Even the first waits, so that the app has time to subscribe to the events.
            NextSweep::All => TICK,
            NextSweep::Retry => RETRY_AFTER,
            NextSweep::Step(_) => {
                self.engine.settings.sweep_interval / u32::from(self.store.sweep_steps)
            }
        };
        gap.saturating_sub(self.last_run.elapsed())
    }

    /// Runs the next periodic sweep if its time has come, and those that reminders ask for.
    pub(super) async fn run_due(&mut self) {
        let (is_time, steps) = (self.time_left().is_zero(), self.store.sweep_steps);
        let NextSweep::Step(step) = self.next else {
            if is_time {
                self.sweep_all(WAIT).await;
            }
            return;
        };
        let mut wanted = self.engine.reminders.take_due(self.engine.now());
        if is_time {
            wanted.insert(step);
            (self.next, self.last_run) = (NextSweep::Step((step + 1) % steps), Instant::now());
        }
        let sweeps = wanted.into_iter().map(|step| self.sweep(ids_of_step(step, steps), WAIT));
        if let Some(error) = join_all(sweeps).await.into_iter().find_map(Result::err) {
            self.fail(&error);
        }
    }

    /// Sweeps everything, and waits for the parents that are due.
    pub(super) async fn settle(&mut self) {
        self.sweep_all(self.store.timeout).await;
    }

    async fn sweep_all(&mut self, wait: Duration) {
        self.engine.reminders.take_due(self.engine.now());
        match self.sweep(Uuid::nil()..=Uuid::max(), wait).await {
            Ok(()) if self.store.is_shared => self.next = NextSweep::Step(0),
            Ok(()) => self.next = NextSweep::All,
            Err(error) => self.fail(&error),
        }
        self.last_run = Instant::now();
    }

    fn fail(&mut self, error: &Error) {
        self.last_run = Instant::now();
        if mem::replace(&mut self.next, NextSweep::Retry) != NextSweep::Retry {
            let cause = error.source().map(tracing::field::display);
            tracing::warn!(cause, "expired sessions are not being removed: {error}");
        }
    }

    async fn sweep(&self, ids: RangeInclusive<Uuid>, wait: Duration) -> Result<(), Error> {
        let Self { engine, store, .. } = self;
        while !engine.is_shutting_down() {
            let due = store.claim_due_in(ids.clone(), to_system_time(engine.now()), SLICE).await?;
            let expire = |&id: &Uuid| {
                let reminding = Arc::clone(engine);
                let (job, answer) = Job::peek(id, JobKind::Sweep, move |parent, step| {
                    reminding.sweep_at(id, parent.next_expiry(step.policy));
                });
                engine.dispatch(job);
                answer
            };
            // Whatever fails, or waits behind a blocked worker, comes due again when its claim ends.
            let _ = timeout(wait, join_all(due.iter().map(expire))).await;
            if due.len() < SLICE {
                break;
            }
        }
        Ok(())
    }
}

fn step_of(id: Uuid, steps: u8) -> u8 {
    (u16::from(id.as_bytes()[0]) * u16::from(steps) / 256) as u8
}

/// Divides the ids by their first byte into `steps` ranges of about equal size.
fn ids_of_step(step: u8, steps: u8) -> RangeInclusive<Uuid> {
    let first_byte = |step: u128| (step * 256).div_ceil(steps.into());
    let (first, last) = (first_byte(step.into()), first_byte(u128::from(step) + 1) - 1);
    Uuid::from_u128(first << 120)..=Uuid::from_u128(last << 120 | u128::MAX >> 8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_steps_of_a_sweep_cover_each_id_once() {
        for steps in 1..=u8::MAX {
            let mut next = 0;
            for (step, ids) in (0..steps).map(|step| (step, ids_of_step(step, steps))) {
                assert_eq!([step_of(*ids.start(), steps), step_of(*ids.end(), steps)], [step; 2]);
                assert!(ids.start().as_u128() == next && !ids.is_empty());
                next = ids.end().as_u128().wrapping_add(1);
            }
            assert_eq!(next, 0);
        }
    }
}
