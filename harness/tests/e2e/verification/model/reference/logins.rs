//! Logins, remember-me and run-as. Each call is a few steps, on the browser's two parents.

use std::collections::{BTreeMap, BTreeSet};

use actix_subsession::{EndReason, ErrorKind};
use serde_json::{Value, json};

use super::{
    super::calls::{Listed, Name, Outcome},
    handle::{Handle, Target},
    parent::{Attributes, Login, Session},
    sessions::{Reach, Reference},
};

impl Reference {
    /// The session's login, if the handle is admitted. The inner `None` is a session not created.
    fn read_login(&mut self, target: Target<'_>) -> Result<Option<Option<Login>>, ErrorKind> {
        self.step(target, Reach::OwnSession, |this, target| {
            Ok(this.session(target).map(|session| session.login.clone()))
        })
    }

    fn login_at(&mut self, target: Target<'_>) -> Option<Login> {
        self.read_login(target).ok()??
    }

    /// A subject that is only remembered comes back as a link.
    fn identity(&mut self, handle: &mut Handle) -> Option<Login> {
        let found = self.read_login(handle.own()).ok()?;
        let (lacks_login, held) = (matches!(found, Some(None)), found.flatten());
        if held.as_ref().is_some_and(|login| !login.is_link) {
            return held;
        }
        let copy = self.login_at(handle.seen_copy())?;
        if held.is_some_and(|link| link.account != copy.account) {
            return None;
        }
        handle.link = Some(Login { is_link: true, ..copy });
        if lacks_login {
            self.login_at(handle.own());
        }
        handle.link.clone()
    }

    pub(super) fn describe_identity(&mut self, handle: &mut Handle) -> Value {
        self.identity(handle).map_or(Value::Null, |login| {
            json!({
                "login": login.id,
                "account": login.account,
                "assumed": login.assumed,
                "time": login.time,
                "remembered": login.is_link,
            })
        })
    }

    fn authenticated(&mut self, handle: &mut Handle) -> Result<Login, ErrorKind> {
        self.identity(handle).filter(|login| !login.is_link).ok_or(ErrorKind::Unauthenticated)
    }

    pub(super) fn login(&mut self, handle: &mut Handle, account: Name, remember: bool) -> Outcome {
        let held = self.login_at(handle.own());
        let remembered = self.login_at(handle.seen_copy());
        self.last_login += 1;
        let login = Login {
            id: self.last_login,
            account,
            assumed: Vec::new(),
            time: self.now,
            has_copy: remember || remembered.as_ref().is_some_and(|copy| copy.account == account),
            is_link: false,
        };
        handle.link = None;
        if login.has_copy {
            self.step(handle.copy(), Reach::Renewal, |this, target| {
                let copy = Session { login: Some(login.clone()), ..this.session_or_new(target) };
                this.write_and_renew(target, copy)
            })?;
        } else if remembered.is_some() {
            self.end(handle.copy())?;
        }
        let installed = self.step(handle.own(), Reach::Renewal, |this, target| {
            let attributes = this.attributes_after_login(target, account, remembered.as_ref());
            let login = Some(login.clone());
            this.write_and_renew(
                target,
                Session { attributes, login, ..this.session_or_new(target) },
            )
        });
        if installed.is_err() {
            self.login_at(handle.own());
            if login.has_copy {
                let _ = self.end(handle.copy());
            }
        }
        installed?;
        for former in held.into_iter().chain(remembered) {
            self.end_everywhere(&[former], EndReason::Revoked);
        }
        Ok(Value::Null)
    }

    /// A login inherits nothing that another account may have left.
    fn attributes_after_login(
        &self,
        target: &Target<'_>,
        account: Name,
        remembered: Option<&Login>,
    ) -> Attributes {
        let (session, root) = (self.session_or_new(target), self.root(target));
        let is_other = |login: Option<&Login>| login.is_some_and(|it| it.account != account);
        let is_anothers = match &session.login {
            Some(login) => login.account != account,
            None => is_other(root.login.as_ref()) || is_other(remembered),
        };
        if !is_anothers {
            session.attributes
        } else if target.key.is_none() || is_other(root.login.as_ref()) {
            Attributes::new()
        } else {
            root.attributes
        }
    }

    pub(super) fn run_as(&mut self, handle: &mut Handle, account: Name) -> Outcome {
        let login = self.authenticated(handle)?;
        self.set_assumed(handle, [&login.assumed[..], &[account]].concat()).map(|()| Value::Null)
    }

    pub(super) fn release_run_as(&mut self, handle: &mut Handle) -> Outcome {
        let mut assumed = self.authenticated(handle)?.assumed;
        let Some(released) = assumed.pop() else { return Ok(Value::Null) };
        self.set_assumed(handle, assumed).map(|()| json!(released))
    }

    fn set_assumed(&mut self, handle: &mut Handle, assumed: Vec<Name>) -> Result<(), ErrorKind> {
        self.step(handle.own(), Reach::Renewal, |this, target| {
            let mut session = this.session_or_new(target);
            session.login.as_mut().ok_or(ErrorKind::Unauthenticated)?.assumed = assumed;
            this.write_and_renew(target, session)
        })
    }

    pub(super) fn invalidate(&mut self, handle: &mut Handle) -> Outcome {
        handle.link = None;
        let key = handle.key;
        let copies = self.end(Target { key, ..handle.copy() });
        let held = self.end(handle.own());
        let ended: Vec<_> = held.iter().chain(&copies).flatten().cloned().collect();
        self.end_everywhere(&ended, EndReason::Invalidated);
        // With an outdated remember-me token, the session's login can still lead to its copy.
        if !held?.iter().any(|login| login.has_copy) {
            copies?;
        }
        Ok(Value::Null)
    }

    pub(super) fn revoke_others(&mut self, handle: &mut Handle) -> Outcome {
        let own = self.authenticated(handle)?;
        let is_other = |login: &Login| login.account == own.account && login.id != own.id;
        Ok(json!(self.end_logins(is_other, EndReason::Revoked)))
    }

    pub(crate) fn revoke_all(&mut self, account: Name) -> usize {
        self.end_logins(|login| login.account == account, EndReason::Revoked)
    }

    /// Only a remembered login is in several places.
    fn end_everywhere(&mut self, logins: &[Login], reason: EndReason) {
        self.end_logins(|held| logins.iter().any(|it| it.has_copy && it.id == held.id), reason);
    }

    /// Ends each session that holds a chosen login or a link to one, and counts the logins.
    fn end_logins(&mut self, is_chosen: impl Fn(&Login) -> bool, reason: EndReason) -> usize {
        let mut ended = Vec::new();
        for parent in &mut self.parents {
            for key in parent.sessions.keys().copied().collect::<Vec<_>>() {
                let login = parent.sessions.get(&key).and_then(|session| session.login.as_ref());
                if login.is_some_and(&is_chosen) {
                    ended.extend(parent.end(key, reason));
                }
            }
        }
        let counted = ended.iter().filter(|login| is_chosen(login) && !login.is_link);
        counted.map(|login| login.id).collect::<BTreeSet<_>>().len()
    }

    /// The account's logins, sorted. A session's login and its remembered copy are one.
    pub(crate) fn logins(&self, account: Name) -> Vec<Listed> {
        let mut by_id = BTreeMap::<usize, Listed>::new();
        for parent in &self.parents {
            for (key, session) in &parent.sessions {
                let login = session.login.as_ref();
                if let Some(login) = login.filter(|it| it.account == account && !it.is_link) {
                    let key = key.filter(|key| !key.is_empty()).map(String::from);
                    let listed = by_id.entry(login.id).or_insert((key, false));
                    listed.1 |= parent.is_remember_me;
                }
            }
        }
        let mut listed: Vec<_> = by_id.into_values().collect();
        listed.sort();
        listed
    }
}
