//! What the randomised, fault and load checks share. `docs/testing.md` describes them.

mod faulty;
mod server;

use std::{env, ops::Range, time::Duration};

use actix_subsession::{
    Builder, Session, Sessions,
    auth::Realm,
    store::{FileStore, PostgresStore, RedisStore},
};
use tempfile::TempDir;

pub use self::{
    faulty::{Fault, Faults},
    server::TestServer,
};
use crate::{postgres::Postgres, redis::Redis};

/// Longer than anything takes, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The seeds that `SEEDS` names, as `7` or `100..200`, and by default the first `count`.
pub fn seeds(count: u64) -> Range<u64> {
    let Ok(text) = env::var("SEEDS") else { return 0..count };
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is like `7` or `100..200`");
    match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}

/// Where sessions are kept. What it holds outlives each `Sessions` that is started on it.
#[derive(Debug)]
pub enum Storage {
    /// No store.
    Memory,
    /// A file in this directory.
    File(TempDir),
    /// A server of its own.
    Redis(Redis),
    /// A server of its own.
    Postgres(Postgres),
}

impl Storage {
    /// `memory`, `file`, `redis` or `postgres`.
    pub async fn named(name: &str) -> Self {
        match name {
            "memory" => Self::Memory,
            "file" => Self::File(TempDir::new().expect("a temporary directory")),
            "redis" => Self::Redis(Redis::start().await),
            // Sessions live for seconds in these checks, so the vacuum must come round as often.
            "postgres" => Self::Postgres(Postgres::with_config("autovacuum_naptime = 2s").await),
            _ => panic!("{name:?} is not memory, file, redis or postgres"),
        }
    }

    /// A builder on this storage, with a store timeout that a busy machine does not reach.
    pub fn builder(&self) -> Builder {
        self.builder_with(&Faults::default())
    }

    /// Like [`builder`](Self::builder), with a store that fails as `faults` says.
    pub fn builder_with(&self, faults: &Faults) -> Builder {
        let builder = Sessions::builder().store_timeout(PATIENCE);
        match self {
            Self::Memory => builder,
            Self::File(directory) => {
                builder.store(faults.around(FileStore::new(directory.path().join("sessions"))))
            }
            Self::Redis(redis) => builder.store(faults.around(RedisStore::new(redis.url()))),
            Self::Postgres(postgres) => {
                builder.store(faults.around(PostgresStore::new(postgres.url())))
            }
        }
    }

    /// Whether sessions survive a shutdown.
    pub fn is_durable(&self) -> bool {
        !matches!(self, Self::Memory)
    }

    /// The keys in Redis, or the id in each of PostgreSQL's rows; none for the others.
    pub fn keys_on_server(&self) -> Vec<String> {
        match self {
            Self::Redis(redis) => redis.keys(),
            Self::Postgres(postgres) => {
                let ids =
                    "SELECT id FROM subsession_records UNION ALL SELECT id FROM subsession_fields";
                postgres.query(ids).lines().map(Into::into).collect()
            }
            Self::Memory | Self::File(_) => Vec::new(),
        }
    }
}

/// A realm for principals that the app signs in itself.
#[derive(Debug)]
pub struct Anybody;

impl Realm for Anybody {}

/// Adds 1 to the attribute `n`.
pub async fn increment(session: &Session) -> Result<u64, actix_subsession::Error> {
    session.update("n", |n: Option<u64>| n.unwrap_or(0) + 1).await
}
