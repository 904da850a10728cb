//! Remember-me: a login that outlives its session.
//!
//! A browser's remembered logins are the children of a second parent, of the kind
//! [`ParentKind::Remember`], behind a cookie of its own. They are keyed like the sessions that they
//! stand for. One login can then be in three places, which share its id (see [`LoginRole`]):
//!
//! - the session in which the user logged in;
//! - the remember-me parent;
//! - as a link, each later session that the remembered user came back to.
//!
//! Invariants:
//! - A link lets nobody in. It makes its session end with the login, and keeps that session from
//!   passing to another principal.
//! - When one place ends by a logout or a revocation, the others end too.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use uuid::Uuid;

use super::{CallKind, RequestState, Session, plan::TokenState, revoke::logins_ending_with};
use crate::{
    EndReason, Error, ErrorKind,
    model::{
        AccessDenied, Fingerprint, HashedToken, Key, Login, LoginRole, Millis, ParentKind, Renewal,
        SessionMut, to_millis,
    },
};

impl RequestState {
    /// The state of the remember-me token, if the request has presented or needed one.
    pub(crate) fn remember_me(&self) -> Option<&Arc<Self>> {
        self.remember_me.get()
    }

    /// The state of the remember-me token. If there is none yet, it presents `tokens`.
    pub(crate) fn add_remember_me(&self, tokens: Vec<HashedToken>) -> &Arc<Self> {
        // Held throughout, so that the response cannot be sent between the look and the insertion.
        let locked = self.lock();
        self.remember_me.get_or_init(|| {
            let (token, client) = (TokenState::presenting(tokens.into_iter()), self.client.clone());
            let (sessions, response) = (self.sessions.clone(), locked.planner.response);
            Self::new(sessions, ParentKind::Remember, token, response, client)
        })
    }

    /// Remember-me needs a second cookie, so a client with its token in a header has none.
    pub(crate) fn can_remember(&self) -> bool {
        !self.client.has_token_in_header
    }

    /// Links the sessions that a write has reached, in the same step.
    pub(super) fn write_links(&self, session: &mut SessionMut<'_, '_>) {
        if self.remember_me().is_some() {
            for (key, link) in &self.lock().links {
                session.set_link(key.as_ref(), link);
            }
        }
    }
}

impl Session {
    /// A handle on the child of the remember-me parent that stands for this session.
    pub(crate) fn remembered(&self) -> Self {
        let key = self.child_key().cloned().unwrap_or_else(Key::of_remembered_parent);
        Self::new(self.request_state().add_remember_me(Vec::new()).clone(), Some(key))
    }

    /// Remembers this session's `login` under a new remember-me token, for the usual time or only
    /// `until` then, and gives it its new role. Returns the login that was remembered here before.
    ///
    /// With `in_place_of`, it fails if that remembered login has ended meanwhile.
    pub(crate) async fn remember(
        &self,
        login: &mut Login,
        proved: Fingerprint,
        until: Option<Millis>,
        in_place_of: Option<Uuid>,
    ) -> Result<Option<Arc<Login>>, Error> {
        let (remembered, copy) = (self.remembered(), login.clone());
        let kind = CallKind::Renew(Renewal::Login(Some(proved)));
        let storing = remembered.call(kind, move |session| {
            let replaced = session.login().cloned();
            let holds = |id| replaced.as_ref().is_some_and(|held| held.id == id);
            if in_place_of.is_some_and(|old| !holds(old) && !holds(copy.id)) {
                return Err(AccessDenied::Ended(EndReason::Revoked).into());
            }
            session.remember(&copy, until).map(|()| (session.parent().id, replaced))
        });
        let (parent, replaced) = storing.await?;
        login.role = LoginRole::Authenticated { remembered_in: Some(parent) };
        let (id, role) = (login.id, login.role);
        // It also shows that no logout came in between, which would have missed the remembered login.
        let noting = self.call(CallKind::WriteIfPresent, move |session| {
            let held = session.login().filter(|held| held.id == id);
            let held = held.ok_or(AccessDenied::Ended(EndReason::Revoked))?;
            session.set_login(Some(Login { role, ..Login::clone(held) }))
        });
        noting.await.map(|()| replaced)
    }

    /// Does for a `login` that has come here from another site what a login does with the one that
    /// it has `replaced`, and with the one that is remembered here. The request has `proved` only
    /// that it holds a token, which must not count as a repeat of a login with credentials.
    pub(super) async fn succeed_logins(
        &self,
        login: &Login,
        proved: Fingerprint,
        replaced: Option<Arc<Login>>,
    ) -> Result<(), Error> {
        let (request, mut ended) = (self.request_state(), Vec::from_iter(replaced));
        if request.kind == ParentKind::Browser && request.remember_me().is_some() {
            let look = |session: &mut SessionMut<'_, '_>| {
                let until = session.info().and_then(|info| info.expires()).map(to_millis);
                Ok(session.login().map(|old| (old.clone(), until, session.is_repeat())))
            };
            let kind = CallKind::ReadForLogin(proved);
            if let Some((old, until, is_repeat)) =
                self.remembered().call_or(kind, look, |_| Ok(None)).await?
            {
                if old.is_continued_by(login) && (is_repeat || login.remembered_in().is_none()) {
                    self.remember(&mut login.clone(), proved, until, Some(old.id)).await?;
                }
                ended.push(old);
            }
        }
        ended.retain(|old| old.id != login.id);
        self.sessions().end_logins(&ended, EndReason::Revoked, None).await
    }

    /// Closes the remembered login `id` to every copy of the request's remember-me cookie, and
    /// gives the client a new one. Returns the remember-me parent's id, or `None` if the request
    /// cannot do that.
    pub(crate) async fn replace_remember_me_token(&self, id: Uuid) -> Result<Option<Uuid>, Error> {
        if self.request_state().remember_me().is_none() || self.request_state().can_renew().is_err()
        {
            return Ok(None);
        }
        let remembered = self.remembered();
        let holds_it =
            move |session: &SessionMut<'_, '_>| session.login().is_some_and(|it| it.id == id);
        if remembered.read_if_live(holds_it).await? != Some(true) {
            return Ok(None);
        }
        // It proves nothing that a copy of the cookies lacks, so nobody may repeat it.
        let kind = CallKind::Renew(Renewal::Login(None));
        remembered.call(kind, |session| Ok(Some(session.parent().id))).await
    }

    /// A login's two tokens come in one response, but the remember-me token is rarely needed. It is
    /// presented along with the other, so that its old one closes too.
    pub(super) fn confirm_remember_me(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            if self.request_state().remember_me().is_some() {
                // If this fails, the token is confirmed when it is next used.
                let _ = self.remembered().passive().read_if_live(|_| ()).await;
            }
        })
    }

    /// Ends the remembered login that stands for this session, and nothing else.
    pub(crate) async fn forget_remembered(&self) -> Result<(), Error> {
        self.remembered().end(|session| session.end(EndReason::Invalidated)).await
    }

    /// Has this request's writes link this session to the remembered `login`, also if one of them
    /// creates the session.
    pub(crate) fn link_to(&self, login: &Login) {
        let role = LoginRole::Link { remembered_in: login.remembered_in() };
        let link = Arc::new(Login { role, ..login.clone() });
        self.unlink();
        self.request_state().lock().links.push((self.child_key().cloned(), link));
    }

    /// Writes the link now, for a request that may make no other write.
    pub(crate) async fn write_link(&self) -> Result<(), Error> {
        self.call_or(CallKind::WriteIfPresent, |_| Ok(()), |_| Ok(())).await
    }

    /// The request no longer uses a remembered login in this session.
    pub(crate) fn unlink(&self) {
        self.request_state().lock().links.retain(|(key, _)| key.as_ref() != self.child_key());
    }

    /// Ends the session, and its logins in all their other places.
    pub(crate) async fn end_and_forget(&self, reason: EndReason) -> Result<(), Error> {
        let held = match self.end_with_logins(reason).await {
            Err(error) if error.kind() == ErrorKind::Renewed => return Err(error),
            held => held,
        };
        // By its token too: that removes the cookie, and works when the session is long gone.
        let mut by_token = Ok(None);
        if self.request_state().remember_me().is_some() {
            let remembered = if self.child_key().is_some() {
                self.unlink();
                self.remembered()
            } else {
                self.request_state().lock().links.clear();
                self.remembered().parent()
            };
            by_token = remembered.end_with_logins(reason).await;
        }
        // Also if one of the two failed: what has ended cannot lead a second try to the rest.
        let ended: Vec<_> = held.iter().chain(&by_token).flatten().cloned().collect();
        let logins = ended.concat();
        let elsewhere = self.sessions().end_logins(&logins, reason, None).await;
        let was_reached = logins.iter().any(|login| login.remembered_in().is_some());
        let by_token = match by_token {
            Err(error) if error.kind() == ErrorKind::Renewed && was_reached => Ok(None),
            by_token => by_token,
        };
        let outcome = held.and(by_token).and(elsewhere);
        outcome.map_err(
            |error| if ended.is_empty() { error } else { error.after_change("the logout") },
        )
    }

    /// Returns the logins that ended, or `None` if there was no session to end.
    async fn end_with_logins(&self, reason: EndReason) -> Result<Option<Vec<Arc<Login>>>, Error> {
        let ending = self.end(move |session| {
            let serial = session.data().map(|data| data.serial);
            let ended = logins_ending_with(session.parent(), |data| Some(data.serial) == serial);
            session.end(reason);
            serial.map(|_| ended)
        });
        ending.await
    }
}
