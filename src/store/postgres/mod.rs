//! The store on PostgreSQL.
//!
//! A call becomes a `query`, the `pool` sends the queries that wait together as one statement on
//! a `connection`, and `records` reads the answer. Each statement is a transaction of its own, so a
//! pooler may run each on another connection.

mod connection;
mod connector;
mod direct;
mod failure;
mod layout;
mod pool;
mod query;
mod records;
mod settings;
mod store;
mod tls;
mod url;
mod verifier;

pub use store::PostgresStore;
