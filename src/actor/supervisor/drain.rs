//! The supervisor's part in a shutdown: it stops every parent.
//!
//! Jobs that were admitted earlier may still wake a parent, so each is stopped again after every
//! delivery and every exit.

use std::{mem, sync::atomic::Ordering::SeqCst};

use actix::{Context, Handler};
use uuid::Uuid;

use super::registry::{Residence, Retention, Supervisor};
use crate::{
    actor::{messages::Drain, parent::CachedRecord},
    model::{EndReason, Usage},
    store::record::has_unsaved_access_times,
};

impl Handler<Drain> for Supervisor {
    type Result = bool;

    fn handle(&mut self, _: Drain, _: &mut Context<Self>) -> bool {
        self.enter_new_parents();
        if !mem::replace(&mut self.is_draining, true) {
            for parent in self.list(None, usize::MAX) {
                self.stop_if_draining(parent);
            }
        }
        self.engine.counters.held.load(SeqCst) == 0
    }
}

impl Supervisor {
    pub(super) fn stop_if_draining(&mut self, parent: Uuid) {
        if !self.is_draining {
            return;
        }
        match self.residence(parent) {
            Some(Residence::Awake(mailbox)) => mailbox.stop(),
            Some(Residence::Asleep(packed)) if self.engine.store.is_some() => {
                // One whose worker has stopped had no time to store its last access.
                let record = CachedRecord::unpack(packed);
                if has_unsaved_access_times(&record.parent) {
                    let (task, mailbox) = self.activate(record, Retention::Unload);
                    mailbox.stop();
                    self.start_actor(parent, task, None);
                } else {
                    self.engine.recount(record.parent.usage(), Usage::default());
                    self.remove(parent);
                }
            }
            Some(Residence::Asleep(_)) => {
                self.step_asleep(parent, |parent, step| parent.end(step, EndReason::Shutdown))
            }
            None => {}
        }
    }
}
