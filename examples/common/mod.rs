//! What the examples share: the `--store` flag.

use actix_subsession::Builder;

/// Applies `memory`, `file:PATH`, or a `redis://` or `postgres://` URL.
pub(crate) fn with_store(builder: Builder, store: &str) -> Result<Builder, String> {
    match store.split_once(':') {
        None if store == "memory" => Ok(builder),
        #[cfg(feature = "file")]
        Some(("file", path)) => Ok(builder.store(actix_subsession::store::FileStore::new(path))),
        #[cfg(not(feature = "file"))]
        Some(("file", _)) => Err("the file store needs `cargo run --features file`".into()),
        #[cfg(feature = "redis")]
        Some(("redis" | "rediss" | "unix", _)) => {
            Ok(builder.store(actix_subsession::store::RedisStore::new(store)))
        }
        #[cfg(not(feature = "redis"))]
        Some(("redis" | "rediss" | "unix", _)) => {
            Err("the Redis store needs `cargo run --features redis`".into())
        }
        #[cfg(feature = "postgres")]
        Some(("postgres" | "postgresql", _)) => {
            Ok(builder.store(actix_subsession::store::PostgresStore::new(store)))
        }
        #[cfg(not(feature = "postgres"))]
        Some(("postgres" | "postgresql", _)) => {
            Err("the PostgreSQL store needs `cargo run --features postgres`".into())
        }
        _ => Err("--store takes `memory`, `file:PATH`, `redis://…` or `postgres://…`".into()),
    }
}
