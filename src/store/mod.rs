//! Where sessions are kept when they must outlive the process.
//!
//! Pass a store to the builder. To add a backend, implement [`Store`] and run the suite in
//! `conformance` (behind the feature of that name) against it.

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
