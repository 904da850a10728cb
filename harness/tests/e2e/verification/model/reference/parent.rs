//! One parent with its children: how they begin, expire and end.

use std::collections::BTreeMap;

use actix_subsession::{EndReason, ErrorKind};

use super::{
    super::{
        calls::Name,
        settings::{CHILD_IDLE, LIFETIME, MAX_CHILDREN, PARENT_IDLE, REMEMBER_FOR},
    },
    tokens::{Token, Tokens},
};

pub(super) type Attributes = BTreeMap<String, u64>;

/// The child's key, the kind of event or the reason for an end, and the last attributes.
pub(crate) type Event = (Option<String>, String, Attributes);

#[derive(Debug, Clone)]
pub(super) struct Login {
    pub(super) id: usize,
    pub(super) account: Name,
    pub(super) assumed: Vec<Name>,
    pub(super) time: u64,
    /// A remember-me parent has or had a copy of it.
    pub(super) has_copy: bool,
    /// It only ties the session to a remembered login, and lets nobody in.
    pub(super) is_link: bool,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Session {
    /// Tells it from earlier and later children with its key.
    pub(super) serial: usize,
    pub(super) attributes: Attributes,
    pub(super) login: Option<Login>,
    pub(super) created: u64,
    pub(super) accessed: u64,
    pub(super) idle: Option<Option<u64>>,
    /// The generation of its last renewal, or of the token that created it.
    pub(super) min_generation: usize,
    /// The start of its own lifetime. For a remembered login, the last time that was asked for.
    pub(super) start: Option<u64>,
}

#[derive(Debug, Default)]
pub(super) struct Parent {
    /// Its children are a browser's remembered logins. It sends no events.
    pub(super) is_remember_me: bool,
    /// The parent's own has no key. Empty once it has ended.
    pub(super) sessions: BTreeMap<Option<Name>, Session>,
    pub(super) tokens: Tokens,
    /// Its creation or its last login. The lifetime of the whole counts from here.
    pub(super) start: u64,
    pub(super) events: Vec<Event>,
    last_serial: usize,
}

impl Parent {
    pub(super) fn new(is_remember_me: bool, now: u64) -> Self {
        Self { is_remember_me, start: now, ..Self::default() }
    }

    pub(super) fn is_live(&self) -> bool {
        !self.sessions.is_empty()
    }

    pub(super) fn keys(&self) -> Vec<Name> {
        self.sessions.keys().copied().flatten().collect()
    }

    /// Whether the session is alive, and was renewed or created after `token`.
    pub(super) fn hides(&self, key: Option<Name>, token: Token) -> bool {
        self.sessions.get(&key).is_some_and(|session| session.min_generation > token.generation)
    }

    pub(super) fn hides_a_child(&self, token: Token) -> bool {
        self.keys().into_iter().any(|key| self.hides(Some(key), token))
    }

    /// Returns whether there were any.
    pub(super) fn end_hidden_children(&mut self, token: Token) -> bool {
        let mut hidden = self.keys();
        hidden.retain(|key| self.hides(Some(key), token));
        hidden.iter().for_each(|key| drop(self.remove(Some(key), EndReason::Revoked)));
        !hidden.is_empty()
    }

    pub(super) fn report(&mut self, key: Option<Name>, what: &str, last: Attributes) {
        if !self.is_remember_me {
            self.events.push((key.map(String::from), what.into(), last));
        }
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
        let oldest =
            candidates.min_by_key(|key| (self.sessions[key].accessed, self.sessions[key].serial));
        self.end(oldest.ok_or(ErrorKind::TooManyChildren)?, EndReason::Evicted);
        Ok(())
    }

    pub(super) fn add(&mut self, key: Option<Name>, session: Session, by: Token, now: u64) {
        self.last_serial += 1;
        let (serial, min_generation) = (self.last_serial, by.generation);
        let session = Session { serial, min_generation, created: now, accessed: now, ..session };
        self.sessions.insert(key, session);
        self.report(key, "created", Attributes::new());
    }

    /// Returns the logins that ended.
    pub(super) fn end(&mut self, key: Option<Name>, reason: EndReason) -> Vec<Login> {
        let mut logins = Vec::new();
        if key.is_none() {
            let is_shutdown = reason == EndReason::Shutdown;
            let reason = if is_shutdown { reason } else { EndReason::ParentEnded };
            for child in self.keys() {
                logins.extend(self.end(Some(child), reason));
            }
        }
        logins.extend(self.remove(key, reason));
        if self.is_remember_me && self.keys().is_empty() {
            self.sessions.clear();
        }
        logins
    }

    fn remove(&mut self, key: Option<Name>, reason: EndReason) -> Option<Login> {
        let session = self.sessions.remove(&key)?;
        self.report(key, &reason.to_string(), session.attributes);
        session.login
    }

    fn idle_at(&self, key: Option<Name>) -> u64 {
        let session = &self.sessions[&key];
        if self.is_remember_me {
            return session.start.map_or(u64::MAX, |start| start + REMEMBER_FOR);
        }
        let default = if key.is_some() { CHILD_IDLE } else { PARENT_IDLE };
        session.idle.unwrap_or(Some(default)).map_or(u64::MAX, |idle| session.accessed + idle)
    }

    /// Where the session's lifetime counts from at present.
    pub(super) fn start_of(&self, key: Option<Name>) -> u64 {
        self.sessions[&key].start.or(self.sessions[&None].start).unwrap_or(self.start)
    }

    fn too_old_at(&self, start: u64) -> u64 {
        if self.is_remember_me { u64::MAX } else { start + LIFETIME }
    }

    pub(super) fn expires(&self, key: Option<Name>) -> u64 {
        self.idle_at(key).min(self.idle_at(None)).min(self.too_old_at(self.start_of(key)))
    }

    /// Returns whether the parent's own session has lost its contents while the parent lives on.
    pub(super) fn expire(&mut self, now: u64) -> bool {
        if !self.is_live() {
            return false;
        }
        let whole_too_old_at = self.too_old_at(self.start);
        let ends = self.idle_at(None).min(whole_too_old_at);
        let is_due = |time: u64| time <= now.min(ends);
        let too_old_at = |this: &Self, key| {
            Some(this.too_old_at(this.start_of(key))).filter(|at| *at < ends && is_due(*at))
        };
        for key in self.keys().into_iter().map(Some) {
            if too_old_at(self, key).is_some_and(|at| at <= self.idle_at(key)) {
                self.end(key, EndReason::Lifetime);
            } else if is_due(self.idle_at(key)) {
                self.end(key, EndReason::Idle);
            }
        }
        let is_emptied = self.is_live() && too_old_at(self, None).is_some();
        if let Some(root) = self.sessions.get_mut(&None).filter(|_| is_emptied) {
            (root.attributes, root.login, root.start) = (Attributes::new(), None, None);
        }
        if ends <= now {
            let is_too_old = ends == whole_too_old_at;
            self.end(None, if is_too_old { EndReason::Lifetime } else { EndReason::Idle });
        }
        is_emptied
    }
}
