//! The limits on what the process holds in memory.
//!
//! Only a parent that a store holds, and for which no job waits, is evicted. Nothing is lost by it.
//! A parent that is loaded evicts another only once it has admitted a call, so made-up cookies evict
//! nobody.

use std::{
    ops::Bound,
    sync::atomic::Ordering::{Relaxed, SeqCst},
};

use uuid::Uuid;

use super::registry::{Entry, Residence, Retention, Supervisor};
use crate::{Error, ErrorKind, actor::packed::PackedParent, model::Usage};

/// How many parents are looked at in search of an idle one.
const MAX_CANDIDATES: usize = 256;

impl Supervisor {
    /// Checks that one more parent fits, evicting an idle one if a store has it.
    pub(super) fn make_room(&mut self) -> Result<(), Error> {
        match self.reached_limit() {
            Some(limit) if !self.evict_an_idle_parent() => Err(no_room(limit)),
            _ => Ok(()),
        }
    }

    /// Checks that a parent could be kept if the store turns out to hold it, and evicts nobody.
    /// Only a use can make it stay, so a listing or a revocation needs no place.
    pub(super) fn check_room_to_load(&mut self, is_use: bool) -> Result<(), Error> {
        let max = self.engine.settings.max_waiting_on_supervisor;
        if self.transient >= max {
            let message =
                format!("max_waiting_on_supervisor ({max}) sessions are already being loaded");
            return Err(Error::new(ErrorKind::Overloaded, message));
        }
        let Some(limit) = self.reached_limit().filter(|_| is_use) else { return Ok(()) };
        let is_idle = |(_, entry): (&Uuid, &Entry)| match &entry.residence {
            Residence::Asleep(_) => true,
            Residence::Awake(mailbox) => mailbox.is_idle(),
        };
        if self.candidates().any(is_idle) {
            return Ok(());
        }
        self.eviction_cursor = self.candidates().last().map_or(self.eviction_cursor, |(id, _)| *id);
        Err(no_room(limit))
    }

    /// Gives a loaded parent a place in memory.
    pub(super) fn keep(&mut self, parent: Uuid) {
        if self.entries.get(&parent).is_none_or(|entry| entry.retention != Retention::Unload) {
            return;
        }
        // If all others have become busy since it was let in, the timers evict one later.
        let _ = self.make_room();
        if let Some(entry) = self.entries.get_mut(&parent) {
            entry.retention = Retention::Keep;
            self.transient -= 1;
        }
    }

    /// The parents that count against `max_parents`.
    fn kept(&self) -> usize {
        self.engine.counters.held.load(SeqCst) - self.evicting - self.transient
    }

    fn reached_limit(&self) -> Option<(&'static str, usize)> {
        let settings = &self.engine.settings;
        if self.kept() >= settings.max_parents {
            Some(("max_parents", settings.max_parents))
        } else {
            self.has_too_many_bytes().then_some(("max_total_bytes", settings.max_total_bytes))
        }
    }

    /// The next few parents that could give up their place.
    fn candidates(&self) -> impl Iterator<Item = (&Uuid, &Entry)> {
        let cursor = self.eviction_cursor;
        let later = self.entries.range((Bound::Excluded(cursor), Bound::Unbounded));
        let all = later.chain(self.entries.range(..=cursor));
        all.filter(|(_, entry)| entry.retention == Retention::Keep).take(MAX_CANDIDATES)
    }

    /// Parents grow after they are admitted, so the limits are checked with the timers too.
    pub(super) fn evict_excess(&mut self) {
        // An awake parent's bytes go only when it has exited, so those on their way are bounded.
        let max_evicting = 1 + self.entries.len() / 16;
        for _ in 0..MAX_CANDIDATES {
            if !(self.has_too_many_bytes() || self.kept() > self.engine.settings.max_parents)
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
        let asleep =
            self.candidates().find(|(_, entry)| matches!(entry.residence, Residence::Asleep(_)));
        let closes = |(_, entry): &(&Uuid, &Entry)| matches!(&entry.residence, Residence::Awake(mailbox) if mailbox.close_if_idle());
        let Some(parent) = asleep.or_else(|| self.candidates().find(closes)).map(|(id, _)| *id)
        else {
            self.eviction_cursor =
                self.candidates().last().map_or(self.eviction_cursor, |(id, _)| *id);
            return false;
        };
        self.eviction_cursor = parent;
        if let Some(entry) = self.entries.get_mut(&parent)
            && let Residence::Awake(mailbox) = &entry.residence
        {
            mailbox.stop();
            entry.retention = Retention::Evicting;
            self.evicting += 1;
        } else if let Some(Entry { residence: Residence::Asleep(packed), .. }) = self.remove(parent)
        {
            self.engine.sweep_at(parent, packed.unpack().0.next_expiry(self.engine.policy()));
            self.unload(&packed);
        }
        true
    }

    pub(super) fn unload(&self, packed: &PackedParent) {
        self.engine.recount(packed.unpack().0.usage(), Usage::default());
    }
}

fn no_room((limit, max): (&str, usize)) -> Error {
    let message = format!("no further session fits in memory: {limit} ({max}) is reached");
    Error::new(ErrorKind::Overloaded, message)
}
