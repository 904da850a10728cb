//! Asks one named server about the deployment, with no redirect and no retry.

use std::{sync::Arc, time::Duration};

use redis::{Cmd, FromRedisValue, Value};
use tokio::time::timeout;

use super::{
    connection::{SendError, describe},
    endpoint::Endpoint,
    pool::{Lane, Pool},
};

/// How long one silent server may hold up a refresh.
pub(super) const REFRESH_TIMEOUT: Duration = Duration::from_millis(500);
/// At the start there is nothing to fall back on, so slow servers get longer.
pub(super) const OPEN_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn ask<T: FromRedisValue>(
    pool: &Pool,
    server: &Arc<Endpoint>,
    command: &Cmd,
) -> Result<T, String> {
    match pool.connection(server, Lane::Read)?.send(command).await {
        Ok(Value::ServerError(error)) => Err(describe(&error)),
        Ok(reply) => T::from_redis_value(reply).map_err(|error| error.to_string()),
        Err(SendError::NotSent(cause) | SendError::MaybeSent(cause)) => Err(cause),
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, String>>,
) -> Result<T, String> {
    let result = timeout(limit, work).await;
    result.unwrap_or_else(|_| Err(format!("no answer within {limit:?}")))
}
