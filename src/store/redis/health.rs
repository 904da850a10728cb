//! Asks a server what it is, when a connection opens and while it is in use.
//!
//! A server that is unfit to hold sessions is an error: one that is too old, or a replica.

use std::{collections::HashMap, sync::Arc};

use redis::{Cmd, RedisError, Value, aio::MultiplexedConnection};

/// What kind of server answered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ServerMode {
    Standalone,
    Cluster,
    Sentinel,
}

/// How to ask. It is chosen once, when the store opens.
#[derive(Clone)]
pub(super) enum HealthCheck {
    /// `HELLO`, which needs no permission.
    Hello,
    /// `is_replica.lua`, for a proxy that lacks `HELLO`. Whatever is behind it counts as one server.
    Script(Arc<Cmd>),
}

/// Why a server cannot be used.
pub(super) enum Unfit {
    TooOld,
    Replica,
    NeedsPassword,
    /// It refused the check, or hung up.
    Rejected(RedisError),
}

impl From<Unfit> for String {
    fn from(unfit: Unfit) -> Self {
        match unfit {
            Unfit::TooOld => "it is older than Redis 7".into(),
            Unfit::Replica => "it is a replica, not the primary".into(),
            Unfit::NeedsPassword => "it requires a password, as in `redis://:password@host`".into(),
            Unfit::Rejected(error) if error.is_io_error() => format!(
                "the connection was lost (does the server expect TLS or a client certificate?): {error}"
            ),
            Unfit::Rejected(error) => format!("it does not answer like Redis 7 or Valkey: {error}"),
        }
    }
}

impl HealthCheck {
    pub(super) async fn run(
        &self,
        socket: &mut MultiplexedConnection,
    ) -> Result<ServerMode, Unfit> {
        match self {
            Self::Hello => {
                read_hello(&redis::cmd("HELLO").query_async(socket).await.map_err(explain)?)
            }
            Self::Script(script) => match script.query_async(socket).await {
                Ok(true) => Err(Unfit::Replica),
                Ok(false) => Ok(ServerMode::Standalone),
                Err(error) if matches!(error.code(), Some("MOVED" | "ASK")) => {
                    Ok(ServerMode::Standalone)
                }
                // Only Redis 7 understands the script's first line.
                Err(error) if error.to_string().contains("compiling") => Err(Unfit::TooOld),
                Err(error) => Err(explain(error)),
            },
        }
    }
}

fn read_hello(fields: &HashMap<String, Value>) -> Result<ServerMode, Unfit> {
    let field = |name: &str| match fields.get(name) {
        Some(Value::BulkString(text)) => str::from_utf8(text).unwrap_or_default(),
        _ => "",
    };
    match (field("mode"), field("role")) {
        ("sentinel", _) => Ok(ServerMode::Sentinel),
        _ if field("version").starts_with("6.") => Err(Unfit::TooOld),
        // A replica in a cluster redirects by itself; any other would serve stale reads.
        ("cluster", _) => Ok(ServerMode::Cluster),
        (_, "replica") => Err(Unfit::Replica),
        _ => Ok(ServerMode::Standalone),
    }
}

fn explain(error: RedisError) -> Unfit {
    match error.code() {
        Some("NOAUTH") => Unfit::NeedsPassword,
        _ => Unfit::Rejected(error),
    }
}
