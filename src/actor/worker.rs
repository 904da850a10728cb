//! A thread that runs parents' actors: an HTTP worker, or a dedicated thread.
//!
//! An HTTP worker also caches routes, that is, which mailbox a parent has. A cached route may be
//! stale, but never wrong: a closed mailbox gives the job back, and the supervisor routes it.

use std::{
    cell::RefCell,
    ptr,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    thread,
};

use foldhash::HashMap;
use tokio::sync::mpsc::{self, error::SendError};
use uuid::Uuid;

use super::{Engine, Job, JobKind, mailbox::Mailbox, messages::Register, parent::ActorTask};

/// Jobs for further parents go through the supervisor each time.
const MAX_CACHED_ROUTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct WorkerId(u32);

impl WorkerId {
    /// Never zero.
    pub(super) fn get(self) -> u32 {
        self.0
    }

    /// Its bit in a set of workers. Two may share one, which costs a needless command at worst.
    pub(super) fn bit(self) -> u64 {
        1 << (self.0 % 64)
    }
}

pub(super) enum Command {
    Start(Box<ActorTask>, WorkerId),
    CacheRoute(Uuid, Arc<Mailbox>),
    EvictRoute(Uuid),
}

/// The supervisor's handle on a worker. Dropping it ends the worker's [`run`].
///
/// Commands follow from admitted jobs, so they need no bound of their own.
pub(super) struct Worker {
    pub(super) id: WorkerId,
    commands: mpsc::UnboundedSender<Command>,
}

impl Worker {
    pub(super) fn new() -> (Self, mpsc::UnboundedReceiver<Command>) {
        static NEXT_ID: AtomicU32 = AtomicU32::new(1);
        let (commands, inbox) = mpsc::unbounded_channel();
        (Self { id: WorkerId(NEXT_ID.fetch_add(1, Relaxed)), commands }, inbox)
    }

    /// Runs the actor on this worker or, if the worker has stopped, on the calling thread.
    pub(super) fn start(&self, task: Box<ActorTask>) {
        if let Err(task) = self.try_start(task) {
            task.start(None);
        }
    }

    fn try_start(&self, task: Box<ActorTask>) -> Result<(), Box<ActorTask>> {
        match self.commands.send(Command::Start(task, self.id)) {
            Err(SendError(Command::Start(task, _))) => Err(task),
            _ => Ok(()),
        }
    }

    pub(super) fn cache_route(&self, parent: Uuid, mailbox: Arc<Mailbox>) {
        let _ = self.commands.send(Command::CacheRoute(parent, mailbox));
    }

    pub(super) fn evict_route(&self, parent: Uuid) {
        let _ = self.commands.send(Command::EvictRoute(parent));
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.commands.is_closed()
    }
}

/// A handle on a worker that does not keep its [`run`] going.
#[derive(Clone)]
pub(super) struct WeakWorker {
    pub(super) id: WorkerId,
    commands: mpsc::WeakUnboundedSender<Command>,
}

impl WeakWorker {
    /// Runs the actor on this worker. Gives it back if the worker has stopped.
    pub(super) fn try_start(&self, task: Box<ActorTask>) -> Result<(), Box<ActorTask>> {
        match self.commands.upgrade() {
            Some(commands) => Worker { id: self.id, commands }.try_start(task),
            None => Err(task),
        }
    }
}

enum Route {
    Cached(Arc<Mailbox>),
    /// The job creates its parent.
    New(Arc<Engine>),
    Unknown,
}

struct RouteCache {
    engine: Arc<Engine>,
    worker: WeakWorker,
    routes: HashMap<Uuid, Arc<Mailbox>>,
}

impl RouteCache {
    /// Where the job is about to be sent.
    fn route(&self, job: &Job) -> Route {
        if job.kind == JobKind::Create {
            return Route::New(self.engine.clone());
        }
        let Some(mailbox) = self.routes.get(&job.parent) else { return Route::Unknown };
        if job.is_use() && self.engine.runs_actors_on_workers() {
            mailbox.note_caller(&self.worker, job);
        }
        Route::Cached(mailbox.clone())
    }

    fn insert(&mut self, parent: Uuid, mailbox: Arc<Mailbox>) {
        if self.routes.len() < MAX_CACHED_ROUTES {
            self.routes.insert(parent, mailbox);
        }
    }

    fn remove(&mut self, parent: Uuid) {
        self.routes.remove(&parent);
        if self.routes.len() < self.routes.capacity() / 8 {
            self.routes.shrink_to(2 * self.routes.len());
        }
    }
}

thread_local! {
    /// One for each `Sessions` that serves on this worker.
    static CACHES: RefCell<Vec<RouteCache>> = const { RefCell::new(Vec::new()) };
}

/// `None` if this thread is not one of the engine's HTTP workers.
fn with_cache<T>(engine: &Engine, work: impl FnOnce(&mut RouteCache) -> T) -> Option<T> {
    let found = CACHES.try_with(|caches| {
        caches.borrow_mut().iter_mut().find(|cache| ptr::eq(&*cache.engine, engine)).map(work)
    });
    found.ok().flatten()
}

/// Gives the job back, with the worker that this thread is, if only the supervisor can route it.
pub(super) fn send_directly(engine: &Engine, job: Job) -> Result<(), (Job, Option<WorkerId>)> {
    // Sending may drop the app's closure, which may make calls, so the cache is not borrowed then.
    let Some((worker, route)) = with_cache(engine, |cache| (cache.worker.id, cache.route(&job)))
    else {
        return Err((job, None));
    };
    let sent = match route {
        Route::Cached(mailbox) => mailbox.send(job),
        Route::New(engine) => {
            let parent = job.parent;
            let mailbox = engine.create_here(job, worker);
            mailbox
                .map(|mailbox| with_cache(&engine, |cache| cache.insert(parent, mailbox)))
                .map(drop)
        }
        Route::Unknown => Err(job),
    };
    sent.map_err(|job| (job, Some(worker)))
}

/// Registers this thread with the supervisor if it is an HTTP worker.
///
/// Only its name tells that a thread has a `LocalSet` and does nothing but drive it. Were actix to
/// rename its threads, parents would run on the supervisor's: slower, and still right.
pub(crate) fn attach_worker(engine: &Arc<Engine>) {
    let is_worker =
        |name: &str| name.starts_with("actix-server worker") || name.starts_with("actix-rt|");
    if !thread::current().name().is_some_and(is_worker) || with_cache(engine, |_| ()).is_some() {
        return;
    }
    let (worker, inbox) = Worker::new();
    let weak = WeakWorker { id: worker.id, commands: worker.commands.downgrade() };
    let cache = RouteCache { engine: engine.clone(), worker: weak, routes: HashMap::default() };
    CACHES.with_borrow_mut(|caches| caches.push(cache));
    engine.supervisor.do_send(Register(worker));
    let guard = CacheGuard(engine.clone());
    tokio::task::spawn_local(async move { run(Some(&guard), inbox).await });
}

/// Removes a worker's cache when it is dropped.
pub(super) struct CacheGuard(Arc<Engine>);

impl Drop for CacheGuard {
    fn drop(&mut self) {
        let _ = CACHES.try_with(|caches| {
            caches.borrow_mut().retain(|cache| !Arc::ptr_eq(&cache.engine, &self.0));
        });
    }
}

/// Runs commands until the supervisor stops. A dedicated thread makes no calls, so it has no `cache`.
pub(super) async fn run(cache: Option<&CacheGuard>, mut inbox: mpsc::UnboundedReceiver<Command>) {
    while let Some(command) = inbox.recv().await {
        match (command, cache) {
            (Command::Start(task, worker), _) => task.start(Some(worker)),
            (Command::CacheRoute(parent, mailbox), Some(CacheGuard(engine))) => {
                with_cache(engine, |cache| cache.insert(parent, mailbox));
            }
            (Command::EvictRoute(parent), Some(CacheGuard(engine))) => {
                with_cache(engine, |cache| cache.remove(parent));
            }
            (_, None) => {}
        }
    }
}
