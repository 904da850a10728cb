//! One multiplexed connection, and the task that makes it, drives it and gives it up.

use std::{
    collections::HashMap,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use redis::{
    AsyncConnectionConfig, Cmd, RedisResult, ServerError, Value,
    aio::{ConnectionLike, MultiplexedConnection},
};
use tokio::{
    sync::{SetOnce, watch},
    time::sleep,
};

use super::endpoint::Endpoint;

/// How often a connection in use is checked.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// A connection is closed after this many checks without use, before a firewall forgets it.
const IDLE_CHECKS: u32 = 60;
/// How long a server may take to accept a connection or to answer a check.
const PATIENCE: Duration = Duration::from_secs(2);
/// Commands that may wait for the socket. Further callers wait in their own futures.
const QUEUE: usize = 1024;

/// What kind of server answered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Standalone,
    Cluster,
    Sentinel,
}

/// Why a command got no reply.
pub(super) enum Broken {
    NotSent(String),
    MaybeSent(String),
}

pub(super) struct Link {
    connection: SetOnce<Result<(MultiplexedConnection, Mode), String>>,
    retired: AtomicBool,
    used: AtomicBool,
    quiet: AtomicBool,
}

impl Link {
    /// Starts to connect on the current runtime. The connection ends with that runtime, or when
    /// `closing` changes or loses its sender.
    pub(super) fn spawn(endpoint: Arc<Endpoint>, closing: watch::Receiver<bool>) -> Arc<Self> {
        let link = Arc::new(Self {
            connection: SetOnce::new(),
            retired: AtomicBool::new(false),
            used: AtomicBool::new(false),
            quiet: AtomicBool::new(false),
        });
        let task = Task(Arc::clone(&link));
        tokio::spawn(async move {
            if let Err(cause) = task.run(&endpoint, closing).await {
                tracing::debug!(server = %endpoint.address, cause, "a connection to Redis ended");
                task.end(cause);
            }
        });
        link
    }

    /// Keeps new commands away. Those under way still get their replies.
    pub(super) fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    pub(super) fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }

    pub(super) async fn mode(&self) -> Result<Mode, String> {
        let connected = self.connection.wait().await.as_ref();
        connected.map(|(_, mode)| *mode).map_err(String::clone)
    }

    /// Whether it has gone unused, and so unchecked, for a while.
    pub(super) fn is_quiet(&self) -> bool {
        self.quiet.load(Relaxed)
    }

    /// Makes sure that the connection still stands, and that its server has not become a replica.
    pub(super) async fn verify(&self) -> Result<(), Broken> {
        let checked = hello(&mut self.connection().await?).await;
        checked.map(drop).inspect_err(|_| self.retire()).map_err(Broken::NotSent)
    }

    /// An error that the server answers with is a [`Value::ServerError`].
    pub(super) async fn send(&self, command: &Cmd) -> Result<Value, Broken> {
        let reply = self.connection().await?.send_packed_command(command).await;
        self.settle(reply)
    }

    /// Sends `command` to a cluster node that is still importing its slot.
    pub(super) async fn send_asking(&self, command: &Cmd) -> Result<Value, Broken> {
        let mut pair = redis::pipe();
        pair.cmd("ASKING").add_command(command.clone());
        let replies = self.connection().await?.req_packed_commands(&pair, 1, 1).await;
        self.settle(replies.map(|mut replies| replies.pop().unwrap_or(Value::Nil)))
    }

    async fn connection(&self) -> Result<MultiplexedConnection, Broken> {
        self.used.store(true, Relaxed);
        let connected = match self.connection.get() {
            Some(connected) => connected,
            None => self.connection.wait().await,
        };
        match connected {
            Ok((connection, _)) => Ok(connection.clone()),
            Err(cause) => Err(Broken::NotSent(cause.clone())),
        }
    }

    fn settle(&self, reply: RedisResult<Value>) -> Result<Value, Broken> {
        self.quiet.store(false, Relaxed);
        reply.map_err(|error| {
            self.retire();
            Broken::MaybeSent(format!("the connection was lost: {error}"))
        })
    }
}

/// Retires its link however the task ends, also when the runtime drops it.
struct Task(Arc<Link>);

impl Task {
    async fn run(&self, endpoint: &Endpoint, closing: watch::Receiver<bool>) -> Result<(), String> {
        let (mut connection, driver) = patiently(connect(endpoint)).await?;
        let supervise = async {
            let mode = patiently(hello(&mut connection)).await?;
            let _ = self.0.connection.set(Ok((connection.clone(), mode)));
            self.watch(&mut connection, closing.clone()).await
        };
        tokio::select! {
            biased;
            result = supervise => result,
            () = driver => Err(
                "the server closed the connection (does it expect TLS or a client certificate?)".into()
            ),
        }
    }

    /// Returns when the connection should end. Dropping one that hangs frees all that waits on it.
    async fn watch(
        &self,
        connection: &mut MultiplexedConnection,
        mut closing: watch::Receiver<bool>,
    ) -> Result<(), String> {
        let link = &self.0;
        let mut idle_checks = 0;
        while !link.is_retired() && idle_checks < IDLE_CHECKS {
            tokio::select! {
                () = sleep(CHECK_EVERY) => {}
                _ = closing.wait_for(|closing| *closing) => break,
            }
            if link.used.swap(false, Relaxed) {
                idle_checks = 0;
                patiently(hello(connection)).await?;
            } else {
                idle_checks += 1;
                link.quiet.store(true, Relaxed);
            }
        }
        link.retire();
        // Replies come in order, so after this one no command is left without its own.
        patiently(hello(connection)).await.map(drop)
    }

    fn end(&self, cause: String) {
        self.0.retire();
        let _ = self.0.connection.set(Err(cause));
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.end("the runtime that made the connection has stopped".into());
    }
}

async fn connect(
    endpoint: &Endpoint,
) -> Result<(MultiplexedConnection, impl Future<Output = ()>), String> {
    let stream = endpoint.dial().await.map_err(|error| format!("cannot connect: {error}"))?;
    let config =
        AsyncConnectionConfig::new().set_response_timeout(None).set_pipeline_buffer_size(QUEUE);
    let (connection, driver) =
        MultiplexedConnection::new_with_config(&endpoint.login, stream, config)
            .await
            .map_err(|error| format!("cannot log in: {error}"))?;
    Ok((connection, driver))
}

/// Asks the server what it is, which needs no permission, and refuses one that is unfit.
async fn hello(connection: &mut MultiplexedConnection) -> Result<Mode, String> {
    let facts: HashMap<String, Value> = redis::cmd("HELLO")
        .query_async(connection)
        .await
        .map_err(|error| match error.code() {
            Some("NOAUTH") => "it requires a password".to_owned(),
            _ if error.is_io_error() => format!(
                "the connection was lost (does the server expect TLS or a client certificate?): {error}"
            ),
            _ => format!("it does not answer like Redis 7 or Valkey: {error}"),
        })?;
    let fact = |name: &str| match facts.get(name) {
        Some(Value::BulkString(text)) => str::from_utf8(text).unwrap_or_default(),
        _ => "",
    };
    match (fact("mode"), fact("role")) {
        ("sentinel", _) => Ok(Mode::Sentinel),
        _ if fact("version").starts_with("6.") => Err("it is older than Redis 7".into()),
        // A replica in a cluster redirects by itself; any other would serve stale reads.
        ("cluster", _) => Ok(Mode::Cluster),
        (_, "replica") => Err("it is a replica, not the primary".into()),
        _ => Ok(Mode::Standalone),
    }
}

/// Counts the wait in steps, so that a handler that blocks this thread is not blamed on the server.
async fn patiently<T>(work: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    const STEPS: u32 = 4;
    let mut work = pin!(work);
    for _ in 0..STEPS {
        if let Ok(result) = tokio::time::timeout(PATIENCE / STEPS, &mut work).await {
            return result;
        }
    }
    Err(format!("no answer within {PATIENCE:?}"))
}

/// An error as the server worded it.
pub(super) fn describe(error: &ServerError) -> String {
    format!("{} {}", error.code(), error.details().unwrap_or_default())
}
