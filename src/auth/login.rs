//! The calls of a [`Subject`] that change its login.

use std::sync::Arc;

use super::{
    Credentials, Identity, LoginOn, Principal, Subject, cap::CapSlot, subject::login_needed,
};
use crate::{
    EndReason, Error, ErrorKind, Session,
    model::{Login, LoginRole, PARENT, Serial, SessionData, SessionMut},
    session::CallKind,
};

/// Whether a login outlives its session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Remember {
    /// It ends with the session, unless the same principal is remembered here already.
    No,
    /// The server keeps it for [`remember_for`](crate::Builder::remember_for), behind a second
    /// cookie. Once the session is gone, the subject is remembered and not authenticated.
    Yes,
}

/// What a login finds in its place.
struct PreviousLogins {
    held: Option<Arc<Login>>,
    remembered: Option<Arc<Login>>,
}

impl PreviousLogins {
    fn logins(&self) -> impl Iterator<Item = &Arc<Login>> {
        self.held.iter().chain(&self.remembered)
    }

    /// Whether a login of `principal` would carry one of them on.
    fn is_continued_by(&self, principal: &Principal) -> bool {
        self.logins().any(|login| login.principal == *principal && !login.is_link())
    }
}

impl Subject {
    /// Has the realms check `credentials`, and then does what [`login_verified`](Self::login_verified) does.
    ///
    /// # Errors
    /// `Unauthenticated`, alike for an unknown account and a wrong secret, and `Unavailable` if a
    /// realm that could have changed the outcome failed. An earlier login then stays.
    pub async fn login(
        &self,
        credentials: Credentials,
        remember: Remember,
    ) -> Result<Identity, Error> {
        let (principal, aliases) = self.auth.0.realms.authenticate(&credentials).await?;
        self.establish(principal, aliases, remember).await
    }

    /// Logs in a principal that the app has verified itself, as with OAuth or a passkey.
    ///
    /// One step creates the session, sets the login and [renews](Session::renew) the token. The
    /// attributes stay, unless the session was another principal's, or has no login and its parent
    /// is another principal's.
    ///
    /// # Errors
    /// `TooManyLogins` at the cap; `Setup` if the [`Auth`](super::Auth) lacks the principal's realm;
    /// `InvalidInput` for [`Remember::Yes`] with a token in a header; `NoResponse` if the response
    /// has been sent.
    pub async fn login_verified(
        &self,
        principal: Principal,
        remember: Remember,
    ) -> Result<Identity, Error> {
        self.auth.check_realm(principal.realm())?;
        self.establish(principal, Vec::new(), remember).await
    }

    async fn establish(
        &self,
        principal: Principal,
        aliases: Vec<Principal>,
        remember: Remember,
    ) -> Result<Identity, Error> {
        if remember == Remember::Yes && !self.session.request_state().can_remember() {
            let message = "remember-me needs a cookie, and this token travels in a header";
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let (login_session, request_state) = (self.login_session(), self.session.request_state());
        let held = login_session.read_if_live(|session| session.login().cloned()).await?.flatten();
        let previous = PreviousLogins { held, remembered: self.remembered_login().await? };
        let expected = CapSlot::inherited_if(previous.is_continued_by(&principal));
        let mut login = Login {
            id: self.auth.check_cap(&principal, expected).await?,
            principal,
            aliases,
            assumed: Vec::new(),
            authenticated: request_state.sessions.engine().now(),
            client: request_state.client(),
            role: LoginRole::Authenticated { remembered_in: None },
        };

        let was_remembered =
            previous.remembered.as_ref().map(|old| old.principal == login.principal);
        let mut slot = CapSlot::New;
        login_session.unlink();
        if remember == Remember::Yes || was_remembered == Some(true) {
            let (parent, was_own) = login_session.remember(login.clone()).await?;
            login.role = LoginRole::Authenticated { remembered_in: Some(parent) };
            slot = CapSlot::inherited_if(was_own);
        } else if was_remembered == Some(false) {
            // Or the former user would be back when this session expires.
            login_session.forget_remembered().await?;
        }
        if let Err(error) = self.complete(&login_session, &login, &previous, slot).await {
            self.roll_back(&login_session, &login).await;
            return Err(error);
        }
        tracing::debug!(login = %login.id, realm = login.principal.realm(), "logged in");
        Ok(Identity { login: Arc::new(login) })
    }

    async fn complete(
        &self,
        login_session: &Session,
        login: &Login,
        previous: &PreviousLogins,
        remembered_slot: CapSlot,
    ) -> Result<(), Error> {
        let (new, login_on) = (login.clone(), self.auth.0.login_on);
        let remembered = previous.remembered.clone();
        let installing = login_session.call(CallKind::Renew, move |session| {
            // Of logins that race for one place, only one may inherit it. So that of a remembered
            // login goes with its copy alone.
            let is_own =
                |old: &Arc<Login>| old.principal == new.principal && old.remembered_in().is_none();
            let slot = if session.login().is_some_and(is_own) {
                CapSlot::Inherited
            } else {
                remembered_slot
            };
            install(session, new.clone(), remembered.as_deref(), login_on)
                .map(|ended| (ended, slot))
        });
        let (ended, slot) = installing.await?;
        login_session.mark_ended(ended);

        // The former login may live on elsewhere: as a copy whose cookie was lost, or in the session
        // that the browser had before it restarted.
        let lives_on = previous.logins().filter(|old| old.remembered_in().is_some());
        let mut lives_on: Vec<_> = lives_on.map(|old| (old.id, &old.principal)).collect();
        lives_on.dedup();
        for (id, principal) in lives_on {
            self.auth.revoke_where(principal, move |other| other == id).await?;
        }
        self.auth.enforce_cap(login, slot).await
    }

    /// Takes back as much of a failed login as came about. The caller has the error to report.
    async fn roll_back(&self, login_session: &Session, login: &Login) {
        let id = login.id;
        let removal =
            login_session.call(CallKind::WriteIfPresent, move |session| match session.login() {
                Some(held) if held.id == id => session.set_login(None),
                _ => Ok(()),
            });
        let mut outcome = removal.await;
        if login.remembered_in().is_some() {
            outcome = outcome.and(login_session.forget_remembered().await);
        }
        if let Err(error) = outcome {
            tracing::debug!(login = %id, %error, "a failed login could not be taken back");
        }
    }

    /// Ends the session that holds the login, with its attributes and assumed principals, and
    /// forgets it if it was remembered. Any other session with the same login ends too. It is no
    /// error if nobody is logged in.
    pub async fn logout(&self) -> Result<(), Error> {
        self.login_session().invalidate().await
    }

    /// Acts as `principal`, with its grants alone, until [`release_run_as`](Self::release_run_as).
    /// It renews the token, and leaves the attributes as they are.
    ///
    /// **Check first that the subject may do so**: this call asks no realm.
    ///
    /// # Errors
    /// `Unauthenticated` unless the subject is authenticated; `Setup` if the [`Auth`](super::Auth)
    /// lacks the principal's realm; `NoResponse` if the response has been sent.
    pub async fn run_as(&self, principal: Principal) -> Result<(), Error> {
        self.auth.check_realm(principal.realm())?;
        let identity = self.require_authenticated().await?;
        self.change_assumed(&identity, move |assumed| assumed.push(principal.clone())).await
    }

    /// Stops acting as the principal that was assumed last, renews the token, and returns that
    /// principal. `None`, and no change, if there is none.
    ///
    /// # Errors
    /// `Unauthenticated` unless the subject is authenticated; `NoResponse` if the response has been sent.
    pub async fn release_run_as(&self) -> Result<Option<Principal>, Error> {
        let identity = self.require_authenticated().await?;
        if identity.assumed().is_empty() {
            return Ok(None);
        }
        self.change_assumed(&identity, Vec::pop).await
    }

    async fn change_assumed<T: Send + 'static>(
        &self,
        identity: &Identity,
        change: impl Fn(&mut Vec<Principal>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (login_session, id) = (self.login_session(), identity.login.id);
        let changing = login_session.call(CallKind::Renew, move |session| {
            let held = session.login().filter(|login| login.id == id).ok_or_else(login_needed)?;
            let mut login = Login::clone(held);
            let answer = change(&mut login.assumed);
            session.set_login(Some(login)).map(|()| answer)
        });
        changing.await
    }
}

/// Returns the children that ended because they were somebody else's.
fn install(
    session: &mut SessionMut<'_, '_>,
    login: Login,
    remembered: Option<&Login>,
    login_on: LoginOn,
) -> Result<Vec<Serial>, Error> {
    let is_own = |previous: &Login| previous.principal == login.principal;
    // A child without a login may have its attributes from the parent.
    let previous = session.login().or(session.parent().root.login.as_ref()).map(Arc::as_ref);
    if previous.is_none_or(is_own) && (session.login().is_some() || remembered.is_none_or(is_own)) {
        return session.set_login(Some(login)).map(|()| Vec::new());
    }
    session.set_login_afresh(login)?;
    if login_on == LoginOn::Selected {
        return Ok(Vec::new());
    }
    let shared_it = |data: &SessionData| data.serial != PARENT && data.login.is_none();
    let sessions = session.parent().sessions().map(|(_, data)| data);
    let ended = sessions.filter(|data| shared_it(data)).map(|data| data.serial).collect();
    session.end_where(EndReason::Invalidated, shared_it);
    Ok(ended)
}
