//! Logins, remember-me and run-as. Each call is a few steps, on the browser's two parents.

use std::collections::{BTreeMap, BTreeSet};

use actix_subsession::{EndReason, ErrorKind};
use serde_json::{Value, json};

use super::{
    super::{
        calls::{Listed, Name, Outcome},
        settings::MAX_CHILDREN,
    },
    Reference,
    access::Reach,
    handle::{Handle, Target},
    parent::{Attributes, Login, Session},
    tokens::Account,
};

impl Reference {
    /// The session's login, if the handle is admitted. The inner `None` is a session not created.
    fn read_login(&mut self, target: Target<'_>) -> Result<Option<Option<Login>>, ErrorKind> {
        self.step(target.reading(), Reach::OwnSession, |this, target| {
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
            self.step(handle.own(), Reach::OwnSession, |_, _| Ok(())).unwrap();
        }
        handle.link.clone()
    }

    pub(super) fn describe_identity(&mut self, handle: &mut Handle) -> Value {
        let identity = self.identity(handle);
        if identity.as_ref().is_some_and(|login| login.is_link || !login.assumed.is_empty()) {
            self.note(if identity.as_ref().unwrap().is_link { "remembered" } else { "assumed" });
        }
        identity.as_ref().map_or(Value::Null, describe)
    }

    fn authenticated(&mut self, handle: &mut Handle) -> Result<Login, ErrorKind> {
        self.identity(handle).filter(|login| !login.is_link).ok_or_else(|| {
            let was_renewed = handle.session.was_renewed || handle.remember_me.was_renewed;
            let may_retry = was_renewed && !handle.has_responded;
            if may_retry { ErrorKind::Renewed } else { ErrorKind::Unauthenticated }
        })
    }

    /// The login that is in the way of a new one, and whether that repeats it.
    fn former_login(
        &mut self,
        target: Target<'_>,
        account: Name,
    ) -> Result<Option<(Login, bool)>, ErrorKind> {
        self.step(
            target.reading(),
            Reach::BeforeLogin(Account::OfRealm(account)),
            |this, target| {
                let is_full =
                    this.parent(target).zip(target.access.accepted).is_some_and(|(it, token)| {
                        it.keys().len() == MAX_CHILDREN && !this.evicts && !it.hides_a_child(token)
                    });
                match this.session(target) {
                    None if is_full => Err(ErrorKind::TooManyChildren),
                    session => {
                        Ok(session.and_then(|it| it.login.clone()).map(|it| (it, target.is_repeat)))
                    }
                }
            },
        )
    }

    pub(super) fn login(&mut self, handle: &mut Handle, account: Name, remember: bool) -> Outcome {
        if handle.has_responded {
            return Err(ErrorKind::NoResponse);
        }
        let held = self.former_login(handle.own(), account)?;
        let remembered = self.former_login(handle.copy(), account);
        let remembered = if remember { remembered? } else { remembered.unwrap_or_default() };
        let repeated = held.iter().chain(&remembered).find(|(_, is_repeated)| *is_repeated);
        self.last_login += 1;
        let id = repeated.map_or(self.last_login, |(login, _)| login.id);
        let had_copy = held.as_ref().is_some_and(|(it, is_repeated)| *is_repeated && it.has_copy);
        let [held, remembered] = [held, remembered].map(|former| former.map(|(login, _)| login));
        let is_copied = remember || remembered.as_ref().is_some_and(|copy| copy.account == account);
        let (has_copy, time) = (is_copied || had_copy, self.now);
        let login = Login { id, account, assumed: Vec::new(), time, has_copy, is_link: false };

        handle.link = None;
        let reach = Reach::Login(Some(Account::OfRealm(account)));
        self.step(handle.own(), reach, |this, target| {
            let attributes = this.attributes_after_login(target, account, remembered.as_ref());
            let login = Some(login.clone());
            this.write_and_renew(
                target,
                reach,
                Session { attributes, login, ..this.session_or_new(target) },
            )
        })?;
        if is_copied {
            self.step(handle.copy(), reach, |this, target| {
                let former = this.session_or_new(target);
                let start = former.start.filter(|_| !remember).or(Some(time));
                this.write_and_renew(
                    target,
                    reach,
                    Session { login: Some(login.clone()), start, ..former },
                )
            })?;
        } else if remembered.is_some() {
            self.end(handle.copy())?;
        }
        let former = held.into_iter().chain(remembered).filter(|former| former.id != id);
        self.end_everywhere(&former.collect::<Vec<_>>(), EndReason::Revoked);
        Ok(describe(&login))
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
        self.step(handle.own(), Reach::Login(None), |this, target| {
            let mut session = this.session_or_new(target);
            session.login.as_mut().ok_or(ErrorKind::Unauthenticated)?.assumed = assumed;
            this.write_and_renew(target, Reach::Login(None), session)
        })
    }

    pub(super) fn invalidate(&mut self, handle: &mut Handle) -> Outcome {
        let held = self.end(handle.own())?;
        handle.link = None;
        let key = handle.key;
        let copies = self.end(Target { key, ..handle.copy() });
        let ended = held.iter().chain(copies.iter().flatten()).flatten();
        let ended: Vec<_> = ended.cloned().collect();
        self.end_everywhere(&ended, EndReason::Invalidated);
        match copies {
            // With an outdated remember-me token, the session's login can still lead to its copy.
            Err(error) if !ended.iter().any(|login| login.has_copy) => {
                Err(if held.is_some() { ErrorKind::OutcomeUnknown } else { error })
            }
            _ => Ok(Value::Null),
        }
    }

    /// The own login stays only in this session, and behind a new remember-me token.
    pub(super) fn revoke_others(&mut self, handle: &mut Handle) -> Outcome {
        let own = self.authenticated(handle)?;
        let mut kept = vec![handle.session.accepted.unwrap().parent];
        if !handle.has_responded && self.login_at(handle.copy()).is_some_and(|it| it.id == own.id) {
            self.step(handle.copy(), Reach::Login(None), |this, target| {
                this.write_and_renew(target, Reach::Login(None), this.session_or_new(target))
            })?;
            kept.push(handle.remember_me.accepted.unwrap().parent);
            self.note("remember-me token replaced");
        }
        let is_other = |parent, login: &Login| {
            login.account == own.account && (login.id != own.id || !kept.contains(&parent))
        };
        let mut revoked = self.end_logins(is_other, EndReason::Revoked);
        revoked.remove(&own.id);
        Ok(json!(revoked.len()))
    }

    pub(crate) fn revoke_all(&mut self, account: Name) -> usize {
        self.end_logins(|_, login| login.account == account, EndReason::Revoked).len()
    }

    /// Only a remembered login is in several places.
    fn end_everywhere(&mut self, logins: &[Login], reason: EndReason) {
        self.end_logins(|_, held| logins.iter().any(|it| it.has_copy && it.id == held.id), reason);
    }

    /// Ends each session that holds a chosen login or a link to one, and returns the logins' ids.
    fn end_logins(
        &mut self,
        is_chosen: impl Fn(usize, &Login) -> bool,
        reason: EndReason,
    ) -> BTreeSet<usize> {
        let mut ended = BTreeSet::new();
        for (index, parent) in self.parents.iter_mut().enumerate() {
            for key in parent.sessions.keys().copied().collect::<Vec<_>>() {
                let login = parent.sessions.get(&key).and_then(|session| session.login.as_ref());
                if login.is_some_and(|login| is_chosen(index, login)) {
                    let logins = parent.end(key, reason).into_iter();
                    ended.extend(
                        logins.filter(|it| is_chosen(index, it) && !it.is_link).map(|it| it.id),
                    );
                }
            }
        }
        ended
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

fn describe(login: &Login) -> Value {
    json!({
        "id": format!("login {}", login.id),
        "account": login.account,
        "assumed": login.assumed,
        "time": login.time,
        "remembered": login.is_link,
    })
}
