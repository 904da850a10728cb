//! From fields to a parent.

use std::{collections::BTreeMap, mem, str, sync::Arc};

use serde::de::{DeserializeOwned, IgnoredAny};

use super::{
    field::{FORMAT, Field},
    head::{ChildHead, ParentHead},
};
use crate::{
    model::{Child, Key, Lifecycle, PARENT, Parent, Policy, Serial, SessionData},
    store::Fields,
};

/// Keeps the offsets inside `Attributes` far from overflowing.
const MAX_RECORD_BYTES: usize = 1 << 31;

#[derive(Debug, PartialEq)]
pub(crate) enum Unreadable {
    /// What is wrong, without any of the record's content.
    Corrupt(&'static str),
    /// A later release wrote it, in this format.
    Newer(u32),
}

/// `cached` gives the id, and the last-access times that the store does not know yet.
pub(crate) fn read_whole(
    cached: &Parent,
    fields: &Fields,
    policy: &Policy,
) -> Result<Parent, Unreadable> {
    if !fields.contains_key(&Field::Format.name()) {
        return Err(Unreadable::Corrupt("the format number is missing"));
    }
    let fields = fields.iter().map(|(name, value)| (name.as_slice(), Some(value.as_slice())));
    read(Parent::not_created(cached.id), cached, fields.collect(), policy)
}

pub(crate) fn read_changes(
    cached: &Parent,
    changes: &[(Vec<u8>, Option<Vec<u8>>)],
    policy: &Policy,
) -> Result<Parent, Unreadable> {
    let fields = changes.iter().map(|(name, value)| (name.as_slice(), value.as_deref()));
    read(cached.clone(), cached, fields.collect(), policy)
}

fn read(
    mut parent: Parent,
    cached: &Parent,
    fields: Vec<(&[u8], Option<&[u8]>)>,
    policy: &Policy,
) -> Result<Parent, Unreadable> {
    // First, since a newer format may have fields that would look corrupt here.
    if let Some((_, format)) = fields.iter().find(|(name, _)| *name == Field::Format.name()) {
        check_format(*format)?;
    }
    let incoming: usize =
        fields.iter().map(|(name, value)| name.len() + value.map_or(0, <[u8]>::len)).sum();
    if incoming > MAX_RECORD_BYTES {
        return Err(Unreadable::Corrupt("it is too large"));
    }
    let parsed = fields.into_iter().map(|(name, value)| Some((Field::parse(name)?, value)));
    let mut parsed: Vec<_> =
        parsed.collect::<Option<_>>().ok_or(Unreadable::Corrupt("a field has an unknown name"))?;
    // Heads come before the attributes that belong to them.
    parsed.sort_by_key(|(field, _)| *field);

    let children = mem::take(&mut parent.children).into_iter();
    let mut children = children.map(|child| (child.data.serial, child)).collect();
    for (field, value) in parsed {
        apply(&mut parent, &mut children, field, value)?;
    }
    parent.children = children.into_values().collect();
    parent.children.sort_by(|one, other| one.key.cmp(&other.key));
    check_children(&parent)?;
    keep_unsaved_access_times(&mut parent, cached);
    parent.former_timeouts.take_if(|former| **former == policy.timeouts());
    parent.recount(policy);
    Ok(parent)
}

fn check_format(value: Option<&[u8]>) -> Result<(), Unreadable> {
    match value.and_then(|value| str::from_utf8(value).ok()?.parse().ok()) {
        Some(FORMAT) => Ok(()),
        Some(newer) if newer > FORMAT => Err(Unreadable::Newer(newer)),
        _ => Err(Unreadable::Corrupt("the format number is malformed")),
    }
}

fn apply(
    parent: &mut Parent,
    children: &mut BTreeMap<Serial, Child>,
    field: Field<'_>,
    value: Option<&[u8]>,
) -> Result<(), Unreadable> {
    match (field, value) {
        (Field::Format, _) => {}
        (Field::Parent, value) => head::<ParentHead>(value.unwrap_or_default())?.restore(parent),
        (Field::Child(serial), None) => drop(children.remove(&serial)),
        (Field::Child(serial), Some(value)) => {
            let head: ChildHead = head(value)?;
            let known = children.remove(&serial);
            let mut data = known.map_or_else(
                || SessionData { serial, ..SessionData::default() },
                |child| child.data,
            );
            head.session.restore(&mut data, parent.kind);
            children.insert(serial, Child { key: Key::stored(&head.key), data });
        }
        (Field::Attribute(serial, name), value) => {
            let json = value.map(attribute).transpose()?;
            let data = match children.get_mut(&serial) {
                _ if serial == PARENT => &mut parent.root,
                Some(child) => &mut child.data,
                None if json.is_none() => return Ok(()),
                None => return Err(Unreadable::Corrupt("an attribute belongs to no session")),
            };
            Arc::make_mut(&mut data.attributes).put(name, json);
        }
    }
    Ok(())
}

fn head<T: DeserializeOwned>(json: &[u8]) -> Result<T, Unreadable> {
    serde_json::from_slice(json).map_err(|_| Unreadable::Corrupt("a session's head is malformed"))
}

fn attribute(bytes: &[u8]) -> Result<&str, Unreadable> {
    let json =
        str::from_utf8(bytes).ok().filter(|json| serde_json::from_str::<IgnoredAny>(json).is_ok());
    json.ok_or(Unreadable::Corrupt("an attribute is not JSON"))
}

fn check_children(parent: &Parent) -> Result<(), Unreadable> {
    let children = &parent.children;
    if parent.lifecycle == Lifecycle::NotCreated {
        Err(Unreadable::Corrupt("the parent's head is missing"))
    } else if !parent.is_live() && !children.is_empty() {
        Err(Unreadable::Corrupt("an ended parent has children"))
    } else if children.windows(2).any(|pair| pair[0].key == pair[1].key) {
        Err(Unreadable::Corrupt("two children have one key"))
    } else if children.iter().any(|child| child.data.serial == PARENT) {
        Err(Unreadable::Corrupt("a child has the parent's serial"))
    } else if children.iter().any(|child| child.data.serial > parent.last_serial) {
        Err(Unreadable::Corrupt("a child has a serial that is still to be given"))
    } else {
        Ok(())
    }
}

/// Takes over the last-access times in which `cached`, another copy of the parent, is ahead.
pub(crate) fn keep_unsaved_access_times(parent: &mut Parent, cached: &Parent) {
    parent.root.accessed = parent.root.accessed.max(cached.root.accessed);
    for Child { key, data } in &mut parent.children {
        let known = cached.position(key).ok().map(|position| &cached.children[position].data);
        if let Some(known) = known.filter(|known| known.serial == data.serial) {
            data.accessed = data.accessed.max(known.accessed);
        }
    }
}
