//! One deadline for each parent, in order, so that finding what is due costs only that.

use std::collections::BTreeSet;

use uuid::Uuid;

use crate::model::{Millis, NEVER};

#[derive(Default)]
pub(super) struct Deadlines(BTreeSet<(Millis, Uuid)>);

impl Deadlines {
    /// Moves a parent's deadline from `*held`, which its entry keeps, to `new`.
    pub(super) fn reset(&mut self, parent: Uuid, held: &mut Millis, new: Millis) {
        if *held != NEVER {
            self.0.remove(&(*held, parent));
        }
        if new != NEVER {
            self.0.insert((new, parent));
        }
        *held = new;
    }

    pub(super) fn first_due(&self, now: Millis) -> Option<Uuid> {
        self.0.first().filter(|(deadline, _)| *deadline <= now).map(|(_, parent)| *parent)
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}
