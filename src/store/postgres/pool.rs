//! A thread that owns the connections, and sends the queries that wait together as one statement.
//!
//! No connection belongs to a caller's runtime, so none dies with a worker. Reads and writes have a
//! queue and connections each, so that no read waits for a disk or a standby. A connection runs one
//! statement at a time, and a query waits only while all connections of its queue are busy.

use std::{collections::VecDeque, iter, thread, time::Duration};

use futures_util::{
    StreamExt,
    future::{join, join_all},
    stream::FuturesUnordered,
};
use tokio::{
    runtime,
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep, timeout},
};
use tokio_postgres::Row;

use super::{
    connection::Connection,
    connector::Connector,
    failure::Failure,
    layout::Layout,
    query::{Kind, Query},
};

/// Callers beyond this many wait for room, until their store timeout.
const QUEUE: usize = 1024;
const BATCH_QUERIES: usize = 128;
/// A batch takes no further commit once it holds this much.
const BATCH_BYTES: usize = 1 << 20;
/// How long a statement may run after its last caller has left, before its connection counts as hung.
const ABANDON_AFTER: Duration = Duration::from_millis(500);
/// It is under the default store timeout, so that the log gets the cause and not just a timeout.
const RECONNECT_FOR: Duration = Duration::from_secs(1);
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
const SET_UP_TIMEOUT: Duration = Duration::from_secs(30);

type Answer = Result<Vec<Row>, Failure>;

struct QueuedQuery {
    query: Query,
    kind: Kind,
    reply: oneshot::Sender<Answer>,
}

/// Dropping it ends the thread.
pub(super) struct Pool {
    reads: mpsc::Sender<QueuedQuery>,
    writes: mpsc::Sender<QueuedQuery>,
    closing: watch::Sender<()>,
}

impl Pool {
    /// Returns once the tables are ready. `size` is at least 2.
    pub(super) async fn open(database: Database, size: usize) -> Result<Self, String> {
        let ((reads, read_jobs), (writes, write_jobs)) =
            (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
        let ((closing, closed), (report, opened)) = (watch::channel(()), oneshot::channel());
        let run = move || {
            let runtime = match runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime,
                Err(error) => return drop(report.send(Err(error.to_string()))),
            };
            runtime.block_on(async {
                let first = match database.set_up().await {
                    Ok(connection) => connection,
                    Err(fault) => return drop(report.send(Err(fault))),
                };
                let _ = report.send(Ok(()));
                let reading =
                    database.serve(read_jobs, size - size / 2, vec![first], closed.clone());
                join(reading, database.serve(write_jobs, size / 2, Vec::new(), closed.clone()))
                    .await;
            });
            // A look-up of a host name cannot be interrupted.
            runtime.shutdown_background();
        };
        let spawned = thread::Builder::new().name("subsession-postgres".into()).spawn(run);
        spawned.map_err(|error| format!("the thread for PostgreSQL did not start: {error}"))?;
        opened.await.map_err(|_| "the thread for PostgreSQL stopped")??;
        Ok(Self { reads, writes, closing })
    }

    /// Sends `query` once, and returns its rows. It waits a moment for a server that is restarting.
    pub(super) async fn send(&self, query: Query) -> Answer {
        let give_up_at = Instant::now() + RECONNECT_FOR;
        loop {
            match self.try_send(query.clone()).await {
                Err(Failure::Unreachable(_)) if Instant::now() < give_up_at => {
                    sleep(RECONNECT_PAUSE).await;
                }
                Err(Failure::Unreachable(cause)) => return Err(Failure::Refused(cause)),
                answer => return answer,
            }
        }
    }

    async fn try_send(&self, query: Query) -> Answer {
        let (kind, (reply, answer)) = (query.kind(), oneshot::channel());
        let queue = if kind.writes() { &self.writes } else { &self.reads };
        let queued = queue.send(QueuedQuery { query, kind, reply }).await;
        queued.map_err(|_| Failure::Refused("the store is closed".into()))?;
        answer.await.unwrap_or_else(|_| Err(Failure::Lost("its thread stopped".into())))
    }

    /// Finishes what is queued, and closes the connections.
    pub(super) async fn close(&self) {
        self.closing.send_replace(());
        self.closing.closed().await;
    }
}

/// What the thread works with.
pub(super) struct Database {
    pub(super) connector: Connector,
    pub(super) layout: Layout,
}

impl Database {
    async fn set_up(&self) -> Result<Connection, String> {
        let mut connection =
            self.connector.connect().await.map_err(|failure| failure.to_string())?;
        let checks = async {
            self.layout.install(&connection.client).await?;
            // Empty batches find a missing right or column now, and not at the first logout.
            for kind in [Kind::Create, Kind::Remove, Kind::Delete] {
                let tried = connection.execute(&self.layout, kind, &[]).await;
                tried.map_err(|failure| format!("the tables are unusable: {failure}"))?;
            }
            warn_of_lost_writes(&connection).await;
            Ok(())
        };
        let late = |_| Err(format!("PostgreSQL did not ready the tables in {SET_UP_TIMEOUT:?}"));
        match timeout(SET_UP_TIMEOUT, checks).await.unwrap_or_else(late) {
            Ok(()) => Ok(connection),
            Err(fault) => {
                connection.close().await;
                Err(fault)
            }
        }
    }

    /// Serves one queue with at most `size` connections, until it is closed and empty.
    async fn serve(
        &self,
        mut queue: mpsc::Receiver<QueuedQuery>,
        size: usize,
        mut idle: Vec<Connection>,
        mut closing: watch::Receiver<()>,
    ) {
        let (mut waiting, mut running) = (VecDeque::new(), FuturesUnordered::new());
        loop {
            while running.len() < size {
                let room = QUEUE.saturating_sub(waiting.len());
                waiting.extend(iter::from_fn(|| queue.try_recv().ok()).take(room));
                let batch = take_batch(&mut waiting);
                if batch.is_empty() {
                    break;
                }
                idle.retain(|connection| !connection.client.is_closed());
                running.push(self.answer(batch, idle.pop()));
            }
            tokio::select! {
                biased;
                Some(connection) = running.next() => match connection {
                    Some(connection) => idle.push(connection),
                    // What broke one connection has probably broken the others, unnoticed.
                    None => idle.clear(),
                },
                _ = closing.changed(), if !queue.is_closed() => queue.close(),
                Some(queued) = queue.recv(), if running.len() < size => waiting.push_back(queued),
                else => break,
            }
        }
        join_all(idle.into_iter().map(Connection::close)).await;
    }

    /// Returns the connection if it is fit for another statement.
    async fn answer(
        &self,
        batch: Vec<QueuedQuery>,
        idle: Option<Connection>,
    ) -> Option<Connection> {
        let kind = batch.first()?.kind;
        let (queries, mut replies): (Vec<_>, Vec<_>) =
            batch.into_iter().map(|queued| (queued.query, queued.reply)).unzip();
        let connection = match idle {
            Some(connection) => Ok(connection),
            None => Box::pin(self.connector.connect()).await,
        };
        let mut connection = match connection {
            Ok(connection) if replies.iter().all(oneshot::Sender::is_closed) => {
                return Some(connection);
            }
            Ok(connection) => connection,
            Err(failure) => {
                distribute(Err(failure), replies);
                return None;
            }
        };
        let abandoned = async {
            for reply in &mut replies {
                reply.closed().await;
            }
            sleep(ABANDON_AFTER).await;
        };
        let answer = tokio::select! {
            biased;
            answer = connection.execute(&self.layout, kind, &queries) => Some(answer),
            () = abandoned => None,
        };
        let Some(answer) = answer else {
            tokio::spawn(connection.abandon());
            return None;
        };
        let is_fit = matches!(answer, Ok(_) | Err(Failure::Refused(_)));
        distribute(answer, replies);
        is_fit.then_some(connection)
    }
}

/// Takes the oldest query that has a caller, and those that can share its statement.
fn take_batch(waiting: &mut VecDeque<QueuedQuery>) -> Vec<QueuedQuery> {
    let (mut batch, mut changed, mut bytes) = (Vec::<QueuedQuery>::new(), Vec::new(), 0);
    for _ in 0..waiting.len() {
        let Some(queued) = waiting.pop_front().filter(|queued| !queued.reply.is_closed()) else {
            continue;
        };
        let change = queued.query.change();
        let fits = batch.first().is_none_or(|first| {
            (first.kind == queued.kind && queued.kind.is_batched())
                && (batch.len() < BATCH_QUERIES && bytes < BATCH_BYTES)
                // A statement may change a row only once.
                && change.is_none_or(|(id, _)| !changed.contains(&id))
        });
        if !fits {
            waiting.push_back(queued);
            continue;
        }
        if let Some((id, size)) = change {
            changed.push(id);
            bytes += size;
        }
        batch.push(queued);
    }
    batch
}

/// Gives each caller the rows that start with its place, or the failure.
fn distribute(answer: Answer, replies: Vec<oneshot::Sender<Answer>>) {
    let shares = answer.and_then(|rows| {
        let mut shares: Vec<Vec<Row>> = replies.iter().map(|_| Vec::new()).collect();
        for row in rows {
            let index =
                usize::try_from(row.try_get::<_, i64>(0)?).ok().and_then(|n| n.checked_sub(1));
            let share = index.and_then(|index| shares.get_mut(index));
            share.ok_or_else(|| Failure::Lost("a row answers no query".into()))?.push(row);
        }
        Ok(shares)
    });
    match shares {
        Ok(shares) => {
            iter::zip(replies, shares).for_each(|(reply, rows)| drop(reply.send(Ok(rows))))
        }
        Err(failure) => {
            replies.into_iter().for_each(|reply| drop(reply.send(Err(failure.clone()))))
        }
    }
}

async fn warn_of_lost_writes(connection: &Connection) {
    let query = "SELECT name FROM unnest(ARRAY['fsync', 'synchronous_commit']) name \
                 WHERE current_setting(name) = 'off'";
    for row in connection.client.query_typed(query, &[]).await.unwrap_or_default() {
        let setting = row.try_get::<_, &str>(0).unwrap_or_default();
        tracing::warn!("PostgreSQL has {setting} off: a crash can undo writes and logouts");
    }
}
