use std::collections::VecDeque;

use foldhash::HashMap;
use uuid::Uuid;

use crate::model::Parent;

const PLOTS: usize = 4096;

/// The parents that ended last, so that a late call learns why. They hold no attributes.
#[derive(Default)]
pub(super) struct Graveyard {
    ended: HashMap<Uuid, Parent>,
    oldest_first: VecDeque<Uuid>,
}

impl Graveyard {
    pub(super) fn bury(&mut self, parent: Parent) {
        let id = parent.id;
        if self.ended.insert(id, parent).is_none() {
            self.oldest_first.push_back(id);
        }
        if self.oldest_first.len() > PLOTS
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.ended.remove(&oldest);
        }
    }

    pub(super) fn holds(&self, id: Uuid) -> bool {
        self.ended.contains_key(&id)
    }

    /// The parent as it ended, or one that never lived.
    pub(super) fn get(&self, id: Uuid) -> Parent {
        self.ended.get(&id).cloned().unwrap_or_else(|| Parent::not_created(id))
    }
}
