//! One parent with its children: how they begin, expire and end.

use std::collections::BTreeMap;

use actix_subsession::{EndReason, ErrorKind};

use super::super::{
    calls::Name,
    settings::{CHILD_IDLE, LIFETIME, MAX_CHILDREN, PARENT_IDLE, REMEMBER_FOR},
};

pub(super) type Attributes = BTreeMap<String, u64>;

/// The child's key, the kind of event or the reason for an end, and the last attributes.
pub(crate) type Event = (Option<String>, String, Attributes);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Token {
    pub(super) parent: usize,
    /// How many renewals came before it.
    pub(super) generation: usize,
}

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
}

#[derive(Debug, Default)]
pub(super) struct Parent {
    /// Its children are a browser's remembered logins. It sends no events.
    pub(super) is_remember_me: bool,
    /// The parent's own has no key. Empty once it has ended.
    pub(super) sessions: BTreeMap<Option<Name>, Session>,
    /// When each former token was replaced.
    pub(super) replaced: Vec<u64>,
    pub(super) events: Vec<Event>,
    last_serial: usize,
}

impl Parent {
    pub(super) fn new(is_remember_me: bool) -> Self {
        Self { is_remember_me, ..Self::default() }
    }

    pub(super) fn is_live(&self) -> bool {
        !self.sessions.is_empty()
    }

    pub(super) fn keys(&self) -> Vec<Name> {
        self.sessions.keys().copied().flatten().collect()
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

    pub(super) fn add(&mut self, key: Option<Name>, session: Session, now: u64) {
        self.last_serial += 1;
        let (serial, min_generation) = (self.last_serial, self.replaced.len());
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
        if let Some(session) = self.sessions.remove(&key) {
            self.report(key, &reason.to_string(), session.attributes);
            logins.extend(session.login);
        }
        if self.is_remember_me && self.keys().is_empty() {
            self.sessions.clear();
        }
        logins
    }

    fn idle_at(&self, key: Option<Name>) -> u64 {
        let session = &self.sessions[&key];
        if self.is_remember_me {
            return session.login.as_ref().map_or(u64::MAX, |login| login.time + REMEMBER_FOR);
        }
        let default = if key.is_some() { CHILD_IDLE } else { PARENT_IDLE };
        session.idle.unwrap_or(Some(default)).map_or(u64::MAX, |idle| session.accessed + idle)
    }

    fn too_old_at(&self) -> u64 {
        if self.is_remember_me { u64::MAX } else { self.sessions[&None].created + LIFETIME }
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
