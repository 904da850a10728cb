//! What a request has presented and learnt. It may outlive the response.

use super::{super::calls::Name, parent::Login, tokens::Token};

/// The key under which a login on the parent is remembered.
const REMEMBERED_PARENT: Name = "";

/// What a response does to one of the browser's cookies.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum CookieChange {
    #[default]
    Kept,
    Set(Token),
    Removed,
}

/// A request's dealings with one token: the session's, or that for remember-me.
#[derive(Debug, Default)]
pub(super) struct Access {
    pub(super) is_remember_me: bool,
    /// Until the first call.
    pub(super) presented: Option<Token>,
    pub(super) accepted: Option<Token>,
    /// A presented token that opens nothing. It may still repeat a login.
    pub(super) closed: Option<Token>,
    /// The presented token was closed a moment ago.
    pub(super) is_in_grace: bool,
    /// A call has failed, or found nothing, because another request replaced the token.
    pub(super) was_renewed: bool,
    /// It was the first to present the token of a login.
    pub(super) has_confirmed: bool,
    /// The sessions that the request ended itself, before its response.
    pub(super) ended: Vec<Seen>,
    pub(super) cookie: CookieChange,
}

impl Access {
    pub(super) fn issue(&mut self, token: Token) -> Token {
        self.leave_parent();
        (self.accepted, self.cookie) = (Some(token), CookieChange::Set(token));
        token
    }

    /// After this the next write starts another parent.
    pub(super) fn leave_parent(&mut self) {
        (self.accepted, self.closed, self.is_in_grace) = (None, None, false);
        self.was_renewed = false;
    }
}

/// The one session that a handle is bound to, once it has found it alive.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Seen {
    pub(super) parent: usize,
    pub(super) serial: usize,
}

/// The session that one step of a call goes to.
pub(super) struct Target<'a> {
    pub(super) access: &'a mut Access,
    pub(super) key: Option<Name>,
    /// `None` for a handle that is made for this step alone.
    pub(super) seen: Option<&'a mut Option<Seen>>,
    pub(super) has_responded: bool,
    pub(super) passive: bool,
    /// A step that succeeds leaves it on a session without a login.
    pub(super) link: Option<Login>,
    /// The step repeats the last login, and so has the access of the current token.
    pub(super) is_repeat: bool,
}

impl Target<'_> {
    /// A read leaves no link.
    pub(super) fn reading(self) -> Self {
        Self { link: None, ..self }
    }

    pub(super) fn seen(&self) -> Option<Seen> {
        self.seen.as_deref().copied().flatten()
    }

    /// Only the request that ended a session, or gave up its parent, may go on to another.
    pub(super) fn has_left_its_session(&self) -> bool {
        let parent = self.access.accepted.map(|token| token.parent);
        self.seen().is_some_and(|it| Some(it.parent) != parent || self.access.ended.contains(&it))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Handle {
    pub(crate) key: Option<Name>,
    pub(crate) has_responded: bool,
    /// The call under way moves no idle clock.
    pub(super) passive: bool,
    pub(super) session: Access,
    pub(super) seen: Option<Seen>,
    pub(super) remember_me: Access,
    seen_copy: Option<Seen>,
    /// The remembered login that the request has found to be its subject.
    pub(super) link: Option<Login>,
}

impl Handle {
    /// `tokens` are the session's and that for remember-me.
    pub(crate) fn new(tokens: [Option<Token>; 2], key: Option<Name>) -> Self {
        let [session, remember_me] =
            tokens.map(|presented| Access { presented, ..Access::default() });
        let remember_me = Access { is_remember_me: true, ..remember_me };
        Self { key, session, remember_me, ..Self::default() }
    }

    pub(crate) fn cookie_changes(&self) -> [CookieChange; 2] {
        [self.session.cookie, self.remember_me.cookie]
    }

    pub(crate) fn has_seen_its_session(&self) -> bool {
        self.seen.is_some()
    }

    /// The selected session.
    pub(super) fn own(&mut self) -> Target<'_> {
        Target {
            access: &mut self.session,
            key: self.key,
            seen: Some(&mut self.seen),
            has_responded: self.has_responded,
            passive: self.passive,
            link: self.link.clone(),
            is_repeat: false,
        }
    }

    pub(super) fn parent(&mut self) -> Target<'_> {
        let own = self.own().reading();
        if own.key.is_none() { own } else { Target { key: None, seen: None, ..own } }
    }

    /// The remembered login for reading. The subject stays on the one that it has seen.
    pub(super) fn seen_copy(&mut self) -> Target<'_> {
        Target {
            access: &mut self.remember_me,
            key: self.key.or(Some(REMEMBERED_PARENT)),
            seen: Some(&mut self.seen_copy),
            has_responded: self.has_responded,
            passive: self.passive,
            link: None,
            is_repeat: false,
        }
    }

    /// Whichever login is remembered now, for changing it.
    pub(super) fn copy(&mut self) -> Target<'_> {
        Target { seen: None, passive: false, ..self.seen_copy() }
    }
}
