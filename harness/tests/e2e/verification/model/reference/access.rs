//! What a token opens, and the one step that every call is made of.

use actix_subsession::ErrorKind;

use super::{
    Reference,
    handle::{Access, CookieChange, Seen, Target},
    parent::{Parent, Session},
    tokens::{Account, Token},
};

/// What a step needs of its token.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    OwnSession,
    Sibling,
    Renew,
    /// A login reads what it is about to replace.
    BeforeLogin(Account),
    /// With no account it cannot be repeated.
    Login(Option<Account>),
}

impl Reference {
    /// One visit to a parent: admits the handle, counts the use and does `work`.
    pub(super) fn step<T>(
        &mut self,
        mut target: Target<'_>,
        reach: Reach,
        work: impl FnOnce(&mut Self, &mut Target<'_>) -> Result<T, ErrorKind>,
    ) -> Result<T, ErrorKind> {
        let renews = matches!(reach, Reach::Renew | Reach::Login(_));
        if renews && target.has_responded && !target.has_left_its_session() {
            return Err(ErrorKind::NoResponse);
        }
        let is_first = target.access.presented.is_some();
        self.present(target.access);
        let admitted = self.admit(&target, reach);
        if admitted != Err(ErrorKind::Ended)
            && let Some(old) = self.repeating_token(&target, reach)
        {
            if is_first {
                target.access.leave_parent();
                target.access.accepted = Some(old);
            }
            return self.repeat(target, old, work);
        }
        let is_login = matches!(reach, Reach::BeforeLogin(_) | Reach::Login(_));
        match admitted
            .and_then(|()| if is_login { self.admit_login(target.access) } else { Ok(()) })
        {
            Err(ErrorKind::Renewed) if reach == Reach::Renew => target.access.leave_parent(),
            Err(error) => {
                target.access.was_renewed |= error == ErrorKind::Renewed;
                return Err(error);
            }
            Ok(()) => {}
        }
        self.visit(&mut target, work)
    }

    /// The step sees what the current token does. Only a twin lets the request keep that.
    fn repeat<T>(
        &mut self,
        mut target: Target<'_>,
        old: Token,
        work: impl FnOnce(&mut Self, &mut Target<'_>) -> Result<T, ErrorKind>,
    ) -> Result<T, ErrorKind> {
        let current = Token { generation: self.parents[old.parent].tokens.generation, ..old };
        let before = target.access.accepted.replace(current);
        target.is_repeat = true;
        let outcome = self.visit(&mut target, work);
        if target.access.cookie != CookieChange::Set(current) {
            target.access.accepted = before;
        }
        outcome
    }

    fn visit<T>(
        &mut self,
        target: &mut Target<'_>,
        work: impl FnOnce(&mut Self, &mut Target<'_>) -> Result<T, ErrorKind>,
    ) -> Result<T, ErrorKind> {
        let is_visible = self.session(target).is_some();
        if let Some(token) = target.access.accepted.filter(|_| !target.passive) {
            let sessions = self.parents[token.parent].sessions.iter_mut();
            let used =
                sessions.filter(|(key, _)| key.is_none() || is_visible && **key == target.key);
            used.for_each(|(_, session)| session.accessed = self.now);
        }
        self.bind(target);
        let outcome = work(self, target);
        self.bind(target);
        if let Some(found) = self.find(target).filter(|_| outcome.is_ok()) {
            let session = self.parents[found.parent].sessions.get_mut(&target.key).unwrap();
            session.login = session.login.take().or(target.link.take());
        }
        outcome
    }

    /// Judges a cookie at its first use.
    pub(super) fn present(&mut self, access: &mut Access) {
        let Some(token) = access.presented.take() else { return };
        let parent = &mut self.parents[token.parent];
        if !parent.is_live() {
            return;
        }
        let counted = Token { generation: parent.tokens.counts_as(token.generation), ..token };
        let is_old = parent.tokens.is_old(counted.generation);
        if token.generation == parent.tokens.generation {
            (access.accepted, access.has_confirmed) =
                (Some(token), parent.tokens.confirm(self.now));
        } else if is_old && !parent.hides(None, counted) {
            access.accepted = Some(counted);
            self.note(if counted == token { "old token" } else { "displaced token" });
        } else {
            access.closed = Some(token);
            access.is_in_grace = parent.tokens.was_just_replaced(token.generation, self.now);
            access.was_renewed = access.is_in_grace;
            self.note(if is_old { "hidden parent" } else { "closed token" });
        }
    }

    /// A login with a closed token gets no parent of its own until the grace has passed.
    fn admit_login(&mut self, access: &mut Access) -> Result<(), ErrorKind> {
        let Some(token) = access.closed else { return Ok(()) };
        let parent = &self.parents[token.parent];
        if parent.is_live() && parent.tokens.was_just_replaced(token.generation, self.now) {
            self.note("login with a closed token");
            return Err(ErrorKind::Renewed);
        }
        (access.closed, access.is_in_grace) = (None, false);
        Ok(())
    }

    /// Promises 11 and 16, and what a pending login leaves to the old tokens.
    pub(super) fn admit(&self, target: &Target<'_>, reach: Reach) -> Result<(), ErrorKind> {
        if target.has_left_its_session() && target.has_responded {
            return Err(ErrorKind::Ended);
        }
        let Some(token) = target.access.accepted else { return Ok(()) };
        let parent = &self.parents[token.parent];
        let seen = target.seen().filter(|_| !target.has_left_its_session());
        let serial = parent.sessions.get(&target.key).map(|session| session.serial);
        if !parent.is_live() || seen.is_some_and(|seen| Some(seen.serial) != serial) {
            return Err(ErrorKind::Ended);
        }
        let is_shut_out =
            parent.hides(None, token) || seen.is_some() && parent.hides(target.key, token);
        let keeps_its_child = target.key.is_some() && seen.is_some() && reach == Reach::OwnSession;
        let is_open =
            token.generation == parent.tokens.generation || parent.tokens.is_old(token.generation);
        if !is_shut_out && (is_open || keeps_its_child) { Ok(()) } else { Err(ErrorKind::Renewed) }
    }

    /// The request's token, if the step repeats the last login with it.
    fn repeating_token(&self, target: &Target<'_>, reach: Reach) -> Option<Token> {
        let (Reach::BeforeLogin(account) | Reach::Login(Some(account))) = reach else {
            return None;
        };
        let token = target.access.accepted.or(target.access.closed)?;
        let Parent { sessions, tokens, .. } = &self.parents[token.parent];
        let is_cookie = target.access.accepted.is_none();
        let generation =
            if is_cookie { tokens.counts_as(token.generation) } else { token.generation };
        let login = (sessions.get(&target.key)?.serial, account);
        tokens.is_repeat(generation, login, self.now).then_some(Token { generation, ..token })
    }

    fn bind(&self, target: &mut Target<'_>) {
        if let (Some(found), Some(seen)) = (self.find(target), &mut target.seen) {
            **seen = Some(found);
        }
    }

    pub(super) fn find(&self, target: &Target<'_>) -> Option<Seen> {
        Some(Seen { parent: target.access.accepted?.parent, serial: self.session(target)?.serial })
    }

    pub(super) fn parent(&self, target: &Target<'_>) -> Option<&Parent> {
        target.access.accepted.map(|token| &self.parents[token.parent])
    }

    /// The session, unless it is hidden.
    pub(super) fn session(&self, target: &Target<'_>) -> Option<&Session> {
        let (parent, token) = (self.parent(target)?, target.access.accepted?);
        parent.sessions.get(&target.key).filter(|_| !parent.hides(target.key, token))
    }

    /// The keys of the children that are not hidden.
    pub(super) fn keys(&self, target: &Target<'_>) -> Vec<&'static str> {
        let Some((parent, token)) = self.parent(target).zip(target.access.accepted) else {
            return Vec::new();
        };
        parent.keys().into_iter().filter(|key| !parent.hides(Some(key), token)).collect()
    }

    /// The parent's own session, which is empty before there is one.
    pub(super) fn root(&self, target: &Target<'_>) -> Session {
        self.parent(target).map(|parent| parent.sessions[&None].clone()).unwrap_or_default()
    }

    pub(super) fn session_or_new(&self, target: &Target<'_>) -> Session {
        let new = || Session { attributes: self.root(target).attributes, ..Session::default() };
        self.session(target).cloned().unwrap_or_else(new)
    }
}
