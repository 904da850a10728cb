//! The reference's parents: plain maps, with no actor, store, sleep or timer.

use std::collections::BTreeMap;

use actix_subsession::{EndReason, ErrorKind};

use super::calls::Name;

pub(super) const CHILD_IDLE: u64 = 6_000;
pub(super) const PARENT_IDLE: u64 = 15_000;
pub(super) const LIFETIME: u64 = 40_000;
pub(super) const GRACE: u64 = 2_000;
pub(super) const MAX_CHILDREN: usize = 3;

pub(super) type Attributes = BTreeMap<String, u64>;

/// An event: the child's key, the kind or the reason for an end, and the last attributes.
pub(super) type Happening = (Option<String>, String, Attributes);

#[derive(Debug, Clone, Default)]
pub(super) struct Node {
    /// Tells it from earlier and later children with its key.
    pub(super) birth: usize,
    pub(super) attributes: Attributes,
    pub(super) login: Option<Name>,
    pub(super) created: u64,
    pub(super) accessed: u64,
    pub(super) idle: Option<Option<u64>>,
    /// The number of the last token that was issued through it.
    pub(super) renewal: usize,
}

#[derive(Debug, Default)]
pub(super) struct Family {
    /// The parent has no key. Empty once it has ended.
    pub(super) nodes: BTreeMap<Option<Name>, Node>,
    /// When each former token was replaced.
    pub(super) replaced: Vec<u64>,
    pub(super) events: Vec<Happening>,
    births: usize,
}

impl Family {
    pub(super) fn is_live(&self) -> bool {
        !self.nodes.is_empty()
    }

    pub(super) fn keys(&self) -> Vec<Name> {
        self.nodes.keys().copied().flatten().collect()
    }

    pub(super) fn report(&mut self, key: Option<Name>, what: &str, last: Attributes) {
        self.events.push((key.map(String::from), what.into(), last));
    }

    /// At the limit, the child used longest ago goes if `evicts`, but never `spared`.
    pub(super) fn make_room(
        &mut self,
        evicts: bool,
        spared: Option<Name>,
    ) -> Result<(), ErrorKind> {
        if self.keys().len() < MAX_CHILDREN {
            return Ok(());
        }
        let candidates = self.keys().into_iter().map(Some).filter(|key| evicts && *key != spared);
        let oldest = candidates.min_by_key(|key| (self.nodes[key].accessed, self.nodes[key].birth));
        self.end(oldest.ok_or(ErrorKind::TooManyChildren)?, EndReason::Evicted);
        Ok(())
    }

    pub(super) fn add(&mut self, key: Option<Name>, node: Node, now: u64) {
        self.births += 1;
        let (birth, renewal) = (self.births, self.replaced.len());
        self.nodes.insert(key, Node { birth, renewal, created: now, accessed: now, ..node });
        self.report(key, "created", Attributes::new());
    }

    pub(super) fn end(&mut self, key: Option<Name>, reason: EndReason) {
        if key.is_none() {
            let is_shutdown = reason == EndReason::Shutdown;
            for child in self.keys() {
                self.end(Some(child), if is_shutdown { reason } else { EndReason::ParentEnded });
            }
        }
        if let Some(node) = self.nodes.remove(&key) {
            self.report(key, &reason.to_string(), node.attributes);
        }
    }

    fn idle_at(&self, key: Option<Name>) -> u64 {
        let node = &self.nodes[&key];
        let default = if key.is_some() { CHILD_IDLE } else { PARENT_IDLE };
        node.idle.unwrap_or(Some(default)).map_or(u64::MAX, |idle| node.accessed + idle)
    }

    fn too_old_at(&self) -> u64 {
        self.nodes[&None].created + LIFETIME
    }

    pub(super) fn expires(&self, key: Option<Name>) -> u64 {
        self.idle_at(key).min(self.idle_at(None)).min(self.too_old_at())
    }

    pub(super) fn expire(&mut self, now: u64) {
        if !self.is_live() {
            return;
        }
        let ends = self.expires(None);
        for key in self.keys().into_iter().map(Some) {
            if self.idle_at(key) <= now.min(ends) {
                self.end(key, EndReason::Idle);
            }
        }
        if ends <= now {
            let is_too_old = ends == self.too_old_at();
            self.end(None, if is_too_old { EndReason::Lifetime } else { EndReason::Idle });
        }
    }
}
