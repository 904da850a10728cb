//! One step in a parent's life, whoever owns it: expire, run, index, count, publish.
//!
//! [`Engine::run_step`] does the first two, and nothing outside the parent can tell.
//! [`Engine::announce`] does the rest once the step has taken effect: at once in memory, and after
//! the commit with a store. Callers are answered last.

use std::{mem, sync::atomic::Ordering::Relaxed};

use super::Engine;
use crate::model::{Event, Parent, PrincipalHash, StepContext, Usage};

/// What remains to be announced of a step.
#[derive(Default)]
pub(super) struct Effects {
    events: Vec<Event>,
    logins_changed: bool,
}

impl From<StepContext<'_>> for Effects {
    fn from(step: StepContext<'_>) -> Self {
        Self { events: step.events, logins_changed: step.logins_changed }
    }
}

impl Engine {
    /// The context for a step that begins now.
    pub(crate) fn step(&self) -> StepContext<'_> {
        // Past the limit only new parents are refused; those that exist get some room to go on.
        let max = self.settings.max_total_bytes;
        let ceiling = max.saturating_add((max / 4).max(self.policy().max_parent_bytes));
        let memory_is_full = self.counters.bytes.load(Relaxed) >= ceiling;
        StepContext { memory_is_full, ..StepContext::new(self.policy(), self.now()) }
    }

    /// Ends what has expired in the parent, then runs `work` on it.
    pub(super) fn run_step(
        &self,
        parent: &mut Parent,
        work: impl FnOnce(&mut Parent, &mut StepContext<'_>),
    ) -> StepContext<'_> {
        let mut step = self.step();
        parent.expire(&mut step);
        work(parent, &mut step);
        step
    }

    /// Tells the login index, the statistics and the subscribers what a step did.
    ///
    /// `counted` is what the statistics hold for this parent. `index` hands its logins to the
    /// supervisor; a store keeps an index of its own.
    pub(super) fn announce(
        &self,
        parent: &Parent,
        counted: &mut Usage,
        effects: Effects,
        index: impl FnOnce(Vec<PrincipalHash>),
    ) {
        if effects.logins_changed && self.store.is_none() {
            index(parent.principal_hashes());
        }
        let usage = parent.usage();
        self.recount(mem::replace(counted, usage), usage);
        for event in effects.events {
            let reason = event.reason().map(tracing::field::display);
            tracing::debug!(session = ?event.id(), reason, "session {}", event.kind());
            self.counters.count(event.kind());
            self.metrics().count_event(&event);
            let _ = self.events.send(Some(event));
        }
    }

    /// Takes a change of one parent into the statistics.
    pub(super) fn recount(&self, old: Usage, new: Usage) {
        self.counters.replace(old, new);
        self.metrics().replace(old, new);
    }
}
