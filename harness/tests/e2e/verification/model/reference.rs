//! What the promises say that each call answers. It shares no code with the library.

use actix_subsession::{EndReason, ErrorKind};
use serde_json::{Value, json};

use super::{
    calls::{Call, Name, Outcome},
    family::{Attributes, Family, GRACE, Node},
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Token {
    pub(super) family: usize,
    /// How many tokens the family had before it.
    number: usize,
}

/// What a response does to the browser's cookie.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) enum Cookie {
    #[default]
    Kept,
    Set(Token),
    Removed,
}

/// A request's handle, which may outlive its response.
#[derive(Debug, Default)]
pub(super) struct Handle {
    pub(super) key: Option<Name>,
    pub(super) has_responded: bool,
    pub(super) cookie: Cookie,
    /// Until the first call.
    presented: Option<Token>,
    accepted: Option<Token>,
    is_in_grace: bool,
    /// The birth of the session that it has seen.
    seen: Option<usize>,
    /// It ended its session before the response, and has not gone on to another.
    has_invalidated: bool,
}

impl Handle {
    pub(super) fn new(presented: Option<Token>, key: Option<Name>) -> Self {
        Self { presented, key, ..Self::default() }
    }

    pub(super) fn has_seen_its_session(&self) -> bool {
        self.seen.is_some()
    }
}

#[derive(Debug, Default)]
pub(super) struct Reference {
    pub(super) families: Vec<Family>,
    pub(super) now: u64,
    pub(super) evicts: bool,
}

impl Reference {
    pub(super) fn advance(&mut self, span: u64) {
        self.now += span;
        self.families.iter_mut().for_each(|family| family.expire(self.now));
    }

    pub(super) fn revoke(&mut self, account: Name) {
        for family in &mut self.families {
            for key in family.nodes.keys().copied().collect::<Vec<_>>() {
                if family.nodes.get(&key).is_some_and(|node| node.login == Some(account)) {
                    family.end(key, EndReason::Revoked);
                }
            }
        }
    }

    pub(super) fn call(&mut self, handle: &mut Handle, call: Call, passive: bool) -> Outcome {
        match call {
            // It asks the parent, whatever has become of the child.
            Call::Children if handle.key.is_some() => {
                self.check_cookie(handle);
                self.call(
                    &mut Handle { accepted: handle.accepted, ..Handle::default() },
                    call,
                    passive,
                )
            }
            Call::SignIn(_) => {
                self.call(handle, Call::WhoIsIt, passive)?;
                self.admit_and_apply(handle, call, passive)
            }
            _ => match (call, self.admit_and_apply(handle, call, passive)) {
                (Call::Invalidate, Err(ErrorKind::Ended)) | (Call::WhoIsIt, Err(_)) => {
                    Ok(Value::Null)
                }
                (_, outcome) => outcome,
            },
        }
    }

    fn admit_and_apply(&mut self, handle: &mut Handle, call: Call, passive: bool) -> Outcome {
        let renews = matches!(call, Call::Renew | Call::SignIn(_));
        if handle.has_responded && handle.has_invalidated {
            return Err(ErrorKind::Ended);
        } else if handle.has_responded && renews {
            return Err(ErrorKind::NoResponse);
        }
        self.check_cookie(handle);
        match self.admit(handle, renews || matches!(call, Call::Fork(_))) {
            Err(ErrorKind::Renewed) if renews => *handle = Handle::new(None, handle.key),
            admitted => admitted?,
        }
        let now = self.now;
        if let Some(token) = handle.accepted.filter(|_| !passive) {
            let nodes = self.families[token.family].nodes.iter_mut();
            let used = nodes.filter(|(key, _)| key.is_none() || **key == handle.key);
            used.for_each(|(_, node)| node.accessed = now);
        }
        let outcome = self.apply(handle, call);
        if let Some(node) = self.node(handle) {
            (handle.seen, handle.has_invalidated) = (Some(node.birth), false);
        }
        outcome
    }

    fn check_cookie(&self, handle: &mut Handle) {
        let Some(token) = handle.presented.take() else { return };
        let family = &self.families[token.family];
        match family.replaced.get(token.number) {
            _ if !family.is_live() => {}
            None => handle.accepted = Some(token),
            Some(replaced) => handle.is_in_grace = self.now < replaced + GRACE,
        }
    }

    /// Promises 11 and 16.
    pub(super) fn admit(&self, handle: &Handle, reaches_further: bool) -> Result<(), ErrorKind> {
        let Some(token) = handle.accepted else { return Ok(()) };
        let (family, node) = (&self.families[token.family], self.node(handle));
        if !family.is_live() || (handle.seen.is_some() && handle.seen != node.map(|it| it.birth)) {
            return Err(ErrorKind::Ended);
        }
        let keeps_its_child = handle.key.is_some()
            && handle.seen.is_some()
            && !reaches_further
            && node.unwrap().renewal.max(family.nodes[&None].renewal) <= token.number;
        let is_current = token.number == family.replaced.len();
        if is_current || keeps_its_child { Ok(()) } else { Err(ErrorKind::Renewed) }
    }

    fn family(&self, handle: &Handle) -> Option<&Family> {
        handle.accepted.map(|token| &self.families[token.family])
    }

    fn node(&self, handle: &Handle) -> Option<&Node> {
        self.family(handle)?.nodes.get(&handle.key)
    }

    fn apply(&mut self, handle: &mut Handle, call: Call) -> Outcome {
        let (family, node) = (self.family(handle), self.node(handle).cloned());
        let root = family.map(|family| family.nodes[&None].clone()).unwrap_or_default();
        let unborn = Node { attributes: root.attributes.clone(), ..Node::default() };
        let mut new = node.clone().unwrap_or(unborn);
        let mut answer = Value::Null;
        match call {
            Call::Entries => return Ok(json!(new.attributes)),
            Call::WhoIsIt => return Ok(json!(new.login)),
            Call::Children => return Ok(json!(family.map(Family::keys).unwrap_or_default())),
            Call::Info => {
                let times =
                    |it: Node| [it.created, it.accessed, family.unwrap().expires(handle.key)];
                return Ok(json!(node.map(times)));
            }
            Call::Invalidate => return self.invalidate(handle),
            Call::Fork(key) if family.is_some_and(|family| family.keys().contains(&key)) => {
                return Err(ErrorKind::AlreadyExists);
            }
            Call::Fork(key) => {
                let fork = Node { login: None, idle: handle.key.and(new.idle), ..new };
                return self.store(handle, Some(key), fork, false).map(|()| answer);
            }
            Call::Insert(name, value) => drop(new.attributes.insert(name.into(), value)),
            Call::Increment(name) => {
                let number = new.attributes.entry(name.into()).or_default();
                *number += 1;
                answer = json!(number);
            }
            Call::Remove(name) if !new.attributes.contains_key(name) => return Ok(answer),
            Call::Remove(name) => answer = json!(new.attributes.remove(name)),
            Call::Clear if new.attributes.is_empty() => return Ok(answer),
            Call::Clear => new.attributes.clear(),
            Call::Move => {
                let x = new.attributes.remove("x").ok_or(ErrorKind::Aborted)?;
                new.attributes.insert("y".into(), x);
            }
            Call::SetIdle(idle) => new.idle = Some(idle),
            Call::SignIn(account) => {
                let is_anothers = |node: &Node| node.login.is_some_and(|login| login != account);
                if is_anothers(&new) || (new.login.is_none() && is_anothers(&root)) {
                    new.attributes = if is_anothers(&root) { [].into() } else { root.attributes };
                }
                new.login = Some(account);
            }
            Call::Create | Call::Renew => {}
        }
        let renews = matches!(call, Call::Renew | Call::SignIn(_));
        self.store(handle, handle.key, new, renews).map(|()| answer)
    }

    /// Writes the session `key`, and brings it and its parent to life if need be.
    fn store(
        &mut self,
        handle: &mut Handle,
        key: Option<Name>,
        node: Node,
        renews: bool,
    ) -> Result<(), ErrorKind> {
        let mut token = match handle.accepted {
            Some(token) => token,
            None if handle.is_in_grace && !renews => return Err(ErrorKind::Renewed),
            None if handle.has_responded => return Err(ErrorKind::NoResponse),
            None => {
                self.families.push(Family::default());
                Token { family: self.families.len() - 1, number: 0 }
            }
        };
        let family = &mut self.families[token.family];
        if !family.is_live() && key.is_some() {
            family.add(None, Node::default(), self.now);
        }
        if let Some(old) = family.nodes.get_mut(&key) {
            *old = node;
        } else {
            family.make_room(self.evicts, handle.key)?;
            family.add(key, node, self.now);
        }
        if renews && handle.accepted.is_some() {
            family.replaced.push(self.now);
            token.number += 1;
            family.nodes.get_mut(&key).unwrap().renewal = token.number;
            family.report(key, "renewed", Attributes::new());
        }
        if handle.accepted.replace(token) != Some(token) {
            handle.cookie = Cookie::Set(token);
        }
        Ok(())
    }

    fn invalidate(&mut self, handle: &mut Handle) -> Outcome {
        let Some(token) = handle.accepted else {
            return if handle.is_in_grace { Err(ErrorKind::Renewed) } else { Ok(Value::Null) };
        };
        let Some(birth) = self.node(handle).map(|node| node.birth) else { return Ok(Value::Null) };
        self.families[token.family].end(handle.key, EndReason::Invalidated);
        if handle.has_responded {
            handle.seen = Some(birth);
            return Ok(Value::Null);
        }
        (handle.seen, handle.has_invalidated) = (None, true);
        if handle.key.is_none() {
            (handle.accepted, handle.is_in_grace, handle.cookie) = (None, false, Cookie::Removed);
        }
        Ok(Value::Null)
    }
}
