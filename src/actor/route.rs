//! The way to a running parent. It counts the waiting calls, which actix's mailboxes do not bound.

use std::sync::{
    Arc,
    atomic::{
        AtomicU64,
        Ordering::{AcqRel, Acquire, Relaxed},
    },
};

use actix::{Addr, Message};

use super::{Engine, Job, parent::ParentActor};
use crate::{Error, ErrorKind};

/// The actor admits nothing more.
const CLOSED: u64 = 1 << 63;
/// Somebody waits for an end, so the actor must stay awake.
const WATCHED: u64 = 1 << 62;
const COUNT: u64 = WATCHED - 1;

pub(super) struct Route {
    pub(super) engine: Arc<Engine>,
    pub(super) actor: Addr<ParentActor>,
    state: AtomicU64,
}

impl Route {
    pub(super) fn new(engine: Arc<Engine>, actor: Addr<ParentActor>) -> Arc<Self> {
        engine.counters.routes.fetch_add(1, Relaxed);
        Arc::new(Self { engine, actor, state: AtomicU64::new(0) })
    }

    /// Hands the job to the actor or refuses it. Gives it back if the route is closed.
    pub(super) fn send(self: Arc<Self>, job: Job) -> Result<(), Job> {
        let max = self.engine.settings.max_waiting_per_parent as u64;
        let admit = |state| (state & CLOSED == 0 && state & COUNT < max).then_some(state + 1);
        match self.state.fetch_update(AcqRel, Acquire, admit) {
            Ok(_) => {
                let letter =
                    Letter { job: Some(job), route: self.clone(), counted: true, in_doubt: false };
                self.actor.do_send(letter);
            }
            Err(state) if state & CLOSED != 0 => return Err(job),
            Err(_) => job.fail(self.engine.parent_is_busy()),
        }
        Ok(())
    }

    pub(super) fn close(&self) {
        self.state.fetch_or(CLOSED, AcqRel);
    }

    /// Closes the route if it is open and nobody waits, so that no call falls into the gap.
    pub(super) fn close_if_idle(&self) -> bool {
        self.state.compare_exchange(0, CLOSED, AcqRel, Acquire).is_ok()
    }

    /// Whether it is closed and every admitted call has been handled.
    pub(super) fn is_drained(&self) -> bool {
        self.state.load(Acquire) & !WATCHED == CLOSED
    }

    pub(super) fn set_watched(&self, watched: bool) {
        if watched {
            self.state.fetch_or(WATCHED, AcqRel);
        } else {
            self.state.fetch_and(!WATCHED, AcqRel);
        }
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        self.engine.counters.routes.fetch_sub(1, Relaxed);
    }
}

/// An admitted job. If its actor is dropped with its worker, the job finds the next one.
pub(super) struct Letter {
    job: Option<Job>,
    route: Arc<Route>,
    counted: bool,
    /// Its change is on the way to the store, so it must not run again.
    pub(super) in_doubt: bool,
}

impl Message for Letter {
    type Result = ();
}

impl Letter {
    pub(super) fn job(&mut self) -> &mut Job {
        self.job.as_mut().expect("only `open` and `drop` take the job")
    }

    /// Frees its place among the waiting calls.
    pub(super) fn release(&mut self) {
        if std::mem::take(&mut self.counted) {
            self.route.state.fetch_sub(1, AcqRel);
        }
    }

    pub(super) fn open(mut self) -> Job {
        self.release();
        self.job.take().expect("only `open` and `drop` take the job")
    }
}

impl Drop for Letter {
    fn drop(&mut self) {
        self.release();
        match self.job.take() {
            Some(job) if self.in_doubt => job.fail(Error::new(
                ErrorKind::OutcomeUnknown,
                "the session's worker stopped; whether the write was applied is unknown",
            )),
            Some(job) => self.route.engine.post_again(job),
            None => {}
        }
    }
}
