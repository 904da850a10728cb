//! The task that runs a parent's actor on a thread.
//!
//! The actor has an execution context of its own, because actix's general one is tied to a thread
//! and is larger than the actor itself. An [`ActorTask`] is `Send`, and its mailbox takes jobs before
//! the task has reached its thread.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use actix::{
    Actor, ActorContext, ActorState, Addr, Handler,
    dev::{
        self, EnvelopeProxy, OneshotSender, ToEnvelope,
        channel::{self, AddressReceiver},
    },
};
use futures_util::StreamExt;

use super::{
    CachedRecord,
    actor::{ParentActor, State},
};
use crate::{
    actor::{
        Engine,
        mailbox::{Mailbox, ParentMessage},
    },
    model::Millis,
};

/// How many messages an actor handles before the other tasks of its thread get a turn.
const MESSAGES_PER_POLL: usize = 256;

/// An actor and its inbox. Dropped at any time, it hands the parent to the supervisor.
pub(in crate::actor) struct ActorTask {
    // Dropped first, so that the jobs in the inbox find the mailbox closed.
    actor: ParentActor,
    inbox: AddressReceiver<ParentActor>,
}

impl ActorTask {
    /// `deadline` is the one that the supervisor holds for the parent.
    pub(in crate::actor) fn new(
        engine: &Arc<Engine>,
        record: CachedRecord,
        deadline: Millis,
    ) -> (Box<Self>, Arc<Mailbox>) {
        let (sender, inbox) = channel::channel(0);
        let mailbox = Mailbox::new(engine.clone(), Addr::new(sender));
        let actor = ParentActor::new(mailbox.clone(), record, deadline);
        (Box::new(Self { actor, inbox }), mailbox)
    }

    /// Runs the actor on this thread.
    pub(in crate::actor) fn start(self: Box<Self>) {
        tokio::task::spawn_local(self);
    }
}

impl Future for ActorTask {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { actor, inbox } = self.get_mut();
        for _ in 0..MESSAGES_PER_POLL {
            if let State::Exited = actor.state {
                return Poll::Ready(());
            }
            match inbox.poll_next_unpin(cx) {
                Poll::Ready(Some(mut message)) => message.handle(actor, &mut ParentContext),
                _ if actor.poll_store(cx).is_ready() => {}
                _ => return Poll::Pending,
            }
        }
        // A stream of messages must not hold up the batch that is under way.
        let _ = actor.poll_store(cx);
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

impl Actor for ParentActor {
    type Context = ParentContext;
}

impl Handler<ParentMessage> for ParentActor {
    type Result = ();

    fn handle(&mut self, message: ParentMessage, _: &mut ParentContext) {
        match message {
            ParentMessage::Job(envelope) => self.handle_job(envelope),
            ParentMessage::DeadlineDue => self.handle_deadline_due(),
            ParentMessage::Stop => self.advance(self.mailbox.engine.now()),
        }
    }
}

/// The context that actix asks of an actor. It is empty: [`State`] says when this one stops.
pub(in crate::actor) struct ParentContext;

impl ActorContext for ParentContext {
    fn stop(&mut self) {}

    fn terminate(&mut self) {}

    fn state(&self) -> ActorState {
        ActorState::Running
    }
}

impl ToEnvelope<ParentActor, ParentMessage> for ParentContext {
    fn pack(message: ParentMessage, _: Option<OneshotSender<()>>) -> dev::Envelope<ParentActor> {
        dev::Envelope::with_proxy(Box::new(Some(message)))
    }
}

impl EnvelopeProxy<ParentActor> for Option<ParentMessage> {
    fn handle(&mut self, actor: &mut ParentActor, context: &mut ParentContext) {
        if let Some(message) = self.take() {
            actor.handle(message, context);
        }
    }
}
