//! Where sessions are kept when they must outlive the process.
//!
//! Pass a store to [`Builder::store`](crate::Builder::store). Each built-in store needs a Cargo
//! feature: `file` for `FileStore`, `redis` for `RedisStore` and `postgres` for `PostgresStore`.
//! The file store serves one process, and the other two serve any number. `docs/stores.md` compares
//! them.
//!
//! To add a store of your own, implement [`Store`] and run the test suite in `conformance`, which
//! needs the feature of that name. The other types here are for that purpose only.

mod backend;
#[cfg(feature = "conformance")]
pub mod conformance;
mod contract;
mod error;
#[cfg(feature = "file")]
mod file;
#[cfg(feature = "postgres")]
mod postgres;
pub(crate) mod record;
#[cfg(feature = "redis")]
mod redis;

pub(crate) use backend::{AnyStore, Backend};
pub use contract::{CLAIM, Commit, Committed, Fields, Loaded, Sharing, Store, Version, Write};
pub use error::StoreError;
#[cfg(feature = "file")]
pub use file::FileStore;
#[cfg(feature = "postgres")]
pub use postgres::PostgresStore;
#[cfg(feature = "redis")]
pub use redis::RedisStore;
