//! Runs a parent's actor as a task that a caller on the same thread can also poll.
//!
//! Such a caller lets the actor empty its mailbox at once, so the request need not be suspended and
//! resumed. Its call still waits in the mailbox behind earlier ones.

use std::{
    cell::RefCell,
    future::poll_fn,
    pin::Pin,
    rc::{Rc, Weak},
    task::{self, Poll, Waker},
};

use actix::{Context, dev::ContextFut};

use super::parent::ParentActor;

struct Running {
    /// `None` once the actor has stopped.
    actor: Option<ContextFut<ParentActor, Context<ParentActor>>>,
    /// The task's, so that whoever polls, it is the task that later messages wake.
    waker: Waker,
}

impl Running {
    fn poll(&mut self) -> Poll<()> {
        let mut cx = task::Context::from_waker(&self.waker);
        if self.actor.as_mut().is_some_and(|actor| Pin::new(actor).poll(&mut cx).is_pending()) {
            return Poll::Pending;
        }
        self.actor = None;
        Poll::Ready(())
    }
}

/// A handle on an actor of this thread. The task owns the actor.
#[derive(Clone, Default)]
pub(super) struct Runner(Weak<RefCell<Running>>);

impl Runner {
    pub(super) fn spawn(actor: ContextFut<ParentActor, Context<ParentActor>>) -> Self {
        let running =
            Rc::new(RefCell::new(Running { actor: Some(actor), waker: Waker::noop().clone() }));
        let runner = Self(Rc::downgrade(&running));
        tokio::task::spawn_local(poll_fn(move |cx| {
            let mut running = running.borrow_mut();
            running.waker.clone_from(cx.waker());
            running.poll()
        }));
        runner
    }

    /// Does nothing if the actor is gone, or is the caller.
    pub(super) fn run_now(&self) {
        if let Some(running) = self.0.upgrade()
            && let Ok(mut running) = running.try_borrow_mut()
            && running.poll().is_ready()
        {
            running.waker.wake_by_ref();
        }
    }
}
