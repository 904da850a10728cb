//! Gives each thread its own connections to each server, so that a command wakes no other thread.

use std::{
    cell::RefCell,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    runtime::{self, Handle},
    sync::watch,
};

use super::{connection::Connection, endpoint::Endpoint, health::HealthCheck};

/// A runtime that nobody drives any more cannot close its connections.
const CLOSE_WAIT: Duration = Duration::from_millis(500);

thread_local! {
    /// A socket belongs to its connection's task, so an entry that is left behind holds only a few bytes.
    static CONNECTIONS: RefCell<Vec<PoolEntry>> = const { RefCell::new(Vec::new()) };
}

/// Reads and writes use separate connections. Redis answers each connection in order, so a write
/// that it holds back, as under `CLIENT PAUSE`, would hold up the reads behind it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lane {
    Read,
    Write,
}

struct PoolEntry {
    pool: u64,
    lane: Lane,
    runtime: runtime::Id,
    endpoint: Arc<Endpoint>,
    connection: Arc<Connection>,
}

#[derive(Clone)]
pub(super) struct Pool {
    id: u64,
    pub(super) health_check: HealthCheck,
    closing: watch::Sender<bool>,
}

impl Pool {
    pub(super) fn new(health_check: HealthCheck) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self { id: NEXT_ID.fetch_add(1, Relaxed), health_check, closing: watch::Sender::new(false) }
    }

    /// This thread's connection to `endpoint`, made anew if the last one is gone.
    pub(super) fn connection(
        &self,
        endpoint: &Arc<Endpoint>,
        lane: Lane,
    ) -> Result<Arc<Connection>, String> {
        let runtime = Handle::try_current().map_err(|error| error.to_string())?.id();
        CONNECTIONS.with_borrow_mut(|connections| {
            let found = connections.iter().find(|entry| {
                (entry.pool, entry.runtime, entry.lane) == (self.id, runtime, lane)
                    && entry.endpoint.address == endpoint.address
                    && !entry.connection.is_retired()
            });
            if let Some(entry) = found {
                return Ok(Arc::clone(&entry.connection));
            }
            if self.is_closed() {
                return Err("the store is closed".into());
            }
            connections.retain(|entry| !entry.connection.is_retired());
            let connection = Connection::spawn(
                Arc::clone(endpoint),
                self.health_check.clone(),
                self.closing.subscribe(),
            );
            connections.push(PoolEntry {
                pool: self.id,
                lane,
                runtime,
                endpoint: Arc::clone(endpoint),
                connection: Arc::clone(&connection),
            });
            Ok(connection)
        })
    }

    pub(super) fn is_closed(&self) -> bool {
        *self.closing.borrow()
    }

    /// Lets the commands under way finish and closes the connections of all threads.
    pub(super) async fn close(&self) {
        self.closing.send_replace(true);
        let _ = tokio::time::timeout(CLOSE_WAIT, self.closing.closed()).await;
    }
}
