use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, AtomicU64, Ordering::Relaxed, Ordering::SeqCst},
    },
    time::{Duration, Instant, SystemTime},
};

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

/// The time that sessions go by.
pub(super) enum Time {
    /// This machine's clock, and how far a shared store's is ahead of it.
    Real(AtomicI64),
    Virtual(Clock),
}

impl Time {
    pub(super) fn new(clock: Option<Clock>) -> Self {
        clock.map_or(Self::Real(AtomicI64::new(0)), Self::Virtual)
    }

    pub(super) fn now(&self) -> Millis {
        match self {
            Self::Real(offset) => system_now().saturating_add_signed(offset.load(Relaxed)),
            Self::Virtual(clock) => clock.0.load(SeqCst),
        }
    }

    /// Adopts a shared store's time, so that all nodes agree on expiry.
    pub(super) async fn follow(&self, store: &Backend) -> Result<(), Error> {
        let (Self::Real(offset), true) = (self, store.is_shared) else { return Ok(()) };
        let asked = Instant::now();
        let theirs = to_millis(store.now().await?);
        let round_trip = asked.elapsed();
        let ours = system_now().saturating_sub(round_trip.as_millis() as Millis / 2);
        let measured = theirs.wrapping_sub(ours) as i64;
        // A difference within the reading's own margin of error would only make the clock jitter.
        if u128::from(measured.abs_diff(offset.load(Relaxed))) > round_trip.as_millis() / 2 + 2 {
            offset.store(measured, Relaxed);
        }
        Ok(())
    }
}

fn system_now() -> Millis {
    to_millis(SystemTime::now())
}
