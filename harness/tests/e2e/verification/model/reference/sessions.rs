//! The calls on a session: who is admitted, and what is read and written.

use std::mem;

use actix_subsession::{EndReason, ErrorKind};
use serde_json::{Value, json};

use super::{
    super::{
        calls::{Call, Name, Outcome},
        settings::GRACE,
    },
    handle::{Access, CookieChange, Handle, Seen, Target},
    parent::{Attributes, Event, Login, Parent, Session, Token},
};

#[derive(Debug, Default)]
pub(crate) struct Reference {
    pub(super) parents: Vec<Parent>,
    pub(crate) now: u64,
    pub(super) last_login: usize,
    evicts: bool,
}

/// What a step needs of its token.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    OwnSession,
    Sibling,
    Renewal,
}

impl Reference {
    pub(crate) fn new(evicts: bool) -> Self {
        Self { evicts, ..Self::default() }
    }

    pub(crate) fn advance(&mut self, span: u64) {
        self.now += span;
        self.parents.iter_mut().for_each(|parent| parent.expire(self.now));
    }

    pub(crate) fn shut_down(&mut self) {
        self.parents.iter_mut().for_each(|parent| drop(parent.end(None, EndReason::Shutdown)));
    }

    pub(crate) fn live_parents(&self) -> usize {
        self.parents.iter().filter(|parent| parent.is_live() && !parent.is_remember_me).count()
    }

    /// Each parent's events since the last time.
    pub(crate) fn take_events(&mut self) -> Vec<Vec<Event>> {
        self.parents.iter_mut().map(|parent| mem::take(&mut parent.events)).collect()
    }

    /// Whether a wait for the end of the handle's session would go on.
    pub(crate) fn is_admitted(&self, handle: &mut Handle) -> bool {
        self.admit(&handle.own(), Reach::OwnSession).is_ok()
    }

    pub(crate) fn call(&mut self, handle: &mut Handle, call: Call, passive: bool) -> Outcome {
        handle.passive = passive;
        match call {
            Call::Login(account, remember) => self.login(handle, account, remember),
            Call::Identity => Ok(self.describe_identity(handle)),
            Call::RunAs(account) => self.run_as(handle, account),
            Call::ReleaseRunAs => self.release_run_as(handle),
            Call::RevokeOthers => self.revoke_others(handle),
            Call::Invalidate => self.invalidate(handle),
            Call::Children => self.step(handle.parent(), Reach::Sibling, |this, target| {
                Ok(json!(this.parent(target).map(Parent::keys).unwrap_or_default()))
            }),
            Call::Renew => self.step(handle.own(), Reach::Renewal, |this, target| {
                this.write_and_renew(target, this.session_or_new(target)).map(|()| Value::Null)
            }),
            Call::Fork(key) => {
                self.step(handle.own(), Reach::Sibling, |this, target| this.fork(target, key))
            }
            _ => self.step(handle.own(), Reach::OwnSession, |this, it| this.apply(it, call)),
        }
    }

    /// One visit to a parent: admits the handle, counts the use and does `work`.
    pub(super) fn step<T>(
        &mut self,
        mut target: Target<'_>,
        reach: Reach,
        work: impl FnOnce(&mut Self, &mut Target<'_>) -> Result<T, ErrorKind>,
    ) -> Result<T, ErrorKind> {
        if reach == Reach::Renewal && target.has_responded && !target.has_left_its_session() {
            return Err(ErrorKind::NoResponse);
        }
        self.present(target.access);
        match self.admit(&target, reach) {
            Err(ErrorKind::Renewed) if reach == Reach::Renewal => target.access.leave_parent(),
            admitted => admitted?,
        }
        if let Some(token) = target.access.accepted.filter(|_| !target.passive) {
            let sessions = self.parents[token.parent].sessions.iter_mut();
            let used = sessions.filter(|(key, _)| key.is_none() || **key == target.key);
            used.for_each(|(_, session)| session.accessed = self.now);
        }
        self.bind(&mut target);
        let outcome = work(self, &mut target);
        self.bind(&mut target);
        if let Some(token) = target.access.accepted.filter(|_| outcome.is_ok())
            && let Some(session) = self.parents[token.parent].sessions.get_mut(&target.key)
        {
            session.login = session.login.take().or(target.link);
        }
        outcome
    }

    fn present(&self, access: &mut Access) {
        let Some(token) = access.presented.take() else { return };
        let parent = &self.parents[token.parent];
        match parent.replaced.get(token.generation) {
            _ if !parent.is_live() => {}
            None => access.accepted = Some(token),
            Some(replaced) => access.is_in_grace = self.now < replaced + GRACE,
        }
    }

    /// Promises 11 and 16.
    fn admit(&self, target: &Target<'_>, reach: Reach) -> Result<(), ErrorKind> {
        if target.has_left_its_session() && target.has_responded {
            return Err(ErrorKind::Ended);
        }
        let Some(token) = target.access.accepted else { return Ok(()) };
        let (parent, session) = (&self.parents[token.parent], self.session(target));
        let seen = target.seen().filter(|_| !target.has_left_its_session());
        let is_gone = |seen: Seen| session.is_none_or(|session| session.serial != seen.serial);
        if !parent.is_live() || seen.is_some_and(is_gone) {
            return Err(ErrorKind::Ended);
        }
        let keeps_its_child = target.key.is_some()
            && seen.is_some()
            && reach == Reach::OwnSession
            && session.unwrap().min_generation.max(parent.sessions[&None].min_generation)
                <= token.generation;
        let is_current = token.generation == parent.replaced.len();
        if is_current || keeps_its_child { Ok(()) } else { Err(ErrorKind::Renewed) }
    }

    fn bind(&self, target: &mut Target<'_>) {
        if let (Some(found), Some(seen)) = (self.find(target), &mut target.seen) {
            **seen = Some(found);
        }
    }

    fn find(&self, target: &Target<'_>) -> Option<Seen> {
        Some(Seen { parent: target.access.accepted?.parent, serial: self.session(target)?.serial })
    }

    fn parent(&self, target: &Target<'_>) -> Option<&Parent> {
        target.access.accepted.map(|token| &self.parents[token.parent])
    }

    pub(super) fn session(&self, target: &Target<'_>) -> Option<&Session> {
        self.parent(target)?.sessions.get(&target.key)
    }

    /// The parent's own session, which is empty before there is one.
    pub(super) fn root(&self, target: &Target<'_>) -> Session {
        self.parent(target).map(|parent| parent.sessions[&None].clone()).unwrap_or_default()
    }

    pub(super) fn session_or_new(&self, target: &Target<'_>) -> Session {
        let new = || Session { attributes: self.root(target).attributes, ..Session::default() };
        self.session(target).cloned().unwrap_or_else(new)
    }

    fn apply(&mut self, target: &mut Target<'_>, call: Call) -> Outcome {
        let mut new = self.session_or_new(target);
        let mut answer = Value::Null;
        match call {
            Call::Entries => return Ok(json!(new.attributes)),
            Call::Info => {
                let expires = || self.parent(target).unwrap().expires(target.key);
                let times = self.session(target).map(|it| [it.created, it.accessed, expires()]);
                return Ok(json!(times));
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
            Call::Create => {}
            _ => unreachable!("{call:?} is no plain read or write"),
        }
        self.write(target, target.key, new).map(|()| answer)
    }

    fn fork(&mut self, target: &mut Target<'_>, key: Name) -> Outcome {
        if self.parent(target).is_some_and(|parent| parent.keys().contains(&key)) {
            return Err(ErrorKind::AlreadyExists);
        }
        let Session { attributes, idle, .. } = self.session_or_new(target);
        let fork = Session { attributes, idle: target.key.and(idle), ..Session::default() };
        self.write(target, Some(key), fork).map(|()| Value::Null)
    }

    /// Writes the session `key`, and creates it and its parent if need be.
    fn write(
        &mut self,
        target: &mut Target<'_>,
        key: Option<Name>,
        session: Session,
    ) -> Result<(), ErrorKind> {
        let token = match target.access.accepted {
            Some(token) => token,
            None if target.access.is_in_grace => return Err(ErrorKind::Renewed),
            None if target.has_responded => return Err(ErrorKind::NoResponse),
            None => {
                self.parents.push(Parent::new(target.access.is_remember_me));
                target.access.issue(Token { parent: self.parents.len() - 1, generation: 0 })
            }
        };
        let parent = &mut self.parents[token.parent];
        if !parent.is_live() && key.is_some() {
            parent.add(None, Session::default(), self.now);
        }
        if let Some(old) = parent.sessions.get_mut(&key) {
            *old = session;
        } else {
            parent.make_room(self.evicts, target.key)?;
            parent.add(key, session, self.now);
        }
        Ok(())
    }

    pub(super) fn write_and_renew(
        &mut self,
        target: &mut Target<'_>,
        session: Session,
    ) -> Result<(), ErrorKind> {
        let former = target.access.accepted;
        target.access.is_in_grace = false;
        self.write(target, target.key, session)?;
        let Some(token) = former else { return Ok(()) };
        let (parent, generation) = (&mut self.parents[token.parent], token.generation + 1);
        parent.replaced.push(self.now);
        parent.sessions.get_mut(&target.key).unwrap().min_generation = generation;
        parent.report(target.key, "renewed", Attributes::new());
        target.access.issue(Token { generation, ..token });
        Ok(())
    }

    /// Invalidates one session, and returns the logins that ended with it.
    pub(super) fn end(&mut self, target: Target<'_>) -> Result<Vec<Login>, ErrorKind> {
        let outcome = self.step(target, Reach::OwnSession, |this, target| {
            let Some(found) = this.find(target) else {
                let is_shut_out = target.access.accepted.is_none() && target.access.is_in_grace;
                return if is_shut_out { Err(ErrorKind::Renewed) } else { Ok(Vec::new()) };
            };
            let parent = &mut this.parents[found.parent];
            let logins = parent.end(target.key, EndReason::Invalidated);
            if !target.has_responded {
                target.access.ended.push(found);
                if !parent.is_live() {
                    target.access.leave_parent();
                    target.access.cookie = CookieChange::Removed;
                }
            }
            Ok(logins)
        });
        if matches!(outcome, Err(ErrorKind::Ended)) { Ok(Vec::new()) } else { outcome }
    }
}
