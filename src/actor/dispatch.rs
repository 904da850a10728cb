//! Sending a job to its parent, and anything else to the supervisor.
//!
//! actix does not bound a mailbox, so what waits in the supervisor's is counted here. The
//! supervisor takes each `Dispatch` and `Query` off the count when it handles it.

use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;

use super::{
    Engine, Job, Supervisor,
    messages::{Dispatch, Query},
    worker,
};
use crate::{Error, ErrorKind};

impl Engine {
    /// Sends the job to its parent. It is answered exactly once, or dropped by a shutdown.
    pub(crate) fn dispatch(&self, job: Job) {
        if self.is_shutting_down() {
            return job.fail(Error::shutting_down());
        }
        let Err((job, caller)) = worker::send_directly(self, job) else { return };
        match self.enter_supervisor_queue() {
            Ok(()) => self.supervisor.do_send(Dispatch { job, caller }),
            Err(error) => job.fail(error),
        }
    }

    /// Dispatches a job that was admitted once, and whose actor is gone. No limit refuses it.
    pub(super) fn dispatch_again(&self, job: Job) {
        self.counters.waiting_on_supervisor.fetch_add(1, Relaxed);
        self.supervisor.do_send(Dispatch { job, caller: None });
    }

    /// Runs `query` in the supervisor, and returns its result.
    pub(super) async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Supervisor) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.enter_supervisor_queue()?;
        let (reply, answer) = oneshot::channel();
        self.supervisor.do_send(Query(Box::new(|supervisor| drop(reply.send(query(supervisor))))));
        answer.await.map_err(|_| Error::shutting_down())
    }

    /// Runs `task` on the supervisor's thread, which outlives every worker, until the shutdown.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.counters.waiting_on_supervisor.fetch_add(1, Relaxed);
        self.supervisor.do_send(Query(Box::new(|_| drop(tokio::task::spawn_local(task)))));
    }

    fn enter_supervisor_queue(&self) -> Result<(), Error> {
        let max = self.settings.max_waiting_on_supervisor;
        let admit = |waiting| (waiting < max).then_some(waiting + 1);
        match self.counters.waiting_on_supervisor.fetch_update(Relaxed, Relaxed, admit) {
            Ok(_) => Ok(()),
            Err(_) => {
                let message =
                    format!("max_waiting_on_supervisor ({max}) calls are already waiting");
                Err(Error::new(ErrorKind::Overloaded, message))
            }
        }
    }

    pub(super) fn parent_is_busy(&self) -> Error {
        let max = self.settings.max_waiting_per_parent;
        let message =
            format!("max_waiting_per_parent ({max}) calls are already waiting on this session");
        Error::new(ErrorKind::Overloaded, message)
    }
}
