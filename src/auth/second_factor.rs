//! Logins in two steps.
//!
//! The first step leaves a [`FirstFactor`] in the session and renews the token. It is no login, so
//! no guard, listing, cap or remember-me cookie knows of it.
//!
//! Invariant: an attempt is counted in the parent's actor before the app sees whose code to check,
//! so parallel requests and other nodes get no more attempts than one client would.

use std::fmt;

use uuid::Uuid;

use super::{Credentials, Identity, Principal, Remember, Subject, establish::Checked};
use crate::{
    Error, ErrorKind,
    model::{Fingerprint, FirstFactor, Millis, Proof, Renewal, SessionMut},
    session::CallKind,
};

/// A longer page to return to is left out, as it is from the URL of the login page.
const MAX_RETURN_TO_BYTES: usize = 2048;

#[derive(Clone, Copy)]
pub(super) struct SecondFactorLimits {
    pub(super) timeout: Millis,
    pub(super) attempts: u32,
}

impl Default for SecondFactorLimits {
    fn default() -> Self {
        Self { timeout: 5 * 60 * 1000, attempts: 5 }
    }
}

/// How far [`Subject::begin_login`] has come.
#[derive(Debug, Clone)]
#[non_exhaustive]
#[must_use]
pub enum LoginStep {
    /// The account needs no second factor, and is logged in.
    LoggedIn(Identity),
    /// The login of this principal is pending. Ask the user for a code.
    SecondFactor(Principal),
}

/// One counted attempt at a second factor, from [`Subject::attempt_second_factor`].
#[must_use]
pub struct SecondFactorAttempt {
    subject: Subject,
    first: FirstFactor,
}

impl SecondFactorAttempt {
    /// Whose code to check.
    pub fn principal(&self) -> &Principal {
        &self.first.principal
    }

    /// The `return_to` that was given to [`Subject::begin_login`].
    pub fn return_to(&self) -> Option<String> {
        self.first.return_to.clone()
    }

    /// Completes the login if the code `is_right`. It then does what
    /// [`login_verified`](Subject::login_verified) does, with the remember-me choice of the first
    /// step.
    ///
    /// # Errors
    /// `Unauthenticated` if the code is wrong or the pending login is gone, and otherwise as
    /// `login_verified`.
    pub async fn finish(self, is_right: bool) -> Result<Identity, Error> {
        let FirstFactor { id, principal, aliases, stamp, remember, attempts_left, .. } = self.first;
        if !is_right {
            let message = format!("the code is wrong; attempts left: {attempts_left}");
            return Err(Error::new(ErrorKind::Unauthenticated, message));
        }
        // The password may have changed since the first step.
        let now = self.subject.auth.check_accounts(principal, aliases).await?;
        if now.stamp != stamp {
            return Err(none_pending());
        }
        let checked = Checked { proof: Proof::TwoFactors, completes: Some(id), ..now };
        self.subject.establish(checked, if remember { Remember::Yes } else { Remember::No }).await
    }
}

impl fmt::Debug for SecondFactorAttempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecondFactorAttempt")
            .field("principal", self.principal())
            .finish_non_exhaustive()
    }
}

impl Subject {
    /// Like [`login`](Self::login), for accounts that may need a
    /// [second factor](super::Account::second_factor).
    ///
    /// For such an account the login is only pending, and lets nobody in until
    /// [`attempt_second_factor`](Self::attempt_second_factor) completes it within the
    /// [limits](super::AuthBuilder::second_factor_limits). The pending login keeps `remember` and
    /// the page `return_to`. If the session already has a login, that login stays meanwhile.
    ///
    /// ```
    /// use actix_subsession::auth::{Credentials, LoginStep, Remember, ReturnTo, Subject};
    /// use actix_web::{HttpResponse, Result, web::Redirect};
    /// # fn is_current_code(_account: &str, _code: &str) -> bool { false }
    ///
    /// async fn login(subject: Subject, given: Credentials, back: ReturnTo) -> Result<HttpResponse> {
    ///     Ok(match subject.begin_login(given, Remember::No, back.target()).await? {
    ///         LoginStep::LoggedIn(_) => back.redirect_or("/"),
    ///         _ => HttpResponse::SeeOther().insert_header(("location", "/code")).finish(),
    ///     })
    /// }
    ///
    /// async fn check_code(subject: Subject, code: String) -> Result<Redirect> {
    ///     let attempt = subject.attempt_second_factor().await?;
    ///     let (is_right, page) = (is_current_code(attempt.principal().name(), &code), attempt.return_to());
    ///     attempt.finish(is_right).await?;
    ///     Ok(Redirect::to(page.unwrap_or("/".into())).see_other())
    /// }
    /// ```
    ///
    /// # Errors
    /// As [`login`](Self::login).
    pub async fn begin_login(
        &self,
        credentials: Credentials,
        remember: Remember,
        return_to: Option<&str>,
    ) -> Result<LoginStep, Error> {
        self.begin(self.auth.check_credentials(&credentials).await?, remember, return_to).await
    }

    /// Like [`begin_login`](Self::begin_login), for a principal whose first factor the app has
    /// verified itself.
    ///
    /// # Errors
    /// As [`login_verified`](Self::login_verified).
    pub async fn begin_login_verified(
        &self,
        principal: Principal,
        remember: Remember,
        return_to: Option<&str>,
    ) -> Result<LoginStep, Error> {
        self.begin(self.auth.check_principal(principal).await?, remember, return_to).await
    }

    async fn begin(
        &self,
        checked: Checked,
        remember: Remember,
        return_to: Option<&str>,
    ) -> Result<LoginStep, Error> {
        if !checked.needs_second_factor {
            return self.establish(checked, remember).await.map(LoginStep::LoggedIn);
        }
        self.check_can_log_in(remember)?;
        let (Checked { principal, aliases, stamp, .. }, limits) =
            (checked, self.auth.0.second_factor);
        // The token has proved this already, and a renewal would end the session with its data.
        let is_same = |first: &FirstFactor| first.principal == principal && first.stamp == stamp;
        if self.before_lost_response(is_same).await?.is_some() {
            return Ok(LoginStep::SecondFactor(principal));
        }
        let first = FirstFactor {
            id: Uuid::new_v4(),
            principal: principal.clone(),
            aliases,
            stamp,
            remember: remember == Remember::Yes,
            return_to: return_to.filter(|page| page.len() <= MAX_RETURN_TO_BYTES).map(String::from),
            expires: self.session.sessions().engine().now().saturating_add(limits.timeout),
            attempts_left: limits.attempts,
            is_complete: false,
        };
        let proved = principal.fingerprint("first factor", stamp);
        let session = self.login_session();
        let storing = session.call(CallKind::Renew(Renewal::Login(Some(proved))), move |session| {
            session.change_transient(|transient| transient.first_factor = Some(first.clone()))
        });
        storing.await.map(|()| LoginStep::SecondFactor(principal))
    }

    /// The first factor of a browser that has missed the response to its right code, while that
    /// step can be repeated.
    async fn before_lost_response(
        &self,
        is_wanted: impl FnOnce(&FirstFactor) -> bool,
    ) -> Result<Option<FirstFactor>, Error> {
        let (own, now) = (self.login_session(), self.session.sessions().engine().now());
        let Some(last) = own.undelivered_login().await? else { return Ok(None) };
        let first = last.transient.as_ref().and_then(|it| it.first_factor.as_ref());
        let is_open =
            first.is_some_and(|it| now < it.expires && it.attempts_left > 0 && is_wanted(it));
        if !(is_open && last.proved == fingerprint() && last.session.key() == own.key()) {
            return Ok(None);
        }
        let look = |session: &mut SessionMut<'_, '_>| Ok(session.first_factor().cloned());
        last.session.call_or(CallKind::ReadForLogin(fingerprint()), look, |_| Ok(None)).await
    }

    /// The principal whose login waits for a second factor here, and has attempts left.
    pub async fn pending_principal(&self) -> Result<Option<Principal>, Error> {
        let session = self.login_session();
        let mut first =
            session.read_if_live(|session| session.first_factor().cloned()).await?.flatten();
        if first.is_none() {
            first = self.before_lost_response(|_| true).await?;
        }
        let first =
            first.filter(|it| it.attempts_left > 0 && self.auth.0.realms.has(it.principal.realm()));
        Ok(first.map(|first| first.principal))
    }

    /// Uses up one of the pending login's attempts. Check the user's code, and pass the result to
    /// [`finish`](SecondFactorAttempt::finish).
    ///
    /// # Errors
    /// `Unauthenticated` if no login is pending, or it has expired or has no attempts left. The user
    /// then has to log in again.
    pub async fn attempt_second_factor(&self) -> Result<SecondFactorAttempt, Error> {
        let (session, auth) = (self.login_session(), self.auth.clone());
        let counting = session.call(CallKind::WriteForLogin(fingerprint()), move |session| {
            // Another system's `Auth` would check the code against its own account of that name.
            let first = session.first_factor().filter(|it| auth.0.realms.has(it.principal.realm()));
            let mut first = first.cloned().ok_or_else(none_pending)?;
            first.attempts_left = first.attempts_left.checked_sub(1).ok_or_else(none_pending)?;
            session.change_transient(|transient| transient.first_factor = Some(first.clone()))?;
            Ok(first)
        });
        Ok(SecondFactorAttempt { subject: self.clone(), first: counting.await? })
    }
}

/// It names no principal: only the token that the first factor gave can repeat this step.
pub(super) fn fingerprint() -> Fingerprint {
    Fingerprint::of(["second factor"])
}

pub(super) fn none_pending() -> Error {
    let message = "no login is waiting for a code; it may have expired or run out of attempts, so log in again";
    Error::new(ErrorKind::Unauthenticated, message)
}
