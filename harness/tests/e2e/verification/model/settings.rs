//! The settings that the library and the reference share. Times are in milliseconds.

pub(super) const CHILD_IDLE: u64 = 6_000;
pub(super) const PARENT_IDLE: u64 = 15_000;
pub(super) const LIFETIME: u64 = 20_000;
/// Short enough that Redis, where a last access may lag by 5% of it, sees each second's use.
pub(super) const REMEMBER_FOR: u64 = 19_000;
pub(super) const GRACE: u64 = 2_000;
pub(super) const MAX_CHILDREN: usize = 3;

/// The settings that vary with the seed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Variant {
    pub(super) sleep_after: u64,
    pub(super) dedicated_threads: usize,
    pub(super) evicts: bool,
}
