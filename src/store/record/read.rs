//! From fields to a parent.

use std::{collections::BTreeMap, mem, str, sync::Arc};

use serde::de::{DeserializeOwned, IgnoredAny};

use super::{
    FORMAT, Field,
    head::{ChildHead, ParentHead},
};
use crate::{
    model::{Child, Key, Life, Node, PARENT, Parent, Rules, Serial},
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
    rules: &Rules,
) -> Result<Parent, Unreadable> {
    if !fields.contains_key(&Field::Format.name()) {
        return Err(Unreadable::Corrupt("the format number is missing"));
    }
    let fields = fields.iter().map(|(name, value)| (name.as_slice(), Some(value.as_slice())));
    read(Parent::unborn(cached.id), cached, fields.collect(), rules)
}

pub(crate) fn read_changes(
    cached: &Parent,
    changes: &[(Vec<u8>, Option<Vec<u8>>)],
    rules: &Rules,
) -> Result<Parent, Unreadable> {
    let fields = changes.iter().map(|(name, value)| (name.as_slice(), value.as_deref()));
    read(cached.clone(), cached, fields.collect(), rules)
}

fn read(
    mut parent: Parent,
    cached: &Parent,
    fields: Vec<(&[u8], Option<&[u8]>)>,
    rules: &Rules,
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
    let mut children = children.map(|child| (child.node.serial, child)).collect();
    for (field, value) in parsed {
        apply(&mut parent, &mut children, field, value)?;
    }
    parent.children = children.into_values().collect();
    parent.children.sort_by(|one, other| one.key.cmp(&other.key));
    check_family(&parent)?;
    keep_unsaved_clocks(&mut parent, cached);
    parent.recount(rules);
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
            let mut node =
                known.map_or_else(|| Node { serial, ..Node::default() }, |child| child.node);
            head.session.restore(&mut node);
            children.insert(serial, Child { key: Key::stored(&head.key), node });
        }
        (Field::Attribute(serial, name), value) => {
            let json = value.map(attribute).transpose()?;
            let node = match children.get_mut(&serial) {
                _ if serial == PARENT => &mut parent.root,
                Some(child) => &mut child.node,
                None if json.is_none() => return Ok(()),
                None => return Err(Unreadable::Corrupt("an attribute belongs to no session")),
            };
            Arc::make_mut(&mut node.attributes).put(name, json);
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

fn check_family(parent: &Parent) -> Result<(), Unreadable> {
    let children = &parent.children;
    if parent.life == Life::Unborn {
        Err(Unreadable::Corrupt("the parent's head is missing"))
    } else if !parent.is_live() && !children.is_empty() {
        Err(Unreadable::Corrupt("an ended parent has children"))
    } else if children.windows(2).any(|pair| pair[0].key == pair[1].key) {
        Err(Unreadable::Corrupt("two children have one key"))
    } else if children.iter().any(|child| child.node.serial == PARENT) {
        Err(Unreadable::Corrupt("a child has the parent's serial"))
    } else if children.iter().any(|child| child.node.serial > parent.births) {
        Err(Unreadable::Corrupt("a child has a serial that is still to be given"))
    } else {
        Ok(())
    }
}

fn keep_unsaved_clocks(parent: &mut Parent, cached: &Parent) {
    parent.root.accessed = parent.root.accessed.max(cached.root.accessed);
    for Child { key, node } in &mut parent.children {
        let known = cached.position(key).ok().map(|position| &cached.children[position].node);
        if let Some(known) = known.filter(|known| known.serial == node.serial) {
            node.accessed = node.accessed.max(known.accessed);
        }
    }
}
