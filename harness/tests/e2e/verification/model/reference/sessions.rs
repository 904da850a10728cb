//! The calls on a session: what is read, written, renewed and ended.

use std::{collections::BTreeSet, mem};

use actix_subsession::{EndReason, ErrorKind};
use serde_json::{Value, json};

use super::{
    super::calls::{Call, Name, Outcome},
    access::Reach,
    handle::{CookieChange, Handle, Target},
    parent::{Attributes, Event, Login, Parent, Session},
    tokens::{Account, Token},
};

#[derive(Debug, Default)]
pub(crate) struct Reference {
    pub(super) parents: Vec<Parent>,
    pub(crate) now: u64,
    pub(super) last_login: usize,
    /// The rarer cases that have come up.
    pub(crate) reached: BTreeSet<String>,
    pub(super) evicts: bool,
}

impl Reference {
    pub(crate) fn new(evicts: bool) -> Self {
        Self { evicts, ..Self::default() }
    }

    pub(super) fn note(&mut self, case: &str) {
        self.reached.insert(case.into());
    }

    pub(crate) fn advance(&mut self, span: u64) {
        self.now += span;
        for index in 0..self.parents.len() {
            if self.parents[index].expire(self.now) {
                self.note("emptied parent");
            }
        }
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
        let outcome = self.answer(handle, call);
        if mem::take(&mut handle.session.has_confirmed) {
            self.present(&mut handle.remember_me);
        }
        outcome
    }

    /// The start of a wait for the end, which leaves a link as a write does.
    pub(crate) fn watch(&mut self, handle: &mut Handle) {
        handle.passive = true;
        self.step(handle.own(), Reach::OwnSession, |_, _| Ok(())).unwrap();
    }

    fn answer(&mut self, handle: &mut Handle, call: Call) -> Outcome {
        match call {
            Call::Login(account, remember) => self.login(handle, account, remember),
            Call::Identity => Ok(self.describe_identity(handle)),
            Call::RunAs(account) => self.run_as(handle, account),
            Call::ReleaseRunAs => self.release_run_as(handle),
            Call::RevokeOthers => self.revoke_others(handle),
            Call::Invalidate => self.invalidate(handle),
            Call::Children => self
                .step(handle.parent(), Reach::Sibling, |this, target| Ok(json!(this.keys(target)))),
            Call::Renew => self.renew(handle, Reach::Renew),
            Call::RenewForLogin(name) => {
                self.renew(handle, Reach::Login(Some(Account::OfApp(name))))
            }
            Call::Fork(key) => {
                self.step(handle.own(), Reach::Sibling, |this, target| this.fork(target, key))
            }
            Call::Entries | Call::Info => {
                self.step(handle.own().reading(), Reach::OwnSession, |this, it| {
                    this.apply(it, call)
                })
            }
            _ => self.step(handle.own(), Reach::OwnSession, |this, it| this.apply(it, call)),
        }
    }

    fn apply(&mut self, target: &mut Target<'_>, call: Call) -> Outcome {
        let mut new = self.session_or_new(target);
        let mut answer = Value::Null;
        match call {
            Call::Entries => return Ok(json!(new.attributes)),
            Call::Info => {
                let info = self.find(target).map(|it| {
                    let expires = self.parents[it.parent].expires(target.key);
                    let id = format!("session {}/{}", it.parent, it.serial);
                    json!({ "id": id, "times": [new.created, new.accessed, expires] })
                });
                return Ok(json!(info));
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
        if self.keys(target).contains(&key) {
            return Err(ErrorKind::AlreadyExists);
        }
        let Session { attributes, idle, .. } = self.session_or_new(target);
        let fork = Session { attributes, idle: target.key.and(idle), ..Session::default() };
        self.write(target, Some(key), fork).map(|()| Value::Null)
    }

    /// Writes the session `key`, and creates it and its parent if need be.
    pub(super) fn write(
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
                self.parents.push(Parent::new(target.access.is_remember_me, self.now));
                target.access.issue(Token { parent: self.parents.len() - 1, generation: 0 })
            }
        };
        if self.parents[token.parent].hides(key, token) {
            self.give_up_pending_login(token)?;
        }
        let spared = self.session(target).and(target.key);
        let parent = &mut self.parents[token.parent];
        if !parent.is_live() && key.is_some() {
            parent.add(None, Session::default(), token, self.now);
        }
        if let Some(old) = parent.sessions.get_mut(&key) {
            *old = session;
        } else {
            parent.make_room(self.evicts, spared)?;
            parent.add(key, session, token, self.now);
        }
        Ok(())
    }

    /// An old token wants the place of a hidden session. It gets it once the new token is overdue.
    fn give_up_pending_login(&mut self, token: Token) -> Result<(), ErrorKind> {
        if self.parents[token.parent].tokens.login_is_recent(self.now) {
            self.note("hidden child defended");
            return Err(ErrorKind::Renewed);
        }
        if self.parents[token.parent].end_hidden_children(token) {
            self.note("hidden child given up");
        }
        Ok(())
    }

    fn renew(&mut self, handle: &mut Handle, reach: Reach) -> Outcome {
        self.step(handle.own(), reach, |this, target| {
            this.write_and_renew(target, reach, this.session_or_new(target)).map(|()| Value::Null)
        })
    }

    pub(super) fn write_and_renew(
        &mut self,
        target: &mut Target<'_>,
        reach: Reach,
        session: Session,
    ) -> Result<(), ErrorKind> {
        let (former, now) = (target.access.accepted, self.now);
        if former.is_some_and(|token| self.parents[token.parent].end_hidden_children(token)) {
            self.note("hidden child displaced");
        }
        target.access.is_in_grace = false;
        self.write(target, target.key, session)?;
        let token = target.access.accepted.unwrap();
        let parent = &mut self.parents[token.parent];
        let is_login = matches!(reach, Reach::Login(Some(_)));
        let start = if is_login { now } else { parent.start_of(target.key) };
        let session = parent.sessions.get_mut(&target.key).unwrap();
        if !parent.is_remember_me {
            (session.start, parent.start) = (Some(start), parent.start.max(start));
        }
        match reach {
            _ if target.is_repeat => parent.tokens.repeat(now),
            Reach::Login(account) => {
                let repeatable = account.map(|account| (session.serial, account));
                parent.tokens.renew_for_login(token.generation, repeatable, now);
            }
            _ => parent.tokens.renew(now),
        }
        session.min_generation = parent.tokens.generation;
        if former.is_some() {
            parent.report(target.key, "renewed", Attributes::new());
        }
        target.access.issue(Token { generation: parent.tokens.generation, ..token });
        match (target.is_repeat, parent.is_remember_me, parent.tokens.pending().is_some()) {
            (false, ..) => {}
            (true, true, _) => self.note("remember-me repeat"),
            (true, false, true) => self.note("repeat while pending"),
            (true, false, false) => self.note("repeat after confirmation"),
        }
        Ok(())
    }

    /// Invalidates one session, and returns the logins that ended with it. `None` if there was none.
    pub(super) fn end(&mut self, target: Target<'_>) -> Result<Option<Vec<Login>>, ErrorKind> {
        let outcome = self.step(target, Reach::OwnSession, |this, target| {
            let Some(token) = target.access.accepted else {
                return if target.access.is_in_grace { Err(ErrorKind::Renewed) } else { Ok(None) };
            };
            let parent = &this.parents[token.parent];
            if parent.hides(target.key, token)
                || target.key.is_none() && parent.hides_a_child(token)
            {
                this.give_up_pending_login(token)?;
            }
            let found = this.find(target);
            let parent = &mut this.parents[token.parent];
            let logins = parent.end(target.key, EndReason::Invalidated);
            if !target.has_responded {
                target.access.ended.extend(found);
                if !parent.is_live() {
                    target.access.leave_parent();
                    target.access.cookie = CookieChange::Removed;
                }
            }
            Ok(found.map(|_| logins))
        });
        if matches!(outcome, Err(ErrorKind::Ended)) { Ok(None) } else { outcome }
    }
}
