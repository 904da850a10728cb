//! Brings a command to the server that holds its bucket, through redirects and passing failures.
//!
//! The redis crate's cluster and Sentinel clients repeat commands without telling the caller. A
//! commit must know whether it may have been sent twice, so this works on plain connections.

use std::{borrow::Cow, sync::Arc, time::Duration};

use redis::{Cmd, ServerError, Value};
use tokio::time::{Instant, sleep};

use super::{
    endpoint::Endpoint,
    layout::Bucket,
    link::{Broken, Link, describe},
    pool::Pool,
    script::Script,
    topology::Topology,
};
use crate::store::StoreError;

/// How long a call keeps trying after its first setback. It is under the default store timeout, so
/// that the log gets the cause and not just a timeout.
const KEEP_TRYING: Duration = Duration::from_secs(1);
/// A redirect, a lost script or a stale connection is mended by asking again at once.
const TRIES_WITHOUT_PAUSE: u32 = 3;
const PAUSE_STEP: Duration = Duration::from_millis(20);

/// What a command does, which decides whether it is repeated when its reply is lost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    /// Changes no record.
    Harmless,
    /// Changes a record, but never twice.
    Idempotent,
    /// Must not run twice.
    Once,
}

pub(super) struct Reply {
    /// Never an error, except for `WRONGTYPE` from a harmless command.
    pub(super) value: Value,
    /// An earlier copy of the command may have run too.
    pub(super) repeated: bool,
}

pub(super) struct Client {
    pub(super) pool: Pool,
    pub(super) topology: Topology,
}

/// The state of one call.
struct Call<'a> {
    command: Cow<'a, Cmd>,
    effect: Effect,
    server: Arc<Endpoint>,
    asking: bool,
    may_have_run: bool,
}

enum Setback {
    /// Try again at the server that the call now names.
    Redirected(String),
    /// Try again wherever the bucket is by then.
    Passing(String),
    Final(String),
}

impl Client {
    pub(super) async fn read(&self, bucket: Bucket, command: &Cmd) -> Result<Value, StoreError> {
        Ok(self.call(bucket, command, Effect::Harmless).await?.value)
    }

    pub(super) async fn call(
        &self,
        bucket: Bucket,
        command: &Cmd,
        effect: Effect,
    ) -> Result<Reply, StoreError> {
        let mut call = Call {
            command: Cow::Borrowed(command),
            effect,
            server: self.topology.server(bucket),
            asking: false,
            may_have_run: false,
        };
        let mut give_up_at = None;
        let mut tries = 0_u32;
        loop {
            let (cause, reroute) = match self.attempt(&mut call).await {
                Ok(value) => {
                    let repeated = call.may_have_run;
                    return Ok(Reply { value, repeated });
                }
                Err(Setback::Redirected(cause)) => (cause, false),
                Err(Setback::Passing(cause)) => (cause, true),
                Err(Setback::Final(cause)) => return Err(call.error(&cause)),
            };
            let now = Instant::now();
            if now >= *give_up_at.get_or_insert(now + KEEP_TRYING) {
                return Err(call.error(&cause));
            }
            tries += 1;
            if tries > TRIES_WITHOUT_PAUSE {
                Box::pin(sleep(PAUSE_STEP * (tries - TRIES_WITHOUT_PAUSE))).await;
            }
            if reroute {
                self.topology.doubt();
                call.server = self.topology.server(bucket);
                call.asking = false;
            }
        }
    }

    async fn attempt(&self, call: &mut Call<'_>) -> Result<Value, Setback> {
        let link = self.pool.link(&call.server).map_err(Setback::Final)?;
        // Rare paths are boxed to keep the usual future small.
        let sent = async {
            if link.is_quiet() {
                Box::pin(link.verify()).await?;
            }
            if call.asking {
                Box::pin(link.send_asking(&call.command)).await
            } else {
                link.send(&call.command).await
            }
        };
        match sent.await {
            Ok(Value::ServerError(error))
                if error.code() != "WRONGTYPE" || call.effect != Effect::Harmless =>
            {
                Err(self.refused(call, &link, &error))
            }
            Ok(value) => Ok(value),
            Err(Broken::NotSent(cause)) => Err(Setback::Passing(cause)),
            Err(Broken::MaybeSent(cause)) => {
                call.may_have_run = true;
                Err(match call.effect {
                    Effect::Once => Setback::Final(cause),
                    _ => Setback::Passing(cause),
                })
            }
        }
    }

    fn refused(&self, call: &mut Call<'_>, link: &Link, error: &ServerError) -> Setback {
        let cause = describe(error);
        if stopped_halfway(&cause) {
            call.may_have_run = true;
            return Setback::Final(cause);
        }
        match error.code() {
            "NOSCRIPT" => match Script::spell_out(&call.command) {
                Some(eval) => {
                    call.command = Cow::Owned(eval);
                    Setback::Redirected(cause)
                }
                None => Setback::Final(cause),
            },
            code @ ("MOVED" | "ASK") => {
                let Some((host, port)) = redirect_target(&cause) else {
                    return Setback::Passing(cause);
                };
                call.server = Arc::new(call.server.peer(host, port));
                call.asking = code == "ASK";
                if !call.asking {
                    self.topology.doubt();
                }
                Setback::Redirected(cause)
            }
            // A new connection looks the host name up again, which may lead to the new primary.
            "READONLY" | "MASTERDOWN" => {
                link.retire();
                Setback::Passing(cause)
            }
            "LOADING" | "TRYAGAIN" | "CLUSTERDOWN" | "BUSY" | "NOREPLICAS" => {
                Setback::Passing(cause)
            }
            _ => Setback::Final(cause),
        }
    }
}

impl Call<'_> {
    fn error(&self, cause: &str) -> StoreError {
        let text = format!("Redis at {}: {cause}", self.server.address);
        if self.may_have_run && self.effect != Effect::Harmless {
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
