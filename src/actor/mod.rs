//! The actors that own the sessions, and the threads that they run on.
//!
//! A [`Job`] goes from [`Engine::dispatch`] to its parent's actor: directly if this worker knows the
//! route, and through the supervisor otherwise.

mod clock;
mod deadlines;
mod engine;
mod host;
mod job;
mod logins;
mod parent;
mod replica;
mod route;
mod sleeper;
mod stats;
mod supervisor;
mod threads;
mod timers;
mod watchers;

pub use clock::Clock;
pub(crate) use engine::{Engine, Settings};
pub(crate) use host::attach_worker;
pub(crate) use job::{Call, Job, JobKind, JobStatus, panicked};
pub use stats::{Footprint, Stats};
pub use supervisor::Supervisor;
pub(crate) use threads::{StopOnDrop, start};
