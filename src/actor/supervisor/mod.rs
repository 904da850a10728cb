//! The actor that knows where each parent is, keeps those that sleep, and holds every timer.
//!
//! It is not on the path of a call whose worker has cached the route.

mod deadlines;
mod drain;
mod eviction;
mod logins;
mod registry;
mod routing;
mod ticks;
mod tombstones;

pub use registry::Supervisor;
