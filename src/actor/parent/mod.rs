//! The actor that owns one parent and its children.

mod actor;
mod record;
mod stall;
mod store_sync;
mod task;
mod watchers;

pub(super) use actor::ParentActor;
pub(super) use record::CachedRecord;
pub(super) use task::ActorTask;
