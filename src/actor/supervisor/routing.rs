//! Getting a job to its parent: starting or waking the actor, and taking over when it exits.
//!
//! A job that finds a closed mailbox is parked until that actor's exit has been handled, and then
//! goes to the next actor.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use actix::{Context, Handler};
use uuid::Uuid;

use super::registry::{Residence, Retention, Supervisor};
use crate::{
    actor::{
        JobKind,
        mailbox::Mailbox,
        messages::{Dispatch, ExitState, Report},
        packed::PackedParent,
        parent::{ActorTask, CachedRecord},
        worker::{Worker, WorkerId},
    },
    model::Millis,
};

impl Handler<Dispatch> for Supervisor {
    type Result = ();

    fn handle(&mut self, dispatch: Dispatch, _: &mut Context<Self>) {
        self.engine.counters.waiting_on_supervisor.fetch_sub(1, Relaxed);
        self.enter_new_parents();
        let parent = dispatch.job.parent;
        self.deliver(dispatch);
        self.stop_if_draining(parent);
    }
}

impl Handler<Report> for Supervisor {
    type Result = ();

    fn handle(&mut self, report: Report, _: &mut Context<Self>) {
        self.enter_new_parents();
        match report {
            Report::Deadline { parent, deadline, is_answer } => {
                self.on_deadline(parent, deadline, is_answer)
            }
            Report::Logins(parent, principals) => self.logins.set(parent, principals),
            Report::InUse(parent) => self.keep(parent),
            Report::Exited(parent, exit) => self.on_exit(parent, exit),
        }
    }
}

impl Supervisor {
    fn deliver(&mut self, Dispatch { mut job, caller }: Dispatch) {
        let (parent, is_use) = (job.parent, job.is_use());
        let (task, mailbox) = match self.residence(parent) {
            Some(Residence::Awake(mailbox)) => (None, mailbox.clone()),
            Some(Residence::Asleep(packed)) => {
                let (task, mailbox) = self.activate(CachedRecord::unpack(packed), Retention::Keep);
                (Some(task), mailbox)
            }
            None => {
                let may_be_stored = self.engine.store.is_some()
                    && (job.kind == JobKind::Sweep || !self.tombstones.contains(parent));
                let (record, retention, room) = match job.kind {
                    JobKind::Create => {
                        (CachedRecord::new(parent), Retention::Keep, self.make_room())
                    }
                    _ if may_be_stored => (
                        CachedRecord::not_loaded(parent),
                        Retention::Unload,
                        self.check_room_to_load(is_use),
                    ),
                    _ => {
                        // No session is there to admit a call, so none of the app's code runs here.
                        job.run(&mut self.tombstones.get(parent), &mut self.engine.step());
                        return job.finish();
                    }
                };
                if job.kind != JobKind::Sweep
                    && let Err(error) = room
                {
                    return job.fail(error);
                }
                let (task, mailbox) = self.activate(record, retention);
                (Some(task), mailbox)
            }
        };
        let caller = caller.filter(|_| is_use);
        if is_use {
            // Before the job, so that the caller's next call finds the route.
            self.share_route(parent, &mailbox, caller);
        }
        if let Err(job) = mailbox.send(job) {
            self.park(Dispatch { job, caller });
        }
        if let Some(task) = task {
            self.start_actor(parent, task, caller);
        }
    }

    /// Makes an actor for the parent and enters it as awake. The caller starts the actor.
    pub(super) fn activate(
        &mut self,
        record: CachedRecord,
        retention: Retention,
    ) -> (Box<ActorTask>, Arc<Mailbox>) {
        let parent = record.parent.id;
        let deadline = self.engine.now().saturating_add(self.engine.settings.sleep_after);
        let (task, mailbox) = ActorTask::new(&self.engine, record, deadline);
        self.remove(parent);
        self.insert(parent, Residence::Awake(mailbox.clone()), retention, deadline);
        (task, mailbox)
    }

    /// Starts it on a dedicated thread if there are any, else on the caller's worker, else here.
    pub(super) fn start_actor(&self, parent: Uuid, task: Box<ActorTask>, caller: Option<WorkerId>) {
        let dedicated = parent.as_u64_pair().0.checked_rem(self.dedicated.len() as u64);
        match dedicated.map(|index| &self.dedicated[index as usize]).or(self.worker(caller)) {
            Some(worker) => worker.start(task),
            None => task.start(None),
        }
    }

    fn worker(&self, id: Option<WorkerId>) -> Option<&Worker> {
        self.workers.iter().find(|worker| Some(worker.id) == id)
    }

    /// The caller's worker learns the route.
    fn share_route(&mut self, parent: Uuid, mailbox: &Arc<Mailbox>, caller: Option<WorkerId>) {
        if let Some(worker) = self.worker(caller) {
            worker.cache_route(parent, mailbox.clone());
        }
        if let Some(entry) = self.entries.get_mut(&parent) {
            entry.cached_by |= caller.map_or(0, WorkerId::bit);
        }
    }

    fn park(&mut self, dispatch: Dispatch) {
        let parked = self.parked.entry(dispatch.job.parent).or_default();
        if parked.len() < self.engine.settings.max_waiting_per_parent {
            parked.push(dispatch);
        } else {
            dispatch.job.fail(self.engine.parent_is_busy());
        }
    }

    fn on_exit(&mut self, parent: Uuid, exit: ExitState) {
        let retention = self.remove(parent).map(|entry| entry.retention);
        let is_kept = retention == Some(Retention::Keep);
        match exit {
            ExitState::Asleep(packed, deadline) if is_kept || self.engine.store.is_none() => {
                self.passivate(parent, packed, deadline);
            }
            ExitState::Asleep(packed, deadline) => {
                if retention == Some(Retention::Evicting) {
                    self.engine.sweep_at(parent, deadline);
                }
                self.unload(&packed);
            }
            ExitState::Ended(ended) => self.tombstones.insert(*ended),
            ExitState::Nothing => {}
        }
        for dispatch in self.parked.remove(&parent).unwrap_or_default() {
            self.deliver(dispatch);
        }
        self.stop_if_draining(parent);
    }

    /// Enters the parent as asleep.
    pub(super) fn passivate(&mut self, parent: Uuid, packed: PackedParent, deadline: Millis) {
        self.insert(parent, Residence::Asleep(packed), Retention::Keep, deadline);
    }
}
