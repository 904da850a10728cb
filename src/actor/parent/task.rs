//! The task that runs a parent's actor on a thread.
//!
//! The actor has an execution context of its own, because actix's general one is tied to a thread
//! and is larger than the actor itself. An [`ActorTask`] is `Send`: it moves to another thread with
//! its inbox, so its address stays the same and its messages keep their order.

use std::{
    future::poll_fn,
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
        worker::{WeakWorker, WorkerId},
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

    /// Runs the actor on this thread, which is the worker `home`, until it exits or moves on.
    pub(in crate::actor) fn start(mut self: Box<Self>, home: Option<WorkerId>) {
        self.actor.mailbox.affinity.set_home(home);
        tokio::task::spawn_local(async move {
            while let Some(worker) = poll_fn(|cx| self.poll(cx)).await {
                match worker.try_start(self) {
                    Ok(()) => return,
                    Err(task) => self = task,
                }
            }
        });
    }

    /// Ready with the worker that the actor wants to move to, or with `None` when it has exited.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<WeakWorker>> {
        let Self { actor, inbox } = self;
        let mut context = ParentContext { move_to: None };
        for _ in 0..MESSAGES_PER_POLL {
            if matches!(actor.state, State::Exited) || context.move_to.is_some() {
                break;
            }
            match inbox.poll_next_unpin(cx) {
                Poll::Ready(Some(mut message)) => message.handle(actor, &mut context),
                _ if actor.poll_store(cx).is_ready() => {}
                _ => return Poll::Pending,
            }
        }
        if matches!(actor.state, State::Exited) || context.move_to.is_some() {
            return Poll::Ready(context.move_to);
        }
        // A stream of messages must not hold up the store.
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

    fn handle(&mut self, message: ParentMessage, context: &mut ParentContext) {
        match message {
            ParentMessage::Job(envelope) => self.handle_job(envelope),
            ParentMessage::DeadlineDue => self.handle_deadline_due(),
            ParentMessage::CommitStalled(record) => self.handle_stall(record),
            ParentMessage::Stop => self.advance(self.mailbox.engine.now()),
            ParentMessage::MoveTo(worker) => {
                // A batch and the watchers' timer belong to this thread's runtime.
                let is_tied = matches!(self.state, State::Syncing(_))
                    || self.watchers.is_some()
                    || self.stall.is_some();
                if !is_tied && !self.mailbox.affinity.is_home(worker.id) {
                    context.move_to = Some(worker);
                }
            }
        }
    }
}

/// What a handler asks of the task. It cannot ask to stop: [`State`] says when the actor has.
pub(in crate::actor) struct ParentContext {
    move_to: Option<WeakWorker>,
}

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
