//! API tokens: logins for programs, each in a parent of its own.
//!
//! Invariants: a token shares nothing with the request that asked for it, is never renewed, and
//! ends with its login.

use std::{fmt, num::NonZeroU64, time::Duration};

use super::{
    Auth, LoginId, LoginOn, Principal, Subject, cap::CapSlot, establish::Checked,
    subject::login_needed,
};
use crate::{
    Error, ErrorKind, Session,
    model::{Fingerprint, Key, Millis, PARENT, Proof, TokenLimits, millis},
    session::{CallKind, RequestState, TokenUpdate},
};

impl Auth {
    /// Prepares a token with which a program acts as `principal` on the child `key`, or with `None`
    /// on a parent. A middleware takes it with
    /// [`accept_bearer`](crate::SessionMiddleware::accept_bearer).
    ///
    /// In a handler, use [`Subject::token`] for the user who asks.
    ///
    /// The token is a login like any other: it is [listed](Self::logins), [revoked](Self::revoke)
    /// and counts towards the cap. **Check first that the caller may have it**: this call asks for
    /// no password and no second factor.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use actix_subsession::{Sessions, auth::{Auth, Principal, Realm}};
    /// # struct Shop; impl Realm for Shop {}
    /// # #[tokio::main] async fn main() -> Result<(), actix_subsession::Error> {
    /// # let sessions = Sessions::builder().start().await?;
    /// # let auth = Auth::builder(&sessions).realm("shop", Shop).build()?;
    /// let (customer, days) = (Principal::new("shop", "customer"), Duration::from_secs(24 * 3600));
    /// let for_phone = auth.token(customer.clone(), Some("shop")).idle_timeout(30 * days);
    /// let token = for_phone.lifetime(90 * days).issue().await?;
    /// assert!(auth.revoke(&customer, token.login_id()).await?);
    /// # Ok(()) }
    /// ```
    pub fn token(&self, principal: Principal, key: Option<&str>) -> ApiTokenBuilder {
        ApiTokenBuilder {
            auth: self.clone(),
            principal,
            key: key.map(String::from),
            issuer: None,
            idle: None,
            lifetime: None,
        }
    }
}

impl Subject {
    /// Prepares an [API token](Auth::token) for the principal that logged in, on the selected child.
    /// It is issued only while this login still has its account's stamp.
    ///
    /// # Errors
    /// `Unauthenticated` unless the subject is authenticated. `Forbidden` if it runs as somebody
    /// else, or is itself an API token, which could otherwise prolong its access for ever. `Renewed`
    /// while a parallel [`change_account`](Self::change_account) is giving it a new stamp.
    pub async fn token(&self) -> Result<ApiTokenBuilder, Error> {
        let (login, stamp) = self.require_current_login().await?;
        if login.proof == Proof::Token || !login.assumed.is_empty() {
            let message =
                "an API token, or a login that runs as somebody else, cannot issue a token";
            return Err(Error::new(ErrorKind::Forbidden, message));
        }
        let builder = self.auth.token(login.principal.clone(), self.session.key());
        Ok(ApiTokenBuilder { issuer: Some((login.aliases.clone(), stamp)), ..builder })
    }
}

/// Sets up an [`ApiToken`].
#[derive(Debug, Clone)]
#[must_use]
pub struct ApiTokenBuilder {
    auth: Auth,
    principal: Principal,
    key: Option<String>,
    /// The aliases and the stamp of the login that asks for it.
    issuer: Option<(Vec<Principal>, Option<Fingerprint>)>,
    idle: Option<Millis>,
    lifetime: Option<Millis>,
}

impl ApiTokenBuilder {
    /// How long the token lives unused; `None` is no limit. By default it has the same idle timeout
    /// as a browser's session.
    pub fn idle_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.idle = Some(millis(timeout));
        self
    }

    /// How long the token lives however much it is used; `None` is no limit. By default it is the
    /// [`lifetime`](crate::Builder::lifetime) of a browser's sessions.
    pub fn lifetime(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.lifetime = Some(millis(timeout));
        self
    }

    /// Creates the token, inside a request or outside.
    ///
    /// # Errors
    /// `InvalidInput` for a bad key or a timeout of zero, and otherwise as
    /// [`login_verified`](super::Subject::login_verified).
    pub async fn issue(self) -> Result<ApiToken, Error> {
        let (auth, policy) = (&self.auth, self.auth.0.sessions.engine().policy());
        let parent = Session::new(RequestState::immediate(auth.0.sessions.clone()), None);
        let child = self.key.as_deref().map(|key| parent.child(key)).transpose()?;
        let usual_idle = if child.is_some() { policy.child_idle } else { policy.parent_idle };
        let session = child.filter(|_| auth.0.login_on == LoginOn::Selected).unwrap_or(parent);
        let limits = [self.idle.unwrap_or(usual_idle), self.lifetime.unwrap_or(policy.lifetime)];
        let [Some(idle), Some(lifetime)] = limits.map(NonZeroU64::new) else {
            let message = "a token's timeout is zero; set a longer time, or `None` for no limit";
            return Err(Error::new(ErrorKind::InvalidInput, message));
        };

        let checked = match self.issuer {
            None => auth.check_principal(self.principal).await?,
            Some((aliases, stamp)) => {
                let checked = auth.check_accounts(self.principal, aliases).await?;
                Some(checked).filter(|it| it.stamp == stamp).ok_or_else(login_needed)?
            }
        };
        let limits = TokenLimits { lifetime, key: self.key.as_deref().map(Key::stored) };
        let id = auth.check_cap(&checked.principal, CapSlot::New).await?;
        let login = Checked { proof: Proof::Token, ..checked }.into_login(id, &session);
        let new = login.clone();
        let creating = session.call(CallKind::Write, move |session| {
            session.log_in(new.clone(), None)?;
            session.make_api_token(idle, limits.clone());
            Ok(())
        });
        creating.await?;
        let TokenUpdate::Set(token) = session.request_state().take_update() else {
            unreachable!("a write without a parent creates one, and so a token")
        };
        if let Err(error) = auth.enforce_cap(&login, CapSlot::New).await {
            // Nobody has the token, so if this fails too it only lingers until it expires.
            let _ = auth.0.sessions.revoke(token.parent, PARENT).await;
            return Err(error);
        }
        Ok(ApiToken { secret: token.reveal(), id: LoginId(id) })
    }
}

/// A token that was just issued. The server keeps only a hash of it, and `Debug` does not show it.
#[derive(Clone)]
pub struct ApiToken {
    secret: String,
    id: LoginId,
}

impl ApiToken {
    /// The text that the client sends as `Authorization: Bearer …`.
    pub fn secret(&self) -> &str {
        &self.secret
    }

    /// What [`Auth::revoke`] takes.
    pub fn login_id(&self) -> LoginId {
        self.id
    }
}

impl fmt::Debug for ApiToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ApiToken").field("login_id", &self.id).finish_non_exhaustive()
    }
}
