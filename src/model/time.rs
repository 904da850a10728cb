//! Time as milliseconds, which is how it is stored.

use std::time::{Duration, SystemTime};

/// A moment, counted from the Unix epoch, or a span.
pub(crate) type Millis = u64;

/// A timeout that is switched off, and the deadline that it gives.
pub(crate) const NEVER: Millis = Millis::MAX;

/// Longer spans count as endless, which keeps every deadline within what stores can represent.
const LONGEST: Duration = Duration::from_secs(1000 * 365 * 24 * 3600);

/// Rounds up, so that a tiny timeout does not become none.
pub(crate) fn millis(span: impl Into<Option<Duration>>) -> Millis {
    match span.into() {
        Some(span) if span <= LONGEST => span.as_nanos().div_ceil(1_000_000) as Millis,
        _ => NEVER,
    }
}

pub(crate) fn to_millis(time: SystemTime) -> Millis {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |span| span.as_millis() as Millis)
}

pub(crate) fn to_system_time(moment: Millis) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(moment).min(2 * LONGEST)
}
