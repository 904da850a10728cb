//! When a parent's actor should move to another worker.
//!
//! A call to an actor on another thread costs two wake-ups, which is more than the rest of the
//! request. A move costs about as much as one such call, so it pays as soon as calls repeat.
//!
//! This is only a hint. Races between callers may lose an update, which delays a move at worst.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::worker::WorkerId;

const NONE: u32 = 0;

#[derive(Default)]
pub(super) struct Affinity {
    /// The worker that runs the actor.
    home: AtomicU32,
    last_caller: AtomicU32,
}

impl Affinity {
    pub(super) fn set_home(&self, worker: Option<WorkerId>) {
        self.home.store(worker.map_or(NONE, WorkerId::get), Relaxed);
    }

    pub(super) fn is_home(&self, worker: WorkerId) -> bool {
        self.home.load(Relaxed) == worker.get()
    }

    /// Returns whether the call before came from the same worker.
    pub(super) fn note_call(&self, caller: WorkerId) -> bool {
        let is_repeated = self.last_caller.load(Relaxed) == caller.get();
        if !is_repeated {
            self.last_caller.store(caller.get(), Relaxed);
        }
        is_repeated
    }
}
