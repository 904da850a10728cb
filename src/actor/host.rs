//! A thread that runs parent actors and caches routes: an HTTP worker, or a dedicated thread.

use std::{
    cell::RefCell,
    ptr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
};

use foldhash::HashMap;
use tokio::sync::mpsc;
use uuid::Uuid;

use super::{Engine, Job, parent::Launch, route::Route, supervisor::Register};

/// Further routes are asked of the supervisor on each call.
const MAX_CACHED_ROUTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct HostId(u64);

impl HostId {
    /// Its bit in a set of hosts. Hosts may share one, which costs a needless order at worst.
    pub(super) fn bit(self) -> u64 {
        1 << (self.0 % 64)
    }
}

pub(super) enum Order {
    Start(Box<Launch>),
    Learn(Uuid, Arc<Route>),
    Forget(Uuid),
}

/// The supervisor's end of a host. Its orders follow admitted calls, so they need no bound of
/// their own. Dropping it stops the host.
pub(super) struct Host {
    pub(super) id: HostId,
    pub(super) orders: mpsc::UnboundedSender<Order>,
}

impl Host {
    pub(super) fn new() -> (Self, mpsc::UnboundedReceiver<Order>) {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let (orders, inbox) = mpsc::unbounded_channel();
        (Self { id: HostId(NEXT_ID.fetch_add(1, Relaxed)), orders }, inbox)
    }
}

struct Cache {
    engine: Arc<Engine>,
    host: HostId,
    routes: HashMap<Uuid, Arc<Route>>,
}

thread_local! {
    /// One for each `Sessions` that serves on this worker.
    static CACHES: RefCell<Vec<Cache>> = const { RefCell::new(Vec::new()) };
}

fn with_cache<T>(engine: &Engine, work: impl FnOnce(&mut Cache) -> T) -> Option<T> {
    let found = CACHES.try_with(|caches| {
        caches.borrow_mut().iter_mut().find(|cache| ptr::eq(&*cache.engine, engine)).map(work)
    });
    found.ok().flatten()
}

/// Gives the job back, with the host that this thread is, if only the supervisor can route it.
pub(super) fn send_by_cached_route(engine: &Engine, job: Job) -> Result<(), (Job, Option<HostId>)> {
    match with_cache(engine, |cache| (cache.host, cache.routes.get(&job.parent).cloned())) {
        Some((host, Some(route))) => route.send(job).map_err(|job| (job, Some(host))),
        Some((host, None)) => Err((job, Some(host))),
        None => Err((job, None)),
    }
}

/// Makes this thread a host if it is an HTTP worker.
///
/// Only its name tells that a thread has a `LocalSet` and does nothing but drive it. Were actix to
/// rename its threads, parents would run on the supervisor's: slower, and still right.
pub(crate) fn attach_worker(engine: &Arc<Engine>) {
    let is_worker =
        |name: &str| name.starts_with("actix-server worker") || name.starts_with("actix-rt|");
    if !thread::current().name().is_some_and(is_worker) || with_cache(engine, |_| ()).is_some() {
        return;
    }
    let (host, inbox) = Host::new();
    let cache = Cache { engine: engine.clone(), host: host.id, routes: HashMap::default() };
    CACHES.with_borrow_mut(|caches| caches.push(cache));
    engine.supervisor.do_send(Register(host));
    let attachment = Attachment(engine.clone());
    tokio::task::spawn_local(async move { obey(Some(&attachment), inbox).await });
}

/// Removes a worker's cache when its host stops.
pub(super) struct Attachment(Arc<Engine>);

impl Drop for Attachment {
    fn drop(&mut self) {
        let _ = CACHES.try_with(|caches| {
            caches.borrow_mut().retain(|cache| !Arc::ptr_eq(&cache.engine, &self.0));
        });
    }
}

/// Runs until the supervisor stops. A dedicated thread makes no calls, so it has no `attachment`.
pub(super) async fn obey(
    attachment: Option<&Attachment>,
    mut inbox: mpsc::UnboundedReceiver<Order>,
) {
    while let Some(order) = inbox.recv().await {
        match (order, attachment) {
            (Order::Start(launch), _) => launch.start(),
            (Order::Learn(parent, route), Some(Attachment(engine))) => {
                with_cache(engine, |Cache { routes, .. }| {
                    if routes.len() < MAX_CACHED_ROUTES {
                        routes.insert(parent, route);
                    }
                });
            }
            (Order::Forget(parent), Some(Attachment(engine))) => {
                with_cache(engine, |Cache { routes, .. }| {
                    routes.remove(&parent);
                    if routes.len() < routes.capacity() / 8 {
                        routes.shrink_to(2 * routes.len());
                    }
                });
            }
            (_, None) => {}
        }
    }
}
