//! actix-session's Redis store, connected on the worker that first uses it.

use actix_session::storage::{
    LoadError, RedisSessionStore, SaveError, SessionKey, SessionStore, UpdateError,
};
use actix_web::cookie::time::Duration;
use serde_json::{Map, Value};
use tokio::sync::OnceCell;

type State = Map<String, Value>;

/// A store built before the server drives its socket on the main thread, so every command
/// crosses threads twice. Each worker's clone of this one has a connection of its own.
#[derive(Clone)]
pub(crate) struct RedisPerWorker {
    url: String,
    store: OnceCell<RedisSessionStore>,
}

impl RedisPerWorker {
    pub(crate) fn new(url: String) -> Self {
        let store = OnceCell::new();
        Self { url, store }
    }

    async fn connected(&self) -> anyhow::Result<&RedisSessionStore> {
        // Boxed, or every request's future would be as large as the one that connects.
        let connect = || Box::pin(RedisSessionStore::new(&self.url));
        self.store.get_or_try_init(connect).await
    }
}

impl SessionStore for RedisPerWorker {
    async fn load(&self, key: &SessionKey) -> Result<Option<State>, LoadError> {
        let store = self.connected().await.map_err(LoadError::Other)?;
        store.load(key).await
    }

    async fn save(&self, state: State, ttl: &Duration) -> Result<SessionKey, SaveError> {
        let store = self.connected().await.map_err(SaveError::Other)?;
        store.save(state, ttl).await
    }

    async fn update(
        &self,
        key: SessionKey,
        state: State,
        ttl: &Duration,
    ) -> Result<SessionKey, UpdateError> {
        let store = self.connected().await.map_err(UpdateError::Other)?;
        store.update(key, state, ttl).await
    }

    async fn update_ttl(&self, key: &SessionKey, ttl: &Duration) -> anyhow::Result<()> {
        self.connected().await?.update_ttl(key, ttl).await
    }

    async fn delete(&self, key: &SessionKey) -> anyhow::Result<()> {
        self.connected().await?.delete(key).await
    }
}
