//! The statistics of one `Sessions`. Each counter is exact, but they are not read at one instant.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use serde::Serialize;

use crate::model::{EventKind, Usage};

/// Statistics of this process. With a store, sessions that are not loaded here do not count.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Live parents, asleep or awake.
    pub parents: usize,
    /// Their children.
    pub children: usize,
    /// Parents that are awake, that is, have a running actor. Those that hold remembered logins count.
    #[doc(alias = "active", alias = "running")]
    pub awake: usize,
    /// What counts towards `max_total_bytes`.
    pub bytes: usize,
    /// Parents and children created since the start.
    pub created: u64,
    /// Renewals since the start.
    pub renewed: u64,
    /// Parents and children ended since the start.
    pub ended: u64,
}

/// What is held for sessions in this process. With no sessions, it is all zeros: the default.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias = "resources", alias = "leaks")]
pub struct Footprint {
    /// Parents that the supervisor knows of, asleep or awake.
    pub parents: usize,
    /// Running parent actors.
    pub actors: usize,
    /// Deadlines, pending or being handled.
    pub timers: usize,
    /// Mailboxes of actors, held by the supervisor, a worker's cache or a call.
    pub routes: usize,
    /// Entries in the index of logins in memory.
    pub logins: usize,
}

#[derive(Default)]
pub(super) struct Counters {
    parents: AtomicUsize,
    children: AtomicUsize,
    pub(super) bytes: AtomicUsize,
    /// The supervisor's entries, and the new parents that it has yet to enter.
    pub(super) held: AtomicUsize,
    pub(super) awake: AtomicUsize,
    pub(super) mailboxes: AtomicUsize,
    pub(super) waiting_on_supervisor: AtomicUsize,
    created: AtomicU64,
    renewed: AtomicU64,
    ended: AtomicU64,
}

impl Counters {
    pub(super) fn replace(&self, old: Usage, new: Usage) {
        let shift = |counter: &AtomicUsize, old: usize, new: usize| {
            if old != new {
                counter.fetch_add(new.wrapping_sub(old), Relaxed);
            }
        };
        shift(&self.parents, old.parents as usize, new.parents as usize);
        shift(&self.children, old.children as usize, new.children as usize);
        shift(&self.bytes, old.bytes, new.bytes);
    }

    pub(super) fn count(&self, kind: EventKind) {
        let counter = match kind {
            EventKind::Created => &self.created,
            EventKind::Renewed => &self.renewed,
            EventKind::Ended => &self.ended,
        };
        counter.fetch_add(1, Relaxed);
    }

    pub(super) fn stats(&self) -> Stats {
        Stats {
            parents: self.parents.load(Relaxed),
            children: self.children.load(Relaxed),
            awake: self.awake.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            created: self.created.load(Relaxed),
            renewed: self.renewed.load(Relaxed),
            ended: self.ended.load(Relaxed),
        }
    }
}
