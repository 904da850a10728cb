//! The messages that the supervisor handles from inside the crate.
//!
//! A parent's actor sends its reports in order, and `Exited` is its last.

use std::sync::Arc;

use actix::Message;
use uuid::Uuid;

use super::{
    Job, Supervisor,
    mailbox::Mailbox,
    packed::PackedParent,
    worker::{Worker, WorkerId},
};
use crate::model::{Millis, Parent, PrincipalHash};

/// A job to route, and the worker that it comes from.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Dispatch {
    pub(super) job: Job,
    pub(super) caller: Option<WorkerId>,
}

/// A closure to run in the supervisor.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Query(pub(super) Box<dyn FnOnce(&mut Supervisor) + Send>);

/// An HTTP worker offers to run actors.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Register(pub(super) Worker);

/// A parent whose actor a worker has started by itself. The worker has cached the route.
pub(super) struct NewParent {
    pub(super) parent: Uuid,
    pub(super) mailbox: Arc<Mailbox>,
    pub(super) deadline: Millis,
    pub(super) worker: WorkerId,
}

/// What a parent's actor tells the supervisor.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) enum Report {
    /// When the actor next needs a timer. It either answers one, or brings the next one forward.
    Deadline {
        parent: Uuid,
        deadline: Millis,
        is_answer: bool,
    },
    /// All principals that are now logged in to the parent or its children.
    Logins(Uuid, Vec<PrincipalHash>),
    /// A parent that was loaded has admitted a call, and so deserves a place in memory.
    InUse(Uuid),
    Exited(Uuid, ExitState),
}

/// What the supervisor takes over from an actor that has stopped.
pub(super) enum ExitState {
    /// The parent and its next expiry.
    Asleep(PackedParent, Millis),
    Ended(Box<Parent>),
    /// The parent never existed, or only the store knows its state.
    Nothing,
}

/// Asks the supervisor to handle a slice of the deadlines that are due.
pub(super) struct Tick;

impl Message for Tick {
    type Result = NextTick;
}

/// When the supervisor wants the next [`Tick`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum NextTick {
    AtOnce,
    /// When some actors have answered their timers.
    Soon,
    /// Nothing is due, but some actors have not answered yet.
    Later,
    /// Nothing is due and nothing is pending.
    Idle,
}

/// Asks the supervisor to stop every parent. The answer is whether all have exited.
#[derive(Message)]
#[rtype(result = "bool")]
pub(super) struct Drain;
