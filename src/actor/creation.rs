//! Creating a parent on the worker that asks for it, without waking the supervisor.
//!
//! The worker reserves room, starts the actor and leaves a [`NewParent`] in a queue that wakes
//! nobody. The supervisor empties that queue before it handles any message, and so knows of the
//! parent before anybody can ask for it.
//!
//! Near a limit the supervisor creates the parent instead, since only it can evict another.

use std::sync::{
    Arc,
    atomic::Ordering::{Relaxed, SeqCst},
};

use super::{
    Engine, Job,
    mailbox::Mailbox,
    messages::NewParent,
    parent::{ActorTask, CachedRecord},
    worker::WorkerId,
};

impl Engine {
    /// Starts an actor for the job on this thread, which is `worker`, and returns its mailbox. Gives
    /// the job back if the supervisor must decide.
    pub(super) fn create_here(
        self: &Arc<Self>,
        job: Job,
        worker: WorkerId,
    ) -> Result<Arc<Mailbox>, Job> {
        if !self.runs_actors_on_workers() || !self.reserve_room() {
            return Err(job);
        }
        let parent = job.parent;
        let deadline = self.now().saturating_add(self.settings.sleep_after);
        let (task, mailbox) = ActorTask::new(self, CachedRecord::new(parent), deadline);
        // Before the supervisor can close the mailbox.
        let sent = mailbox.send(job);
        let _ =
            self.new_parents.send(NewParent { parent, mailbox: mailbox.clone(), deadline, worker });
        task.start(Some(worker));
        sent.map(|()| mailbox)
    }

    fn reserve_room(&self) -> bool {
        let (counters, settings) = (&self.counters, &self.settings);
        // The last place is the supervisor's, which may be about to take it.
        let take = |held: usize| (held + 1 < settings.max_parents).then_some(held + 1);
        if counters.bytes.load(Relaxed) >= settings.max_total_bytes
            || counters.held.fetch_update(SeqCst, SeqCst, take).is_err()
        {
            return false;
        }
        // After the reservation, so that a shutdown either waits for this parent or is seen here.
        if self.is_shutting_down() {
            counters.held.fetch_sub(1, SeqCst);
            return false;
        }
        true
    }
}
