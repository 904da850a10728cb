//! One page of parents, and what the inspector tells of each. Looking moves no clock.

use std::{borrow::Cow, collections::BTreeSet};

use serde_json::{Value, json};
use uuid::Uuid;

use super::NameFilter;
use crate::{
    Error, SessionId, Sessions,
    model::{Key, Login, Parent, ParentKind, Policy, SessionData, to_millis},
};

const PAGE: usize = 25;
const SHOWN_ATTRIBUTES: usize = 32;
const SHOWN_CHARACTERS: usize = 200;

pub(super) struct Matches {
    /// Copies, which share the attributes, so that no actor spends time on the page.
    pub(super) parents: Vec<Parent>,
    /// Where the next page starts, if there is one.
    pub(super) next: Option<Uuid>,
}

pub(super) async fn find(
    sessions: &Sessions,
    text: &str,
    after: Option<Uuid>,
) -> Result<Matches, Error> {
    let mut parents = if text.is_empty() {
        let after = after.map(SessionId::of_parent);
        sessions.list_as(after.as_ref(), PAGE + 1, |parent, _| parent.clone()).await?
    } else {
        search(sessions, text, after).await?
    };
    let next = (parents.len() > PAGE).then(|| parents[PAGE - 1].id);
    parents.truncate(PAGE);
    Ok(Matches { parents, next })
}

/// `text` is tried both as an id and as a principal's name, since a name may look like an id.
async fn search(
    sessions: &Sessions,
    text: &str,
    after: Option<Uuid>,
) -> Result<Vec<Parent>, Error> {
    let engine = sessions.engine();
    let by_id = text.trim().parse::<SessionId>().ok().map(|id| id.parent);
    let ids: BTreeSet<_> = engine.find_by_login(text).await?.into_iter().chain(by_id).collect();
    let mut found = Vec::new();
    for id in ids.into_iter().filter(|id| Some(*id) > after) {
        let parent = engine.peek(id, |parent, _| parent.clone()).await?;
        if parent.is_live() && (Some(id) == by_id || has_login_of(&parent, text)) {
            found.push(parent);
        }
        if found.len() > PAGE {
            break;
        }
    }
    Ok(found)
}

fn has_login_of(parent: &Parent, name: &str) -> bool {
    let logins = parent.sessions().filter_map(|(_, data)| data.login.as_deref());
    logins.flat_map(Login::identities).any(|principal| principal.name() == name)
}

pub(super) fn describe(parent: &Parent, policy: &Policy, shows_value: &NameFilter) -> Value {
    let one = |key: Option<&Key>, data: &SessionData| {
        let info = parent.info(key, data, policy);
        let attributes = data.attributes.iter().take(SHOWN_ATTRIBUTES).map(|(name, json)| {
            json!({ "name": shorten(name), "value": shows_value(name).then(|| shorten(json)) })
        });
        json!({
            "id": info.id(),
            "serial": data.serial,
            "key": key.filter(|key| **key != Key::of_remembered_parent()),
            "login": data.login.as_deref().map(|login| json!({
                "principal": login.principal,
                "acting_as": login.assumed.last(),
                "is_remembered": login.remembered_in().is_some(),
                "is_recalled": login.is_link(),
            })),
            "bytes": info.bytes(),
            "created": data.created,
            "accessed": data.accessed,
            "expires": info.expires().map(to_millis),
            "address": info.address(),
            "agent": info.user_agent(),
            "attribute_count": data.attributes.iter().len(),
            "attributes": attributes.collect::<Vec<_>>(),
        })
    };
    let mut described = one(None, &parent.root);
    described["holds_remembered_logins"] = (parent.kind == ParentKind::Remember).into();
    described["children"] =
        parent.children.iter().map(|child| one(Some(&child.key), &child.data)).collect();
    described
}

fn shorten(text: &str) -> Cow<'_, str> {
    match text.char_indices().nth(SHOWN_CHARACTERS) {
        Some((end, _)) => format!("{}…", &text[..end]).into(),
        None => text.into(),
    }
}
