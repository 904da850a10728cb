//! The limits on what the process holds in memory.

use std::{ops::Bound, sync::atomic::Ordering::Relaxed};

use super::{Keep, Place, Supervisor, dismiss};
use crate::{Error, ErrorKind, actor::sleeper::Sleeper, model::Usage};

/// How many parents are looked at in search of an idle one.
const SEARCH: usize = 256;

impl Supervisor {
    /// Checks that one more parent fits, unloading an idle one if a store has it.
    pub(super) fn make_room(&mut self) -> Result<(), Error> {
        let settings = &self.engine.settings;
        let (limit, max) = if self.entries.len() - self.unloading >= settings.max_parents {
            ("max_parents", settings.max_parents)
        } else if self.has_too_many_bytes() {
            ("max_total_bytes", settings.max_total_bytes)
        } else {
            return Ok(());
        };
        if self.unload_an_idle_parent() {
            return Ok(());
        }
        let message = format!("no further session fits in memory: {limit} ({max}) is reached");
        Err(Error::new(ErrorKind::Overloaded, message))
    }

    /// Parents grow after they are admitted, so the bytes are checked with the timers too.
    pub(super) fn shed_bytes(&mut self) {
        // An awake parent's bytes go only when it has left, so those on their way are bounded.
        let max_unloading = 1 + self.entries.len() / 16;
        for _ in 0..SEARCH {
            if !self.has_too_many_bytes()
                || self.unloading >= max_unloading
                || !self.unload_an_idle_parent()
            {
                return;
            }
        }
    }

    fn has_too_many_bytes(&self) -> bool {
        self.engine.counters.bytes.load(Relaxed) >= self.engine.settings.max_total_bytes
    }

    /// Goes round the ids, which are random, and prefers a sleeper to an actor without calls.
    fn unload_an_idle_parent(&mut self) -> bool {
        if self.engine.store.is_none() {
            return false;
        }
        let cursor = self.unload_cursor;
        let later = self.entries.range((Bound::Excluded(cursor), Bound::Unbounded));
        let mut candidates = later.chain(self.entries.range(..=cursor)).take(SEARCH);
        let asleep = candidates.clone().find(|(_, entry)| matches!(entry.place, Place::Asleep(_)));
        let is_idle = |place: &Place| matches!(place, Place::Awake(route) if route.close_if_idle());
        let last = candidates.clone().last().map_or(cursor, |(id, _)| *id);
        let Some((&parent, _)) =
            asleep.or_else(|| candidates.find(|(_, entry)| is_idle(&entry.place)))
        else {
            self.unload_cursor = last;
            return false;
        };
        self.unload_cursor = parent;
        if let Some(entry) = self.entries.get_mut(&parent)
            && let Place::Awake(route) = &entry.place
        {
            dismiss(route);
            entry.keep = Keep::Unloading;
            self.unloading += 1;
        } else if let Some(Place::Asleep(sleeper)) = self.remove(parent).map(|entry| entry.place) {
            self.unload(&sleeper);
        }
        true
    }

    pub(super) fn unload(&self, sleeper: &Sleeper) {
        self.engine.recount(sleeper.unpack().0.usage(), Usage::default());
    }
}
