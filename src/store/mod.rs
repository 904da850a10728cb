//! Where sessions are kept when they must outlive the process.
//!
//! Pass a store to the builder. To add a backend, implement [`Store`] and run the suite in
//! `conformance` (behind the feature of that name) against it.

#[cfg(feature = "conformance")]
pub mod conformance;
mod contract;
mod error;
#[cfg(feature = "file")]
mod file;
#[cfg(feature = "redis")]
mod redis;

pub use contract::{CLAIM, Commit, Committed, Fields, Loaded, Sharing, Store, Version, Write};
pub use error::StoreError;
#[cfg(feature = "file")]
pub use file::FileStore;
#[cfg(feature = "redis")]
pub use redis::RedisStore;
