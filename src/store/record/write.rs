//! From two states of a parent to the commit that leads from one to the other.

use std::{
    hash::{BuildHasher, RandomState},
    iter,
    sync::Arc,
    time::Duration,
};

use serde::Serialize;

use super::{
    field::{FORMAT, Field},
    head::{ChildHead, ParentHead},
};
use crate::{
    model::{
        Attributes, Child, LastAccess, Lifecycle, Millis, NEVER, Parent, Serial, SessionData,
        StepContext, to_system_time,
    },
    store::{Commit, Version, Write},
};

/// How long the reason for a watched parent's end stays, for the nodes that poll for it.
const TOMBSTONE: Millis = 5_000;

/// How long past its end a record is kept for a node to send its events.
const EVENT_GRACE: Millis = 60 * 60 * 1000;

/// A stored last-access time may lag by this fraction of the idle timeout.
const LAG_DIVISOR: Millis = 20;

/// Calls share a commit, so a small write must not keep a logout from counting as a removal.
const ADDED_BY_A_REMOVAL: usize = 4096;

/// Which last-access times are worth a commit of their own.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum AccessTimes {
    Lagging,
    All,
    /// All, and the record's due time must be set again even if none moved.
    Swept,
}

/// The stored state of a parent, and the state that a step made of it.
pub(crate) struct Diff<'a> {
    pub(crate) stored: &'a Parent,
    pub(crate) version: Option<Version>,
    pub(crate) parent: &'a mut Parent,
    pub(crate) is_shared: bool,
}

impl Diff<'_> {
    /// `None` if there is nothing to store. Marks the access times in the commit as saved.
    pub(crate) fn commit(
        self,
        step: &StepContext<'_>,
        access_times: AccessTimes,
    ) -> Option<Commit> {
        let (id, expected) = (self.parent.id, self.version);
        let is_news = self.stored.is_live() || access_times == AccessTimes::Swept;
        let write = match self.parent.lifecycle {
            Lifecycle::Live => Some(self.write_live(step, access_times)?),
            _ if expected.is_none() || !is_news => return None,
            Lifecycle::Ended(_, at) if self.is_shared && self.parent.watched => {
                let due = at.saturating_add(TOMBSTONE);
                (step.now < due).then(|| self.write(step, true, due, due))
            }
            _ => None,
        };
        Some(Commit { id, expected, write, is_optional: false })
    }

    fn write_live(self, step: &StepContext<'_>, access_times: AccessTimes) -> Option<Write> {
        let (policy, parent) = (step.policy, &*self.parent);
        let lags = |data: &SessionData| lag(data) > parent.idle_timeout(data, policy) / LAG_DIVISOR;
        let saves_access_times = match access_times {
            AccessTimes::Lagging => parent.sessions().any(|(_, data)| lags(data)),
            AccessTimes::All => has_unsaved_access_times(parent),
            AccessTimes::Swept => true,
        };
        // Other nodes must learn the timeouts that now hold, and the due time moves with them.
        let has_new_timeouts = self.stored.former_timeouts.is_some();
        let reindex = saves_access_times
            || has_new_timeouts
            || (step.changed && !same_heads(self.stored, parent));
        if !reindex && !step.changed {
            return None;
        }
        if reindex {
            let children = self.parent.children.iter_mut().map(|child| &mut child.data);
            iter::once(&mut self.parent.root)
                .chain(children)
                .for_each(|data| data.saved = data.accessed);
        }
        let due = self.parent.first_expiry(policy, LastAccess::Saved);
        let (ends, _) = self.parent.own_expiry(policy, LastAccess::Saved);
        Some(self.write(step, reindex, due, ends))
            .filter(|write| reindex || !write.fields.is_empty())
    }

    fn write(&self, step: &StepContext<'_>, reindex: bool, due: Millis, ends: Millis) -> Write {
        let keep_for = ends.saturating_sub(step.now).saturating_add(EVENT_GRACE);
        let FieldChanges { fields, attribute_bytes } =
            FieldChanges::between(self.stored, self.parent, step.policy.timeouts());
        let removes = !self.parent.is_live() || fields.iter().any(|(_, value)| value.is_none());
        Write {
            // Each `RandomState` has new keys, and making one needs no system call.
            version: Version(RandomState::new().hash_one(self.parent.id)),
            fields,
            due: (due != NEVER).then(|| to_system_time(due)),
            keep_for: (ends != NEVER).then(|| Duration::from_millis(keep_for)),
            logins: self.parent.principal_hashes().iter().map(ToString::to_string).collect(),
            reindex,
            is_removal: removes && attribute_bytes <= ADDED_BY_A_REMOVAL,
        }
    }
}

pub(crate) fn has_unsaved_access_times(parent: &Parent) -> bool {
    parent.is_live() && parent.sessions().any(|(_, data)| lag(data) > 0)
}

fn lag(data: &SessionData) -> Millis {
    data.accessed.saturating_sub(data.saved)
}

fn same_heads(old: &Parent, new: &Parent) -> bool {
    same_parent_head(old, new)
        && old.children.len() == new.children.len()
        && iter::zip(&old.children, &new.children).all(|(old, new)| same_head(&old.data, &new.data))
}

fn same_parent_head(old: &Parent, new: &Parent) -> bool {
    let facts = |one: &Parent| {
        (
            one.lifecycle,
            one.generation,
            one.last_serial,
            one.watched,
            one.last_login,
            one.is_cross_site,
        )
    };
    facts(old) == facts(new)
        && old.login_renewal == new.login_renewal
        && old.ended_children == new.ended_children
        && same_head(&old.root, &new.root)
}

fn same_head(old: &SessionData, new: &SessionData) -> bool {
    let facts = |one: &SessionData| {
        (one.serial, one.min_generation, one.saved, one.idle, one.lifetime_start)
    };
    facts(old) == facts(new) && old.login == new.login && old.transient == new.transient
}

#[derive(Default)]
struct FieldChanges {
    fields: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// Of the attributes that are set.
    attribute_bytes: usize,
}

impl FieldChanges {
    fn between(old: &Parent, new: &Parent, timeouts: crate::model::Timeouts) -> Self {
        let mut changes = Self::default();
        if old.lifecycle == Lifecycle::NotCreated {
            changes.set(Field::Format, &FORMAT);
        }
        if !same_parent_head(old, new) || old.former_timeouts.is_some() {
            changes.set(Field::Parent, &ParentHead::of(new, timeouts));
        }
        changes.attributes(new.root.serial, &old.root.attributes, &new.root.attributes);
        for (place, child) in new.children.iter().enumerate() {
            let SessionData { serial, attributes, .. } = &child.data;
            let known = counterpart(old, child, place);
            if known.is_none_or(|known| !same_head(known, &child.data)) {
                changes.set(Field::Child(*serial), &ChildHead::of(child));
            }
            match known {
                Some(known) => changes.attributes(*serial, &known.attributes, attributes),
                None => changes.attributes(*serial, &Attributes::none(), attributes),
            }
        }
        let is_gone = |(place, child): &(usize, &Child)| counterpart(new, child, *place).is_none();
        for (_, gone) in old.children.iter().enumerate().filter(is_gone) {
            changes.fields.push((Field::Child(gone.data.serial).name(), None));
            changes.attributes(gone.data.serial, &gone.data.attributes, &Attributes::none());
        }
        changes
    }

    fn set(&mut self, field: Field<'_>, value: &impl Serialize) {
        let json = serde_json::to_vec(value).expect("heads hold only numbers, text and lists");
        self.fields.push((field.name(), Some(json)));
    }

    fn attributes(&mut self, serial: Serial, old: &Arc<Attributes>, new: &Arc<Attributes>) {
        if Arc::ptr_eq(old, new) {
            return;
        }
        let field = |name| Field::Attribute(serial, name).name();
        if let Some(changes) = new.changes_since(old) {
            for (name, json) in
                changes.iter().filter(|(name, json)| old.get(name) != json.as_deref())
            {
                self.attribute_bytes += json.as_ref().map_or(0, |json| name.len() + json.len());
                self.fields.push((field(name), json.as_deref().map(Vec::from)));
            }
            return;
        }
        // Both are sorted by name, so one pass finds what differs.
        let mut old = old.iter().peekable();
        for (name, json) in new.iter() {
            while let Some((removed, _)) = old.next_if(|(known, _)| *known < name) {
                self.fields.push((field(removed), None));
            }
            if old.next_if(|(known, _)| *known == name) != Some((name, json)) {
                self.attribute_bytes += name.len() + json.len();
                self.fields.push((field(name), Some(json.into())));
            }
        }
        self.fields.extend(old.map(|(removed, _)| (field(removed), None)));
    }
}

/// The same child in another state of its parent, where it usually has the same `place`.
fn counterpart<'a>(parent: &'a Parent, child: &Child, place: usize) -> Option<&'a SessionData> {
    let at = |place: usize| {
        Some(&parent.children.get(place)?.data).filter(|data| data.serial == child.data.serial)
    };
    at(place).or_else(|| at(parent.position(&child.key).ok()?))
}
