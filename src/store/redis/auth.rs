//! How a connection logs in: with fixed credentials, or with those that the app supplies anew.
//!
//! No error and no log line shows a password.

use std::{convert::Infallible, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use redis::{RedisConnectionInfo, aio::MultiplexedConnection};
use tokio::time::{sleep, timeout};

/// A cloud's token service can take seconds at the first request.
const PROVIDER_TIMEOUT: Duration = Duration::from_secs(10);

/// A user and a password.
pub(super) type UserPassword = (String, String);

type Fetch = dyn Fn() -> BoxFuture<'static, Result<UserPassword, String>> + Send + Sync;

/// The app's source of credentials that rotate.
pub(super) struct CredentialsProvider {
    pub(super) fetch: Box<Fetch>,
    pub(super) refresh_every: Duration,
}

/// What a new connection tells its server.
#[derive(Clone, Default)]
pub(super) struct ServerAuth {
    /// The database, and the credentials unless there is a provider.
    pub(super) settings: RedisConnectionInfo,
    pub(super) provider: Option<Arc<CredentialsProvider>>,
}

impl ServerAuth {
    /// The settings with the present credentials.
    pub(super) async fn current(&self) -> Result<RedisConnectionInfo, String> {
        let settings = self.settings.clone();
        let Some(provider) = &self.provider else { return Ok(settings) };
        let (user, password) = provider.get().await?;
        Ok(settings.set_username(user).set_password(password))
    }

    /// Logs a connection in again whenever the provider's credentials differ from those `in_use`.
    pub(super) async fn keep_fresh(
        &self,
        mut socket: MultiplexedConnection,
        in_use: &RedisConnectionInfo,
    ) -> Infallible {
        let Some(provider) = &self.provider else { return std::future::pending().await };
        let owned = |text: Option<&str>| text.unwrap_or_default().to_owned();
        let mut in_use = (owned(in_use.username()), owned(in_use.password()));
        loop {
            sleep(provider.refresh_every).await;
            // A failure leaves the connection logged in as it was.
            if let Err(cause) = provider.refresh(&mut socket, &mut in_use).await {
                tracing::warn!(cause, "the credentials for Redis were not renewed");
            }
        }
    }
}

impl CredentialsProvider {
    async fn get(&self) -> Result<UserPassword, String> {
        let fetching = AssertUnwindSafe(async { (self.fetch)().await }).catch_unwind();
        match timeout(PROVIDER_TIMEOUT, fetching).await {
            Ok(Ok(fetched)) => {
                fetched.map_err(|cause| format!("the credentials provider failed: {cause}"))
            }
            Ok(Err(_)) => Err("the credentials provider panicked".into()),
            Err(_) => {
                Err(format!("the credentials provider took longer than {PROVIDER_TIMEOUT:?}"))
            }
        }
    }

    async fn refresh(
        &self,
        socket: &mut MultiplexedConnection,
        in_use: &mut UserPassword,
    ) -> Result<(), String> {
        let current = self.get().await?;
        if current != *in_use {
            let auth = redis::cmd("AUTH").arg(&current.0).arg(&current.1).take();
            // A server that does not know the command would quote its arguments.
            auth.exec_async(socket).await.map_err(|error| {
                format!("the server refused them: {}", error.code().unwrap_or("no answer"))
            })?;
            *in_use = current;
        }
        Ok(())
    }
}
