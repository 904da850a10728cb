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
    pool::Pool,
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
    /// Changes no live record, so it may run any number of times.
    Repeatable,
    /// Changes a record, but never twice.
    Idempotent,
    /// Must not run twice.
    Once,
}

pub(super) struct CommandReply {
    /// Never an error, except for `WRONGTYPE` from a repeatable command.
    pub(super) value: Value,
    /// An earlier copy of the command may have run too.
    pub(super) repeated: bool,
}

pub(super) struct Router {
    pub(super) pool: Pool,
    pub(super) topology: Topology,
}

/// A command, and what its attempts so far have shown.
struct PendingCommand<'a> {
    command: Cow<'a, Cmd>,
    effect: Effect,
    server: Arc<Endpoint>,
    asking: bool,
    may_have_run: bool,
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
        Ok(self.call(bucket, command, Effect::Repeatable).await?.value)
    }

    pub(super) async fn call(
        &self,
        bucket: Bucket,
        command: &Cmd,
        effect: Effect,
    ) -> Result<CommandReply, StoreError> {
        let mut pending = PendingCommand {
            command: Cow::Borrowed(command),
            effect,
            server: self.topology.server(bucket),
            asking: false,
            may_have_run: false,
        };
        let mut give_up_at = None;
        let mut tries = 0_u32;
        loop {
            let (cause, reroute) = match self.attempt(&mut pending).await {
                Ok(value) => {
                    let repeated = pending.may_have_run;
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
        let connection = self.pool.connection(&pending.server).map_err(AttemptError::Permanent)?;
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
                if error.code() != "WRONGTYPE" || pending.effect != Effect::Repeatable =>
            {
                Err(self.classify(pending, &connection, &error))
            }
            Ok(value) => Ok(value),
            Err(SendError::NotSent(cause)) => Err(AttemptError::Transient(cause)),
            Err(SendError::MaybeSent(cause)) => {
                pending.may_have_run = true;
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
        if stopped_halfway(&cause) {
            pending.may_have_run = true;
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
            "READONLY" | "MASTERDOWN" => {
                connection.retire();
                AttemptError::Transient(cause)
            }
            "LOADING" | "TRYAGAIN" | "CLUSTERDOWN" | "BUSY" | "NOREPLICAS" => {
                AttemptError::Transient(cause)
            }
            _ => AttemptError::Permanent(cause),
        }
    }
}

impl PendingCommand<'_> {
    fn error(&self, cause: &str) -> StoreError {
        let text = format!("Redis at {}: {cause}", self.server.address);
        if self.may_have_run && self.effect != Effect::Repeatable {
            StoreError::outcome_unknown(text)
        } else {
            StoreError::failed(text)
        }
    }
}

/// Redis names the script in an error that stopped it halfway, and undoes nothing.
pub(super) fn stopped_halfway(error: &str) -> bool {
    error.contains(" script: ")
}

/// Reads `MOVED slot host:port`, where the host may be empty or a bare IPv6 address.
fn redirect_target(error: &str) -> Option<(&str, u16)> {
    let (host, port) = error.split(' ').nth(2)?.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']), port.parse().ok()?))
}
