//! `PostgresStore` against real servers, on its own and in `kv` processes.

mod conformance;
mod costs;
mod layout;
mod nodes;
mod opening;
mod outages;
mod support;
mod tls;
