//! The parents that ended last, so that a late call learns why. They hold no attributes.

use std::collections::VecDeque;

use foldhash::HashMap;
use uuid::Uuid;

use crate::model::Parent;

const CAPACITY: usize = 4096;

#[derive(Default)]
pub(super) struct Tombstones {
    ended: HashMap<Uuid, Parent>,
    oldest_first: VecDeque<Uuid>,
}

impl Tombstones {
    pub(super) fn insert(&mut self, parent: Parent) {
        let id = parent.id;
        if self.ended.insert(id, parent).is_none() {
            self.oldest_first.push_back(id);
        }
        if self.oldest_first.len() > CAPACITY
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.ended.remove(&oldest);
        }
    }

    pub(super) fn contains(&self, id: Uuid) -> bool {
        self.ended.contains_key(&id)
    }

    /// The parent as it ended, or one that never lived.
    pub(super) fn get(&self, id: Uuid) -> Parent {
        self.ended.get(&id).cloned().unwrap_or_else(|| Parent::not_created(id))
    }
}
