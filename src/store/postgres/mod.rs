//! The store on PostgreSQL.
//!
//! A call becomes a `request`, the `pool` sends the requests that wait together as one statement on
//! a `connection`, and `records` reads the answer. Each statement is a transaction of its own, so a
//! pooler may run each on another connection.

mod connection;
mod connector;
mod direct;
mod failure;
mod layout;
mod pool;
mod records;
mod request;
mod settings;
mod store;
mod tls;
mod url;
mod verifier;

pub use store::PostgresStore;
