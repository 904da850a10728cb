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
    /// The login ends with the session. If the same principal is already remembered for this
    /// session, that stays so until its old deadline.
    No,
    /// The server keeps the login for [`remember_for`](crate::Builder::remember_for), and sets a
    /// second cookie for it. Once the session is gone, the subject is remembered but not
    /// authenticated.
    Yes,
}

impl Subject {
    /// Logs in with `credentials`. If the realms accept them, it goes on like
    /// [`login_verified`](Self::login_verified), and can fail in the same ways.
    ///
    /// # Errors
    /// `Unauthenticated` for an unknown account and for a wrong password alike. `Unavailable` if a
    /// realm failed whose answer could have changed the outcome. An earlier login stays in both
    /// cases.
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
    /// It creates the session, sets the login and
    /// [replaces the token](crate::Session::renew_for_login), all in one step.
    ///
    /// The session keeps its attributes, unless another principal was logged in there. A child
    /// without a login also loses them if another principal is logged in on its parent.
    ///
    /// # Errors
    /// With these errors, nothing has changed:
    ///
    /// - `Unauthenticated` if the realm says that the account is gone.
    /// - `Forbidden` if the account needs a [second factor](Self::begin_login_verified).
    /// - `TooManyLogins` at the cap.
    /// - `Setup` if the [`Auth`](super::Auth) does not have the principal's realm.
    /// - `InvalidInput` for [`Remember::Yes`] when the token travels in a header.
    /// - `NoResponse` if the response has been sent.
    /// - `Renewed` if another request has just replaced the token.
    ///
    /// `Ended` means that the session ended meanwhile, as when a racing login took the last place
    /// under the cap. `OutcomeUnknown` means that the store failed in a later step.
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

    /// Logs out. The session that holds the login ends, with its attributes, and the login is no
    /// longer remembered. Any other session with the same login ends too.
    ///
    /// It is not an error if nobody is logged in. The logout goes on if the future is dropped.
    ///
    /// # Errors
    /// `OutcomeUnknown` if a later step fails after something has ended. It is safe to repeat.
    pub async fn logout(&self) -> Result<(), Error> {
        self.login_session().invalidate().await
    }

    /// Acts as `principal`, with only that principal's roles and permissions, until
    /// [`release_run_as`](Self::release_run_as). It replaces the token, and leaves the attributes
    /// as they are.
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

    /// Undoes the last [`run_as`](Self::run_as), replaces the token, and returns the principal that
    /// was assumed. If there is none, it returns `None` and changes nothing.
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
