//! The limits on what the process holds in memory.
//!
//! Only a parent that a store holds, and for which no job waits, is evicted. Nothing is lost by it.

use std::{
    ops::Bound,
    sync::atomic::Ordering::{Relaxed, SeqCst},
};

use super::registry::{Residence, Retention, Supervisor};
use crate::{Error, ErrorKind, actor::packed::PackedParent, model::Usage};

/// How many parents are looked at in search of an idle one.
const MAX_CANDIDATES: usize = 256;

impl Supervisor {
    /// Checks that one more parent fits, evicting an idle one if a store has it.
    pub(super) fn make_room(&mut self) -> Result<(), Error> {
        let settings = &self.engine.settings;
        let held = self.engine.counters.held.load(SeqCst);
        let (limit, max) = if held - self.evicting >= settings.max_parents {
            ("max_parents", settings.max_parents)
        } else if self.has_too_many_bytes() {
            ("max_total_bytes", settings.max_total_bytes)
        } else {
            return Ok(());
        };
        if self.evict_an_idle_parent() {
            return Ok(());
        }
        let message = format!("no further session fits in memory: {limit} ({max}) is reached");
        Err(Error::new(ErrorKind::Overloaded, message))
    }

    /// Parents grow after they are admitted, so the bytes are checked with the timers too.
    pub(super) fn evict_excess_bytes(&mut self) {
        // An awake parent's bytes go only when it has exited, so those on their way are bounded.
        let max_evicting = 1 + self.entries.len() / 16;
        for _ in 0..MAX_CANDIDATES {
            if !self.has_too_many_bytes()
                || self.evicting >= max_evicting
                || !self.evict_an_idle_parent()
            {
                return;
            }
        }
    }

    fn has_too_many_bytes(&self) -> bool {
        self.engine.counters.bytes.load(Relaxed) >= self.engine.settings.max_total_bytes
    }

    /// Goes round the ids, which are random, and prefers a sleeping parent to an idle actor.
    fn evict_an_idle_parent(&mut self) -> bool {
        if self.engine.store.is_none() {
            return false;
        }
        let cursor = self.eviction_cursor;
        let later = self.entries.range((Bound::Excluded(cursor), Bound::Unbounded));
        let mut candidates = later.chain(self.entries.range(..=cursor)).take(MAX_CANDIDATES);
        let asleep =
            candidates.clone().find(|(_, entry)| matches!(entry.residence, Residence::Asleep(_)));
        let is_idle = |residence: &Residence| matches!(residence, Residence::Awake(mailbox) if mailbox.close_if_idle());
        let last = candidates.clone().last().map_or(cursor, |(id, _)| *id);
        let Some((&parent, _)) =
            asleep.or_else(|| candidates.find(|(_, entry)| is_idle(&entry.residence)))
        else {
            self.eviction_cursor = last;
            return false;
        };
        self.eviction_cursor = parent;
        if let Some(entry) = self.entries.get_mut(&parent)
            && let Residence::Awake(mailbox) = &entry.residence
        {
            mailbox.stop();
            entry.retention = Retention::Evicting;
            self.evicting += 1;
        } else if let Some(Residence::Asleep(packed)) =
            self.remove(parent).map(|entry| entry.residence)
        {
            self.unload(&packed);
        }
        true
    }

    pub(super) fn unload(&self, packed: &PackedParent) {
        self.engine.recount(packed.unpack().0.usage(), Usage::default());
    }
}
