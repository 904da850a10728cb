//! The actors that own the sessions, and the threads that they run on.
//!
//! Each parent that is in use has an actor. A [`Job`] goes from [`Engine::dispatch`] to that
//! actor's mailbox: directly if this worker has cached the mailbox, and through the [`Supervisor`]
//! otherwise.
//!
//! Invariants:
//! - A parent has one owner at a time: its actor or, while it sleeps, the supervisor. Only the
//!   owner changes it, so no lock guards it.
//! - Every job is answered exactly once, unless a shutdown drops it.
//! - Every queue that outside input can fill has a bound.
//!
//! The engine holds the supervisor's address and a mailbox holds its actor's, so those modules
//! import each other.

mod affinity;
mod clock;
mod creation;
mod dispatch;
mod engine;
mod job;
mod mailbox;
mod messages;
mod packed;
mod parent;
mod queries;
mod shutdown;
mod stats;
mod step;
mod supervisor;
mod sweep;
mod threads;
mod timers;
mod worker;

pub use clock::Clock;
pub(crate) use engine::{Engine, Settings};
pub(crate) use job::{Call, Job, JobKind, JobStatus, panicked};
pub(crate) use mailbox::Revision;
pub(crate) use shutdown::StopOnDrop;
pub use stats::{Footprint, Stats};
pub use supervisor::Supervisor;
pub(crate) use threads::start;
pub(crate) use worker::attach_worker;
