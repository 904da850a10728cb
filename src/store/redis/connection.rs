//! One multiplexed connection, and the task that opens it, checks it and closes it.
//!
//! A connection never reconnects. Once it is retired it stays so, and the pool makes another. A
//! server that has become a replica retires its connections, since it would serve stale reads.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU8, Ordering::Relaxed},
    },
    time::Duration,
};

use redis::{
    AsyncConnectionConfig, Cmd, RedisConnectionInfo, RedisResult, ServerError, Value,
    aio::{ConnectionLike, MultiplexedConnection},
};
use tokio::{
    sync::{SetOnce, watch},
    time::sleep,
};

use super::{
    endpoint::Endpoint,
    health::{HealthCheck, ServerMode, Unfit},
};

/// How often a connection in use is checked.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// A connection is closed after this many checks without use, before a firewall forgets it.
const IDLE_CHECKS: u32 = 60;
/// How long a server may take to accept a connection or to answer a check.
const SERVER_TIMEOUT: Duration = Duration::from_secs(2);
/// Commands that may wait for the socket. Further callers wait in their own futures.
const QUEUE: usize = 1024;

/// Why a command got no reply.
pub(super) enum SendError {
    NotSent(String),
    MaybeSent(String),
}

pub(super) struct Connection {
    socket: SetOnce<Result<(MultiplexedConnection, ServerMode), String>>,
    health_check: HealthCheck,
    /// Set while the first check is under way, and left so if the server rejects it.
    rejected: AtomicBool,
    retired: AtomicBool,
    /// Since the last check, a command was sent.
    used: AtomicBool,
    /// Since the last check, a reply came.
    answered: AtomicBool,
    unchecked: AtomicBool,
    /// A bit for each script whose source has been sent.
    sent_scripts: AtomicU8,
}

impl Connection {
    /// Starts to connect on the current runtime. The connection ends with that runtime, or when
    /// `closing` changes or loses its sender.
    pub(super) fn spawn(
        endpoint: Arc<Endpoint>,
        health_check: HealthCheck,
        closing: watch::Receiver<bool>,
    ) -> Arc<Self> {
        let connection = Arc::new(Self {
            socket: SetOnce::new(),
            health_check,
            rejected: AtomicBool::new(false),
            retired: AtomicBool::new(false),
            used: AtomicBool::new(false),
            answered: AtomicBool::new(false),
            unchecked: AtomicBool::new(false),
            sent_scripts: AtomicU8::new(0),
        });
        let task = ConnectionTask(Arc::clone(&connection));
        tokio::spawn(async move {
            if let Err(cause) = task.run(&endpoint, closing).await {
                tracing::debug!(server = %endpoint.address, cause, "a connection to Redis ended");
                task.end(cause);
            }
        });
        connection
    }

    /// Keeps new commands away. Those under way still get their replies.
    pub(super) fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    pub(super) fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }

    pub(super) async fn mode(&self) -> Result<ServerMode, String> {
        let connected = self.socket.wait().await.as_ref();
        connected.map(|(_, mode)| *mode).map_err(String::clone)
    }

    /// Whether the server let the store log in, and then refused the health check or hung up.
    pub(super) fn failed_first_check(&self) -> bool {
        self.rejected.load(Relaxed)
    }

    /// Answers `true` once for each number below 8.
    pub(super) fn is_first_use_of(&self, script: usize) -> bool {
        self.sent_scripts.fetch_or(1 << script, Relaxed) & (1 << script) == 0
    }

    /// Whether it has gone unused, and so unchecked, for a while.
    pub(super) fn is_unchecked(&self) -> bool {
        self.unchecked.load(Relaxed)
    }

    /// Makes sure that the connection still stands, and that its server has not become a replica.
    pub(super) async fn verify(&self) -> Result<(), SendError> {
        let checked = self.health_check.run(&mut self.socket().await?).await;
        checked
            .map(drop)
            .inspect_err(|_| self.retire())
            .map_err(|unfit| SendError::NotSent(unfit.into()))
    }

    /// An error that the server answers with is a [`Value::ServerError`].
    pub(super) async fn send(&self, command: &Cmd) -> Result<Value, SendError> {
        let reply = self.socket().await?.send_packed_command(command).await;
        self.check_reply(reply)
    }

    /// Sends `command` to a cluster node that is still importing its slot.
    pub(super) async fn send_asking(&self, command: &Cmd) -> Result<Value, SendError> {
        let mut pair = redis::pipe();
        pair.cmd("ASKING").add_command(command.clone());
        let replies = self.socket().await?.req_packed_commands(&pair, 1, 1).await;
        self.check_reply(replies.map(|mut replies| replies.pop().unwrap_or(Value::Nil)))
    }

    async fn socket(&self) -> Result<MultiplexedConnection, SendError> {
        self.used.store(true, Relaxed);
        let connected = match self.socket.get() {
            Some(connected) => connected,
            None => self.socket.wait().await,
        };
        match connected {
            Ok((socket, _)) => Ok(socket.clone()),
            Err(cause) => Err(SendError::NotSent(cause.clone())),
        }
    }

    fn check_reply(&self, reply: RedisResult<Value>) -> Result<Value, SendError> {
        self.unchecked.store(false, Relaxed);
        self.answered.store(true, Relaxed);
        reply.map_err(|error| {
            self.retire();
            SendError::MaybeSent(format!("the connection was lost: {error}"))
        })
    }
}

/// Retires its connection however the task ends, also when the runtime drops it.
struct ConnectionTask(Arc<Connection>);

impl ConnectionTask {
    async fn run(&self, endpoint: &Endpoint, closing: watch::Receiver<bool>) -> Result<(), String> {
        let settings = endpoint.auth.current().await?;
        let connected = with_timeout(connect(endpoint, &settings)).await;
        let (mut socket, driver) = connected.map_err(|cause| match endpoint.uses_tls() {
            true if cause.starts_with(NO_ANSWER) => format!("{cause} (does this port speak TLS?)"),
            _ => cause,
        })?;
        let keep_fresh = endpoint.auth.keep_fresh(socket.clone(), &settings);
        let supervise = async {
            self.0.rejected.store(true, Relaxed);
            let checked =
                with_timeout(async { Ok(self.0.health_check.run(&mut socket).await) }).await;
            self.0.rejected.store(matches!(checked, Ok(Err(Unfit::Rejected(_)))), Relaxed);
            let mode = checked??;
            let _ = self.0.socket.set(Ok((socket.clone(), mode)));
            self.watch(&mut socket, mode, closing.clone()).await
        };
        tokio::select! {
            biased;
            result = supervise => result,
            never = keep_fresh => match never {},
            () = driver => Err(
                "the server closed the connection (does it expect TLS or a client certificate?)".into()
            ),
        }
    }

    /// Returns when the connection should end. Dropping one that hangs frees all that waits on it.
    async fn watch(
        &self,
        socket: &mut MultiplexedConnection,
        mode: ServerMode,
        mut closing: watch::Receiver<bool>,
    ) -> Result<(), String> {
        let connection = &self.0;
        let mut idle_checks = 0;
        while !connection.is_retired() && idle_checks < IDLE_CHECKS {
            tokio::select! {
                () = sleep(CHECK_EVERY) => {}
                _ = closing.wait_for(|closing| *closing) => break,
            }
            if connection.used.swap(false, Relaxed) {
                idle_checks = 0;
                // A cluster's node redirects once it is demoted, so any reply will do as its check.
                if !(connection.answered.swap(false, Relaxed) && mode == ServerMode::Cluster) {
                    self.check(socket).await?;
                }
            } else {
                idle_checks += 1;
                connection.unchecked.store(true, Relaxed);
            }
        }
        connection.retire();
        // Replies come in order, so after this one no command is left without its own.
        self.check(socket).await
    }

    async fn check(&self, socket: &mut MultiplexedConnection) -> Result<(), String> {
        with_timeout(async { Ok(self.0.health_check.run(socket).await.map(drop)?) }).await
    }

    fn end(&self, cause: String) {
        self.0.retire();
        let _ = self.0.socket.set(Err(cause));
    }
}

impl Drop for ConnectionTask {
    fn drop(&mut self) {
        self.end("the runtime that made the connection has stopped".into());
    }
}

async fn connect(
    endpoint: &Endpoint,
    settings: &RedisConnectionInfo,
) -> Result<(MultiplexedConnection, impl Future<Output = ()>), String> {
    let stream = endpoint.dial().await.map_err(|error| format!("cannot connect: {error}"))?;
    let config =
        AsyncConnectionConfig::new().set_response_timeout(None).set_pipeline_buffer_size(QUEUE);
    MultiplexedConnection::new_with_config(settings, stream, config).await.map_err(|error| {
        let may_expect_tls = error.is_io_error() && !endpoint.uses_tls();
        let hint = if may_expect_tls { " (does it expect TLS, with rediss://?)" } else { "" };
        format!("cannot log in: {error}{hint}")
    })
}

const NO_ANSWER: &str = "no answer";

/// Counts the wait in steps, so that a handler that blocks this thread is not blamed on the server.
async fn with_timeout<T>(work: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    const STEPS: u32 = 4;
    let mut work = pin!(work);
    for _ in 0..STEPS {
        if let Ok(result) = tokio::time::timeout(SERVER_TIMEOUT / STEPS, &mut work).await {
            return result;
        }
    }
    Err(format!("{NO_ANSWER} within {SERVER_TIMEOUT:?}"))
}

/// An error as the server worded it.
pub(super) fn describe(error: &ServerError) -> String {
    format!("{} {}", error.code(), error.details().unwrap_or_default())
}
