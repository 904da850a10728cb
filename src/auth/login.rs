//! The calls of a [`Subject`] that change its login.

use super::{Credentials, Identity, Principal, Subject, establish::Checked, subject::login_needed};
use crate::{
    Error,
    model::{Login, Proof, Renewal},
    session::CallKind,
};

/// Whether a login outlives its session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Remember {
    /// It ends with the session, unless the same principal is remembered here already. That
    /// login then stays remembered until its old deadline.
    No,
    /// The server keeps it for [`remember_for`](crate::Builder::remember_for), behind a second
    /// cookie. Once the session is gone, the subject is remembered and not authenticated.
    Yes,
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
        self.establish(
            self.auth.check_credentials(&credentials).await?.without_second_factor()?,
            remember,
        )
        .await
    }

    /// Logs in a principal that the app has verified itself, as with OAuth or a passkey.
    ///
    /// One step creates the session, sets the login and [renews](crate::Session::renew_for_login) the token.
    /// The
    /// attributes stay, unless the session was another principal's, or has no login and its parent
    /// is another principal's.
    ///
    /// # Errors
    /// `Unauthenticated` if the realm says that the account is gone, and `Forbidden` if it needs a
    /// [second factor](Self::begin_login_verified).
    /// `TooManyLogins` at the cap; `Setup` if the [`Auth`](super::Auth) lacks the principal's realm;
    /// `InvalidInput` for [`Remember::Yes`] with a token in a header; `NoResponse` if the response
    /// has been sent; `Renewed` if another request has just replaced the token. With these, nothing
    /// has changed. `Ended` if the session ended meanwhile, as when a login that raced with this one
    /// took the last place under the cap. `OutcomeUnknown` if the store failed in a later step.
    pub async fn login_verified(
        &self,
        principal: Principal,
        remember: Remember,
    ) -> Result<Identity, Error> {
        self.establish(
            self.auth.check_principal(principal).await?.without_second_factor()?,
            remember,
        )
        .await
    }

    /// For tests, which need not go through a second factor.
    pub(crate) async fn login_unchallenged(
        &self,
        principal: Principal,
        remember: Remember,
    ) -> Result<Identity, Error> {
        let checked = self.auth.check_principal(principal).await?;
        let proof = if checked.needs_second_factor { Proof::TwoFactors } else { Proof::OneFactor };
        self.establish(Checked { proof, ..checked }, remember).await
    }

    /// Ends the session that holds the login, with its attributes and assumed principals, and
    /// forgets it if it was remembered. Any other session with the same login ends too. It is no
    /// error if nobody is logged in. It goes on if the future is dropped.
    ///
    /// # Errors
    /// `OutcomeUnknown` if a later step fails after something has ended. It is safe to repeat.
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
        let changing = login_session.call(CallKind::Renew(Renewal::Login(None)), move |session| {
            let held = session.login().filter(|login| login.id == id).ok_or_else(login_needed)?;
            let mut login = Login::clone(held);
            let answer = change(&mut login.assumed);
            session.set_login(Some(login)).map(|()| answer)
        });
        changing.await
    }
}
