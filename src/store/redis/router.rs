//! Sends a command to the server that holds its bucket, following redirects and retrying.
//!
//! The redis crate's cluster and Sentinel clients repeat commands without telling the caller. A
//! commit must know whether it may have been sent twice, so this works on plain connections. A
//! command with [`Effect::Once`] is never sent again once it may have reached a server.

use std::{borrow::Cow, sync::Arc, time::Duration};

use redis::{Cmd, ServerError, Value};
use tokio::time::{Instant, sleep};

use super::{
    connection::{Connection, SendError, describe},
    endpoint::Endpoint,
    layout::Bucket,
    pool::{Lane, Pool},
    script::Script,
    topology::Topology,
};
use crate::store::StoreError;

/// How long a call keeps trying after its first failure. It is under the default store timeout, so
/// that the log gets the cause and not just a timeout.
const RETRY_FOR: Duration = Duration::from_secs(1);
/// A redirect, a lost script or a stale connection is mended by asking again at once.
const TRIES_WITHOUT_PAUSE: u32 = 3;
const PAUSE_STEP: Duration = Duration::from_millis(20);

/// What a command does, which decides whether it is repeated when its reply is lost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    /// Changes nothing.
    Read,
    /// Changes no live record, so it may run any number of times.
    Repeatable,
    /// Changes a record, but never twice.
    Idempotent,
    /// Must not run twice.
    Once,
}

pub(super) struct CommandReply {
    /// Never an error, except for `WRONGTYPE` from a read.
    pub(super) value: Value,
    /// An earlier copy of the command may have run too.
    pub(super) repeated: bool,
}

/// A command that failed for good.
pub(super) struct CommandError {
    pub(super) progress: Progress,
    message: String,
}

/// How far a failed command got in changing a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    NotRun,
    /// It ran wholly or not at all.
    Unknown,
    /// An error stopped the script halfway, and Redis undoes nothing.
    Halfway,
}

impl From<CommandError> for StoreError {
    fn from(error: CommandError) -> Self {
        match error.progress {
            Progress::NotRun => Self::failed(error.message),
            Progress::Unknown | Progress::Halfway => Self::outcome_unknown(error.message),
        }
    }
}

pub(super) struct Router {
    pub(super) pool: Pool,
    pub(super) topology: Topology,
}

/// A command, and what its attempts so far have shown.
struct PendingCommand<'a> {
    command: Cow<'a, Cmd>,
    effect: Effect,
    is_optional: bool,
    server: Arc<Endpoint>,
    asking: bool,
    progress: Progress,
}

enum AttemptError {
    /// Try again at the server that the call now names.
    Redirected(String),
    /// Try again wherever the bucket is by then.
    Transient(String),
    Permanent(String),
}

impl Router {
    pub(super) async fn read(&self, bucket: Bucket, command: &Cmd) -> Result<Value, StoreError> {
        Ok(self.call(bucket, command, Effect::Read, false).await?.value)
    }

    /// An optional command is not sent again to a server that refuses writes.
    pub(super) async fn call(
        &self,
        bucket: Bucket,
        command: &Cmd,
        effect: Effect,
        is_optional: bool,
    ) -> Result<CommandReply, CommandError> {
        let mut pending = PendingCommand {
            command: Cow::Borrowed(command),
            effect,
            is_optional,
            server: self.topology.server(bucket),
            asking: false,
            progress: Progress::NotRun,
        };
        let mut give_up_at = None;
        let mut tries = 0_u32;
        loop {
            let (cause, reroute) = match self.attempt(&mut pending).await {
                Ok(value) => {
                    let repeated = pending.progress != Progress::NotRun;
                    return Ok(CommandReply { value, repeated });
                }
                Err(AttemptError::Redirected(cause)) => (cause, false),
                Err(AttemptError::Transient(cause)) => (cause, true),
                Err(AttemptError::Permanent(cause)) => return Err(pending.error(&cause)),
            };
            let now = Instant::now();
            if now >= *give_up_at.get_or_insert(now + RETRY_FOR) {
                return Err(pending.error(&cause));
            }
            tries += 1;
            if tries > TRIES_WITHOUT_PAUSE {
                Box::pin(sleep(PAUSE_STEP * (tries - TRIES_WITHOUT_PAUSE))).await;
            }
            if reroute {
                self.topology.request_refresh();
                pending.server = self.topology.server(bucket);
                pending.asking = false;
            }
        }
    }

    async fn attempt(&self, pending: &mut PendingCommand<'_>) -> Result<Value, AttemptError> {
        let lane = if pending.effect == Effect::Read { Lane::Read } else { Lane::Write };
        let connection =
            self.pool.connection(&pending.server, lane).map_err(AttemptError::Permanent)?;
        // While writes are paused, Redis holds back a hash that it does not know: it might write.
        if lane == Lane::Read
            && Script::number_in(&pending.command)
                .is_some_and(|script| connection.is_first_use_of(script))
            && let Some(eval) = Script::to_eval(&pending.command)
        {
            pending.command = Cow::Owned(eval);
        }
        // Rare paths are boxed to keep the usual future small.
        let sent = async {
            if connection.is_unchecked() {
                Box::pin(connection.verify()).await?;
            }
            if pending.asking {
                Box::pin(connection.send_asking(&pending.command)).await
            } else {
                connection.send(&pending.command).await
            }
        };
        match sent.await {
            Ok(Value::ServerError(error))
                if error.code() != "WRONGTYPE" || pending.effect != Effect::Read =>
            {
                Err(self.classify(pending, &connection, &error))
            }
            Ok(value) => Ok(value),
            Err(SendError::NotSent(cause)) => Err(AttemptError::Transient(cause)),
            Err(SendError::MaybeSent(cause)) => {
                pending.progress = Progress::Unknown;
                Err(match pending.effect {
                    Effect::Once => AttemptError::Permanent(cause),
                    _ => AttemptError::Transient(cause),
                })
            }
        }
    }

    fn classify(
        &self,
        pending: &mut PendingCommand<'_>,
        connection: &Connection,
        error: &ServerError,
    ) -> AttemptError {
        let cause = describe(error);
        // Redis names the script only in an error that was raised while it ran.
        if cause.contains(" script: ") {
            pending.progress = Progress::Halfway;
            return AttemptError::Permanent(cause);
        }
        match error.code() {
            "NOSCRIPT" => match Script::to_eval(&pending.command) {
                Some(eval) => {
                    pending.command = Cow::Owned(eval);
                    AttemptError::Redirected(cause)
                }
                None => AttemptError::Permanent(cause),
            },
            code @ ("MOVED" | "ASK") => {
                let Some((host, port)) = redirect_target(&cause) else {
                    return AttemptError::Transient(cause);
                };
                pending.server = Arc::new(pending.server.peer(host, port));
                pending.asking = code == "ASK";
                if !pending.asking {
                    self.topology.request_refresh();
                }
                AttemptError::Redirected(cause)
            }
            // A new connection looks the host name up again, which may lead to the new primary.
            // It also logs in again, with the current credentials.
            "READONLY" | "MASTERDOWN" | "NOAUTH" => {
                connection.retire();
                AttemptError::Transient(cause)
            }
            "NOREPLICAS" if pending.is_optional => AttemptError::Permanent(cause),
            "LOADING" | "TRYAGAIN" | "CLUSTERDOWN" | "BUSY" | "NOREPLICAS" => {
                AttemptError::Transient(cause)
            }
            _ => AttemptError::Permanent(cause),
        }
    }
}

impl PendingCommand<'_> {
    fn error(&self, cause: &str) -> CommandError {
        let progress = match self.effect {
            Effect::Read | Effect::Repeatable => Progress::NotRun,
            Effect::Idempotent | Effect::Once => self.progress,
        };
        CommandError { progress, message: format!("Redis at {}: {cause}", self.server.address) }
    }
}

/// Reads `MOVED slot host:port`, where the host may be empty or a bare IPv6 address.
fn redirect_target(error: &str) -> Option<(&str, u16)> {
    let (host, port) = error.split(' ').nth(2)?.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']), port.parse().ok()?))
}
