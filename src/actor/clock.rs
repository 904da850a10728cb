//! The time that sessions go by.
//!
//! It is one reading of a clock plus the time that has passed since, so a step of this machine's
//! clock neither ends a session nor prolongs one. The reading is a shared store's latest, and
//! otherwise the system's at the start.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed, Ordering::SeqCst},
    },
    time::{Duration, SystemTime},
};

// Unlike the standard library's, it goes on while the machine is suspended.
use boot_time::Instant;

use crate::{
    Error,
    model::{Millis, NEVER, millis, to_millis, to_system_time},
    store::Backend,
};

/// A virtual clock that stands still until it is advanced. Clones show the same time.
///
/// Pass it to [`Builder::clock`](crate::Builder::clock).
#[derive(Debug, Clone)]
pub struct Clock(Arc<AtomicU64>);

impl Clock {
    /// A clock that shows the present time.
    pub fn new() -> Self {
        Self(Arc::new(AtomicU64::new(system_now())))
    }

    /// The time that it shows.
    pub fn now(&self) -> SystemTime {
        to_system_time(self.0.load(SeqCst))
    }

    /// Moves it forward. Calls see the new time at once; to wait for the timers as well, use
    /// [`settle`](crate::test::settle).
    pub fn advance(&self, span: Duration) {
        let _ = self.0.fetch_update(SeqCst, SeqCst, |now| {
            Some(now.saturating_add(millis(span)).min(NEVER / 2))
        });
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self::new()
    }
}

/// A clock that jumps by more than this is logged.
const LOGGED_STEP: Millis = 1_000;

pub(super) enum Time {
    Real(RealTime),
    Virtual(Clock),
}

pub(super) struct RealTime {
    started: Instant,
    /// What the clock that counts showed at `started`.
    start_time: AtomicU64,
    /// Whether `start_time` comes from a store yet.
    follows_store: AtomicBool,
    /// How far the system's clock had stepped in all at the last check.
    system_drift: AtomicI64,
    system_start_time: Millis,
}

impl RealTime {
    fn elapsed(&self) -> Millis {
        self.started.elapsed().as_millis() as Millis
    }
}

impl Time {
    pub(super) fn new(clock: Option<Clock>) -> Self {
        if let Some(clock) = clock {
            return Self::Virtual(clock);
        }
        let (started, now) = (Instant::now(), system_now());
        Self::Real(RealTime {
            started,
            start_time: now.into(),
            follows_store: false.into(),
            system_drift: 0.into(),
            system_start_time: now,
        })
    }

    pub(super) fn now(&self) -> Millis {
        match self {
            Self::Real(time) => time.start_time.load(Relaxed).saturating_add(time.elapsed()),
            Self::Virtual(clock) => clock.0.load(SeqCst),
        }
    }

    /// Adopts a shared store's time, also when that has stepped, so that all nodes agree on expiry.
    pub(super) async fn follow(&self, store: &Backend) -> Result<(), Error> {
        let (Self::Real(time), true) = (self, store.is_shared) else { return Ok(()) };
        let asked = time.elapsed();
        let reading = to_millis(store.now().await?);
        let half_trip = (time.elapsed() - asked) / 2;
        let (old, new) = (time.start_time.load(Relaxed), reading.saturating_sub(asked + half_trip));
        // A difference within the reading's own margin of error would only make the clock jitter.
        if new.abs_diff(old) > half_trip + 2 {
            time.start_time.store(new, Relaxed);
        }
        if time.follows_store.swap(true, Relaxed) && new.abs_diff(old) > half_trip + LOGGED_STEP {
            let step_ms = new.wrapping_sub(old) as i64;
            tracing::warn!(
                step_ms,
                "the session store's clock has stepped, and sessions follow it"
            );
        }
        Ok(())
    }

    pub(super) fn log_system_clock_step(&self) {
        let Self::Real(time) = self else { return };
        let (before, system, after) = (time.elapsed(), system_now(), time.elapsed());
        // A thread that was held up between the readings cannot tell.
        if after - before > LOGGED_STEP / 10 {
            return;
        }
        let drift = system.wrapping_sub(time.system_start_time + before) as i64;
        let step_ms = drift.wrapping_sub(time.system_drift.swap(drift, Relaxed));
        if step_ms.unsigned_abs() > LOGGED_STEP {
            tracing::warn!(step_ms, "the system clock has stepped; sessions go by elapsed time");
        }
    }
}

fn system_now() -> Millis {
    to_millis(SystemTime::now())
}
