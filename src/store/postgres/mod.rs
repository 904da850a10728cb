//! The store on PostgreSQL.
//!
//! A call becomes a `request`, the `pool` sends the requests that wait together as one statement on
//! a `connection`, and `records` reads the answer. No statement relies on the state of a connection,
//! so a pooler may run each on another one.

mod connection;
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
