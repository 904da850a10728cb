//! The loops on the supervisor's thread: its deadlines, the clock, and the sweep of the store.
//!
//! The supervisor's deadlines end the sessions that this node holds. The sweep finds the others,
//! such as those of a node that died. On a shared store it is slow and even, because an idle node
//! should send few commands.

use std::{error::Error as _, ops::RangeInclusive, sync::Arc, time::Duration};

use tokio::{
    sync::{mpsc, oneshot},
    task::yield_now,
    time::{sleep, timeout},
};
use uuid::Uuid;

use super::{
    Engine, Job, JobKind,
    messages::{NextTick, Tick},
};
use crate::{Error, model::to_system_time, store::Backend};

const TICK: Duration = Duration::from_millis(100);
const SOON: Duration = Duration::from_millis(1);
/// How often a store that no other process shares is swept. Asking it costs next to nothing.
const SWEEP_EXCLUSIVE_EVERY: Duration = Duration::from_millis(250);
const RETRY_SWEEP_AFTER: Duration = Duration::from_secs(1);
/// How long a periodic sweep waits for the parents that it has claimed.
const SWEEP_WAIT: Duration = Duration::from_millis(500);
const SWEEP_SLICE: usize = 256;
const CHECK_CLOCK_EVERY: Duration = Duration::from_secs(1);
/// A shared store's clock is read at every so many checks.
const CHECKS_PER_READING: u32 = 5;

pub(super) async fn drive_deadlines(engine: Arc<Engine>) {
    while let Ok(next) = engine.supervisor.send(Tick).await {
        match next {
            NextTick::AtOnce => yield_now().await,
            NextTick::Soon => sleep(SOON).await,
            NextTick::Later | NextTick::Idle => sleep(TICK).await,
        }
    }
}

/// Logs steps of this machine's clock, and follows a shared store's.
pub(super) async fn follow_store_clock(engine: Arc<Engine>) {
    loop {
        for _ in 0..CHECKS_PER_READING {
            sleep(CHECK_CLOCK_EVERY).await;
            engine.time.log_system_clock_step();
        }
        if let Some(store) = &engine.store {
            // The sweep reports an outage, and the last reading holds meanwhile.
            let _ = engine.time.follow(store).await;
        }
    }
}

/// Sweeps at intervals, and at once for each request to settle.
pub(super) async fn sweep_store(
    engine: Arc<Engine>,
    mut requests: mpsc::Receiver<oneshot::Sender<()>>,
) {
    let mut sweeper = engine.store.as_ref().map(|store| Sweeper::new(&engine, store));
    while !engine.is_shutting_down() {
        let request = match &sweeper {
            Some(sweeper) => timeout(sweeper.pause(), requests.recv()).await.ok().flatten(),
            None => requests.recv().await,
        };
        if let Some(sweeper) = &mut sweeper {
            match request {
                Some(_) => sweeper.sweep_all(sweeper.store.timeout).await,
                None => sweeper.take_step().await,
            }
        }
        if let Some(done) = request {
            while engine.supervisor.send(Tick).await.is_ok_and(|next| next != NextTick::Idle) {
                sleep(SOON).await;
            }
            let _ = done.send(());
        }
    }
}

struct Sweeper<'a> {
    engine: &'a Engine,
    store: &'a Backend,
    next: NextSweep,
}

#[derive(Clone, Copy, PartialEq)]
enum NextSweep {
    /// All ids, for what expired while no node ran.
    First,
    /// All ids, since the last sweep failed.
    Retry,
    /// The ids of this step.
    Step(u8),
}

impl<'a> Sweeper<'a> {
    fn new(engine: &'a Engine, store: &'a Backend) -> Self {
        Self { engine, store, next: NextSweep::First }
    }

    fn pause(&self) -> Duration {
        match self.next {
            _ if !self.store.is_shared => SWEEP_EXCLUSIVE_EVERY,
            // Not at once, so that the app has time to subscribe to the events.
            NextSweep::First => SWEEP_EXCLUSIVE_EVERY,
            NextSweep::Retry => RETRY_SWEEP_AFTER,
            NextSweep::Step(_) => {
                (self.engine.settings.sweep_interval / u32::from(self.store.sweep_steps)).max(SOON)
            }
        }
    }

    async fn take_step(&mut self) {
        let steps = self.store.sweep_steps;
        match self.next {
            NextSweep::Step(step) if self.store.is_shared => {
                self.next = NextSweep::Step((step + 1) % steps);
                if let Err(error) = self.sweep(ids_of_step(step, steps), SWEEP_WAIT).await {
                    self.fail(&error);
                }
            }
            _ => self.sweep_all(SWEEP_WAIT).await,
        }
    }

    async fn sweep_all(&mut self, wait: Duration) {
        match self.sweep(Uuid::nil()..=Uuid::max(), wait).await {
            Ok(()) => self.next = NextSweep::Step(0),
            Err(error) => self.fail(&error),
        }
    }

    fn fail(&mut self, error: &Error) {
        if std::mem::replace(&mut self.next, NextSweep::Retry) != NextSweep::Retry {
            let cause = error.source().map(tracing::field::display);
            tracing::warn!(cause, "expired sessions are not being removed: {error}");
        }
    }

    async fn sweep(&self, ids: RangeInclusive<Uuid>, wait: Duration) -> Result<(), Error> {
        let Self { engine, store, .. } = self;
        while !engine.is_shutting_down() {
            let now = to_system_time(engine.now());
            let due = store.claim_due_in(ids.clone(), now, SWEEP_SLICE).await?;
            let dispatch = |parent: &Uuid| {
                let (job, answer) = Job::peek(*parent, JobKind::Sweep, |_, _| ());
                engine.dispatch(job);
                answer
            };
            let answers: Vec<_> = due.iter().map(dispatch).collect();
            // Whatever fails, or waits behind a blocked worker, comes due again when its claim ends.
            let _ = timeout(wait, futures_util::future::join_all(answers)).await;
            if due.len() < SWEEP_SLICE {
                break;
            }
        }
        Ok(())
    }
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
            for ids in (0..steps).map(|step| ids_of_step(step, steps)) {
                assert!(ids.start().as_u128() == next && !ids.is_empty());
                next = ids.end().as_u128().wrapping_add(1);
            }
            assert_eq!(next, 0);
        }
    }
}
