//! The actor that knows where each parent is, and keeps those that sleep.

mod graveyard;
mod room;
mod upkeep;

use std::{
    collections::BTreeMap,
    fmt, mem,
    ops::Bound,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use actix::{Actor, Context, Handler, Message};
use foldhash::HashMap;
use tokio::sync::mpsc::error::SendError;
use uuid::Uuid;

use self::graveyard::Graveyard;
pub(super) use self::upkeep::{Drain, Pace, Tick};
use super::{
    Engine, Footprint, Job, JobKind,
    deadlines::Deadlines,
    host::{Host, HostId, Order},
    logins::LoginIndex,
    parent::{Launch, Leave},
    replica::Replica,
    route::Route,
    sleeper::Sleeper,
};
use crate::model::{Millis, NEVER, Parent, PrincipalHash};

/// The actor that routes ids to parents, owns every timer and runs the shutdown.
///
/// [`address`](crate::messages::address) gives its address.
pub struct Supervisor {
    pub(crate) engine: Arc<Engine>,
    entries: BTreeMap<Uuid, Entry>,
    /// Calls for parents whose actors are on the way out.
    parked: HashMap<Uuid, Vec<Post>>,
    deadlines: Deadlines,
    pub(super) logins: LoginIndex,
    graveyard: Graveyard,
    workers: Vec<Host>,
    dedicated: Vec<Host>,
    /// Entries whose state is [`Entry::is_reminded`].
    reminded: usize,
    /// Those of them that count against the pace of the timers, and when that last changed.
    reminded_lately: (usize, Instant),
    /// Entries whose state is [`Keep::Unloading`].
    unloading: usize,
    /// Where the search for a parent to unload goes on.
    unload_cursor: Uuid,
    is_draining: bool,
}

struct Entry {
    place: Place,
    deadline: Millis,
    /// The bits of the workers that have cached the route.
    known_to: u64,
    keep: Keep,
    /// Its actor owes an answer to a reminder.
    is_reminded: bool,
}

enum Place {
    Awake(Arc<Route>),
    Asleep(Sleeper),
}

/// Whether a parent stays in memory when its actor stops. Without a store it always does.
#[derive(Clone, Copy, PartialEq)]
enum Keep {
    Yes,
    /// It was loaded only for a sweep or a look.
    No,
    /// Its place has been given to another.
    Unloading,
}

/// What a parent's actor leaves behind.
pub(super) enum Remains {
    /// The parent and its next expiry.
    Asleep(Sleeper, Millis),
    Ended(Box<Parent>),
    Nothing,
}

impl fmt::Debug for Supervisor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Supervisor").finish_non_exhaustive()
    }
}

impl Actor for Supervisor {
    type Context = Context<Self>;
}

/// A job to route, and the worker that it comes from.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Post {
    pub(super) job: Job,
    pub(super) host: Option<HostId>,
}

impl Handler<Post> for Supervisor {
    type Result = ();

    fn handle(&mut self, post: Post, _: &mut Context<Self>) {
        self.engine.counters.waiting_on_supervisor.fetch_sub(1, Relaxed);
        let parent = post.job.parent;
        self.deliver(post);
        self.dismiss_if_draining(parent);
    }
}

#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Ask(pub(super) Box<dyn FnOnce(&mut Supervisor) + Send>);

impl Handler<Ask> for Supervisor {
    type Result = ();

    fn handle(&mut self, Ask(question): Ask, _: &mut Context<Self>) {
        self.engine.counters.waiting_on_supervisor.fetch_sub(1, Relaxed);
        question(self);
    }
}

#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Register(pub(super) Host);

impl Handler<Register> for Supervisor {
    type Result = ();

    fn handle(&mut self, Register(host): Register, _: &mut Context<Self>) {
        self.workers.push(host);
    }
}

/// What a parent's actor tells the supervisor.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) enum Report {
    Deadline { parent: Uuid, deadline: Millis, is_answer: bool },
    Logins(Uuid, Vec<PrincipalHash>),
    Left(Uuid, Remains),
}

impl Handler<Report> for Supervisor {
    type Result = ();

    fn handle(&mut self, report: Report, _: &mut Context<Self>) {
        match report {
            Report::Deadline { parent, deadline, is_answer } => {
                self.note_deadline(parent, deadline, is_answer)
            }
            Report::Logins(parent, terms) => self.logins.set(parent, terms),
            Report::Left(parent, remains) => self.take_back(parent, remains),
        }
    }
}

impl Supervisor {
    pub(super) fn new(engine: Arc<Engine>, dedicated: Vec<Host>) -> Self {
        Self {
            engine,
            entries: BTreeMap::new(),
            parked: HashMap::default(),
            deadlines: Deadlines::default(),
            logins: LoginIndex::default(),
            graveyard: Graveyard::default(),
            workers: Vec::new(),
            dedicated,
            reminded: 0,
            reminded_lately: (0, Instant::now()),
            unloading: 0,
            unload_cursor: Uuid::nil(),
            is_draining: false,
        }
    }

    pub(super) fn list(&self, after: Option<Uuid>, limit: usize) -> Vec<Uuid> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        self.entries.range((start, Bound::Unbounded)).map(|(id, _)| *id).take(limit).collect()
    }

    pub(super) fn footprint(&self) -> Footprint {
        Footprint {
            parents: self.entries.len(),
            actors: self.engine.counters.awake.load(Relaxed),
            timers: self.deadlines.len() + self.reminded,
            routes: self.engine.counters.routes.load(Relaxed),
            logins: self.logins.len(),
        }
    }

    fn deliver(&mut self, Post { mut job, host }: Post) {
        let (parent, is_use) = (job.parent, job.is_use());
        let (route, launch) = match self.entries.get(&parent).map(|entry| &entry.place) {
            Some(Place::Awake(route)) => (route.clone(), None),
            Some(Place::Asleep(sleeper)) => self.prepare(wake(sleeper), Keep::Yes),
            None => {
                let is_new = job.purpose == JobKind::Create;
                let may_be_stored = self.engine.store.is_some()
                    && (job.purpose == JobKind::Sweep || !self.graveyard.holds(parent));
                if !is_new && !may_be_stored {
                    // No session is there to admit a call, so none of the app's code runs here.
                    let mut absent = self.graveyard.get(parent);
                    job.run(&mut absent, &mut self.engine.step());
                    return job.finish();
                }
                if job.purpose != JobKind::Sweep
                    && let Err(error) = self.make_room()
                {
                    return job.fail(error);
                }
                self.prepare(
                    Replica {
                        parent: Parent::not_created(parent),
                        version: None,
                        is_known: is_new,
                    },
                    Keep::No,
                )
            }
        };
        let host = host.filter(|_| is_use);
        // Before the job, so that the caller's next call finds the route.
        self.share_route(parent, &route, host, is_use);
        if let Err(job) = route.send(job) {
            self.park(Post { job, host });
        }
        if let Some(launch) = launch {
            self.place(parent, launch, host);
        }
    }

    /// Enters the parent as awake. The caller places the actor.
    fn prepare(&mut self, replica: Replica, keep: Keep) -> (Arc<Route>, Option<Launch>) {
        let parent = replica.parent.id;
        let deadline = self.engine.now().saturating_add(self.engine.settings.sleep_after);
        let (launch, route) = Launch::new(&self.engine, replica, deadline);
        let mut entry = Entry {
            place: Place::Awake(route.clone()),
            deadline: NEVER,
            known_to: 0,
            keep,
            is_reminded: false,
        };
        self.remove(parent);
        self.deadlines.reset(parent, &mut entry.deadline, deadline);
        self.entries.insert(parent, entry);
        (route, Some(launch))
    }

    fn place(&self, parent: Uuid, launch: Launch, asker: Option<HostId>) {
        let dedicated = parent.as_u64_pair().0.checked_rem(self.dedicated.len() as u64);
        let Some(host) =
            dedicated.map(|index| &self.dedicated[index as usize]).or(self.worker(asker))
        else {
            return launch.start();
        };
        if let Err(SendError(Order::Start(launch))) =
            host.orders.send(Order::Start(Box::new(launch)))
        {
            launch.start();
        }
    }

    fn worker(&self, id: Option<HostId>) -> Option<&Host> {
        self.workers.iter().find(|worker| Some(worker.id) == id)
    }

    fn share_route(
        &mut self,
        parent: Uuid,
        route: &Arc<Route>,
        asker: Option<HostId>,
        is_use: bool,
    ) {
        if let Some(worker) = self.worker(asker) {
            let _ = worker.orders.send(Order::Learn(parent, route.clone()));
        }
        if let Some(entry) = self.entries.get_mut(&parent) {
            entry.known_to |= asker.map_or(0, HostId::bit);
            if is_use && entry.keep == Keep::No {
                entry.keep = Keep::Yes;
            }
        }
    }

    fn park(&mut self, post: Post) {
        let parked = self.parked.entry(post.job.parent).or_default();
        if parked.len() < self.engine.settings.max_waiting_per_parent {
            parked.push(post);
        } else {
            post.job.fail(self.engine.parent_is_busy());
        }
    }

    fn remove(&mut self, parent: Uuid) -> Option<Entry> {
        let mut entry = self.entries.remove(&parent)?;
        self.deadlines.reset(parent, &mut entry.deadline, NEVER);
        if mem::take(&mut entry.is_reminded) {
            self.note_answer();
        }
        self.unloading -= usize::from(entry.keep == Keep::Unloading);
        for worker in self.workers.iter().filter(|worker| entry.known_to & worker.id.bit() != 0) {
            let _ = worker.orders.send(Order::Forget(parent));
        }
        Some(entry)
    }

    fn take_back(&mut self, parent: Uuid, remains: Remains) {
        let is_kept = self.remove(parent).is_some_and(|entry| entry.keep == Keep::Yes);
        match remains {
            Remains::Asleep(sleeper, deadline) if is_kept || self.engine.store.is_none() => {
                self.put_to_bed(parent, sleeper, deadline);
            }
            Remains::Asleep(sleeper, _) => self.unload(&sleeper),
            Remains::Ended(ended) => self.graveyard.bury(*ended),
            Remains::Nothing => {}
        }
        for post in self.parked.remove(&parent).unwrap_or_default() {
            self.deliver(post);
        }
        self.dismiss_if_draining(parent);
    }

    fn put_to_bed(&mut self, parent: Uuid, sleeper: Sleeper, deadline: Millis) {
        let place = Place::Asleep(sleeper);
        let mut entry =
            Entry { place, deadline: NEVER, known_to: 0, keep: Keep::Yes, is_reminded: false };
        self.deadlines.reset(parent, &mut entry.deadline, deadline);
        self.entries.insert(parent, entry);
    }
}

fn wake(sleeper: &Sleeper) -> Replica {
    let (parent, version) = sleeper.unpack();
    Replica { parent, version, is_known: true }
}

fn dismiss(route: &Route) {
    route.close();
    route.actor.do_send(Leave);
}
