//! The supervisor's state: one entry for each parent in memory.
//!
//! Invariants:
//! - A parent with an actor has an `Awake` entry until the supervisor has handled the actor's exit,
//!   so no second actor starts meanwhile.
//! - An entry's `deadline` is the one in `deadlines`, and the counts agree with the entries. Only
//!   [`Supervisor::remove`] takes an entry out.
//! - Each handler that looks at the entries first calls [`Supervisor::enter_new_parents`].

use std::{
    collections::BTreeMap,
    fmt,
    ops::Bound,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
        mpsc::Receiver,
    },
};

use actix::{Actor, Context, Handler};
use foldhash::HashMap;
use uuid::Uuid;

use super::{deadlines::Deadlines, logins::LoginIndex, ticks::Unanswered, tombstones::Tombstones};
use crate::{
    actor::{
        Engine, Footprint,
        mailbox::Mailbox,
        messages::{Dispatch, NewParent, Query, Register},
        packed::PackedParent,
        worker::Worker,
    },
    model::{Millis, NEVER, PrincipalHash},
};

/// The actor that routes ids to parents, owns every timer and runs the shutdown.
///
/// [`address`](crate::messages::address) gives its address.
pub struct Supervisor {
    pub(crate) engine: Arc<Engine>,
    pub(super) entries: BTreeMap<Uuid, Entry>,
    new_parents: Receiver<NewParent>,
    /// Jobs for parents whose actors have closed their mailboxes and not exited yet.
    pub(super) parked: HashMap<Uuid, Vec<Dispatch>>,
    pub(super) deadlines: Deadlines,
    pub(super) logins: LoginIndex,
    pub(super) tombstones: Tombstones,
    pub(super) workers: Vec<Worker>,
    pub(super) dedicated: Vec<Worker>,
    /// Counts the entries that [`Entry::owes_deadline`].
    pub(super) unanswered: Unanswered,
    /// Counts the entries that are [`Retention::Evicting`].
    pub(super) evicting: usize,
    /// Counts the entries that are [`Retention::Unload`].
    pub(super) transient: usize,
    /// Where the search for a parent to evict goes on.
    pub(super) eviction_cursor: Uuid,
    pub(super) is_draining: bool,
}

pub(super) struct Entry {
    pub(super) residence: Residence,
    pub(super) deadline: Millis,
    /// The bits of the workers that have cached the route.
    pub(super) cached_by: u64,
    pub(super) retention: Retention,
    /// Its actor was told that its deadline is due, and has not reported the next.
    pub(super) owes_deadline: bool,
}

/// Who owns a parent.
pub(super) enum Residence {
    /// An actor.
    Awake(Arc<Mailbox>),
    /// The supervisor.
    Asleep(PackedParent),
}

/// Whether a parent stays in memory when its actor exits. Without a store it always does.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Retention {
    Keep,
    /// It is being loaded, or was only for a sweep, a peek or a token that it denied. It takes no
    /// place under `max_parents`.
    Unload,
    /// Its room has been given to another.
    Evicting,
}

impl fmt::Debug for Supervisor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Supervisor").finish_non_exhaustive()
    }
}

impl Actor for Supervisor {
    type Context = Context<Self>;
}

impl Handler<Query> for Supervisor {
    type Result = ();

    fn handle(&mut self, Query(query): Query, _: &mut Context<Self>) {
        self.engine.counters.waiting_on_supervisor.fetch_sub(1, Relaxed);
        self.enter_new_parents();
        query(self);
    }
}

impl Handler<Register> for Supervisor {
    type Result = ();

    fn handle(&mut self, Register(worker): Register, _: &mut Context<Self>) {
        self.workers.push(worker);
    }
}

impl Supervisor {
    pub(in crate::actor) fn new(
        engine: Arc<Engine>,
        dedicated: Vec<Worker>,
        new_parents: Receiver<NewParent>,
    ) -> Self {
        Self {
            engine,
            entries: BTreeMap::new(),
            new_parents,
            parked: HashMap::default(),
            deadlines: Deadlines::default(),
            logins: LoginIndex::default(),
            tombstones: Tombstones::default(),
            workers: Vec::new(),
            dedicated,
            unanswered: Unanswered::new(),
            evicting: 0,
            transient: 0,
            eviction_cursor: Uuid::nil(),
            is_draining: false,
        }
    }

    pub(in crate::actor) fn list(&self, after: Option<Uuid>, limit: usize) -> Vec<Uuid> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        self.entries.range((start, Bound::Unbounded)).map(|(id, _)| *id).take(limit).collect()
    }

    pub(in crate::actor) fn find_by_login(&self, principal: PrincipalHash) -> Vec<Uuid> {
        self.logins.find(principal)
    }

    pub(in crate::actor) fn footprint(&self) -> Footprint {
        Footprint {
            parents: self.entries.len(),
            actors: self.engine.counters.awake.load(Relaxed),
            timers: self.deadlines.len() + self.unanswered.total(),
            routes: self.engine.counters.mailboxes.load(Relaxed),
            logins: self.logins.len(),
        }
    }

    pub(super) fn residence(&self, parent: Uuid) -> Option<&Residence> {
        self.entries.get(&parent).map(|entry| &entry.residence)
    }

    /// Adds the entry of a parent that has none.
    pub(super) fn insert(
        &mut self,
        parent: Uuid,
        residence: Residence,
        retention: Retention,
        deadline: Millis,
    ) {
        self.engine.counters.held.fetch_add(1, SeqCst);
        self.insert_counted(parent, residence, retention, deadline, 0);
    }

    /// Adds the entries of the parents that workers have created since the last message.
    pub(super) fn enter_new_parents(&mut self) {
        while let Ok(NewParent { parent, mailbox, deadline, worker }) = self.new_parents.try_recv()
        {
            let residence = Residence::Awake(mailbox);
            self.insert_counted(parent, residence, Retention::Keep, deadline, worker.bit());
            self.stop_if_draining(parent);
        }
    }

    fn insert_counted(
        &mut self,
        parent: Uuid,
        residence: Residence,
        retention: Retention,
        deadline: Millis,
        cached_by: u64,
    ) {
        let mut entry =
            Entry { residence, deadline: NEVER, cached_by, retention, owes_deadline: false };
        self.deadlines.reset(parent, &mut entry.deadline, deadline);
        self.transient += usize::from(retention == Retention::Unload);
        self.entries.insert(parent, entry);
    }

    /// Removes a parent's entry, its timer and its cached routes.
    pub(super) fn remove(&mut self, parent: Uuid) -> Option<Entry> {
        let mut entry = self.entries.remove(&parent)?;
        self.engine.counters.held.fetch_sub(1, SeqCst);
        self.deadlines.reset(parent, &mut entry.deadline, NEVER);
        if entry.owes_deadline {
            self.unanswered.remove_one();
        }
        self.transient -= usize::from(entry.retention == Retention::Unload);
        self.evicting -= usize::from(entry.retention == Retention::Evicting);
        for worker in self.workers.iter().filter(|worker| entry.cached_by & worker.id.bit() != 0) {
            worker.evict_route(parent);
        }
        Some(entry)
    }
}
