//! Who uses a session, and what that principal may do.

use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use super::{
    Auth, Identity, LoginOn, Permission, Principal,
    account::{AccountState, Lookup},
    cache::RequestAccounts,
    grants::EffectiveGrants,
};
use crate::{
    Error, ErrorKind, Session,
    model::{AccessDenied, Login},
};

/// The user of the selected session, logged in or not. Use it to log in, to log out, and to check
/// roles and permissions.
///
/// A handler takes it as an argument, behind the session middleware and with an [`Auth`] in the
/// `app_data`. Like a [`Session`], it can be cloned and sent to other tasks. Each call looks at the
/// login as it is now, so every check fails after a logout or a revocation. A subject that has lost
/// access because the token was replaced counts as not logged in.
///
/// Roles and permissions are those of the principal in effect, also if it is only remembered. The
/// realm is asked once for a request, and for each check after the response has been sent.
///
/// # Errors
/// Besides those listed with it, a call can fail like one of a [`Session`], and with `Unavailable`
/// if a realm fails. A request whose token was just replaced gets `Renewed` in place of
/// `Unauthenticated`.
#[derive(Clone)]
pub struct Subject {
    pub(super) auth: Auth,
    pub(super) session: Session,
    is_passive: bool,
    /// Kept, so that it stays on the remembered login that it has seen.
    remembered: Arc<OnceLock<Session>>,
    accounts: Option<RequestAccounts>,
}

impl Subject {
    pub(super) fn new(auth: Auth, session: Session) -> Self {
        let remembered = Arc::default();
        Self { auth, session, is_passive: false, remembered, accounts: None }
    }

    /// The subject of a request, whose guards and extractors share `accounts`.
    pub(crate) fn in_request(auth: Auth, session: Session, accounts: RequestAccounts) -> Self {
        Self { accounts: Some(accounts), ..Self::new(auth, session) }
    }

    /// The selected session.
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// The same subject with calls that do not reset the idle timeout, for polling.
    #[must_use]
    pub fn passive(&self) -> Self {
        Self { session: self.session.passive(), is_passive: true, ..self.clone() }
    }

    /// The session that holds the login.
    pub(super) fn login_session(&self) -> Session {
        match self.auth.0.login_on {
            LoginOn::Selected => self.session.clone(),
            LoginOn::Parent => self.session.parent(),
        }
    }

    /// Returns who is logged in, since when and how. `None` if no one is logged in or remembered.
    pub async fn identity(&self) -> Result<Option<Identity>, Error> {
        let Some(found) = self.find_login().await? else { return Ok(None) };
        let login = match &found {
            SessionLogin::Authenticated(login) => Some(login.clone()),
            SessionLogin::Link(link) => {
                self.remembered_login().await?.filter(|login| login.principal == link.principal)
            }
            SessionLogin::NoSession | SessionLogin::NoLogin => self.remembered_login().await?,
        };
        let Some(identity) = login.map(|login| Identity { login }) else { return Ok(None) };
        let is_ours = |principal: &Principal| self.auth.0.realms.has(principal.realm());
        if !(is_ours(identity.real_principal()) && is_ours(identity.principal())) {
            return Ok(None);
        }
        if !self.check_accounts(&identity.login).await? {
            return Ok(None);
        }
        if identity.is_remembered() {
            let session = self.login_session();
            session.link_to(&identity.login);
            if matches!(found, SessionLogin::NoLogin) {
                session.write_link().await?;
            }
        }
        Ok(Some(identity))
    }

    /// `None` if the handle has lost access.
    async fn find_login(&self) -> Result<Option<SessionLogin>, Error> {
        // Through the selected session: it counts as used, and its handle outlives a renewal.
        let Some(logins) = self.session.logins().await? else { return Ok(None) };
        let login = match self.auth.0.login_on {
            LoginOn::Selected => logins.own,
            LoginOn::Parent => logins.parent,
        };
        Ok(Some(match login {
            None => SessionLogin::NoSession,
            Some(None) => SessionLogin::NoLogin,
            Some(Some(login)) if login.is_link() => SessionLogin::Link(login),
            Some(Some(login)) => SessionLogin::Authenticated(login),
        }))
    }

    async fn remembered_login(&self) -> Result<Option<Arc<Login>>, Error> {
        if self.session.request_state().remember_me().is_none() {
            return Ok(None);
        }
        let remembered = self.remembered.get_or_init(|| self.login_session().remembered());
        let remembered = if self.is_passive { &remembered.passive() } else { remembered };
        Ok(remembered.logins().await?.and_then(|logins| logins.own.flatten()))
    }

    /// Returns the principal in effect, whether authenticated or only remembered. `None` if there
    /// is none.
    pub async fn principal(&self) -> Result<Option<Principal>, Error> {
        Ok(self.identity().await?.map(|identity| identity.principal().clone()))
    }

    /// Whether somebody logged in during this session.
    pub async fn is_authenticated(&self) -> Result<bool, Error> {
        Ok(self.identity().await?.is_some_and(|identity| identity.is_authenticated()))
    }

    /// Whether the principal has `role`. It is `false` if no one is logged in.
    pub async fn has_role(&self, role: &str) -> Result<bool, Error> {
        let Some(identity) = self.identity().await? else { return Ok(false) };
        Ok(self.grants(&identity).await?.has_role(role))
    }

    /// Whether one of the principal's permissions implies `wanted`. It is `false` if no one is logged in.
    pub async fn has_permission(&self, wanted: &Permission) -> Result<bool, Error> {
        let Some(identity) = self.identity().await? else { return Ok(false) };
        Ok(self.grants(&identity).await?.permits(wanted))
    }

    /// Returns the identity, if somebody logged in during this session.
    ///
    /// # Errors
    /// `Unauthenticated` if no one is logged in, or the principal is only remembered.
    pub async fn require_authenticated(&self) -> Result<Identity, Error> {
        self.identity().await?.filter(Identity::is_authenticated).ok_or_else(|| self.login_needed())
    }

    /// Returns the identity, if the principal has `role`. A principal that is only remembered
    /// passes too.
    ///
    /// # Errors
    /// `Unauthenticated` if no one is logged in, and `Forbidden` without the role.
    pub async fn require_role(&self, role: &str) -> Result<Identity, Error> {
        let identity = self.identity().await?.ok_or_else(|| self.login_needed())?;
        permit_if(self.grants(&identity).await?.has_role(role)).map(|()| identity)
    }

    /// Returns the identity, if one of the principal's permissions implies `wanted`. A principal
    /// that is only remembered passes too.
    ///
    /// # Errors
    /// `Unauthenticated` if no one is logged in, and `Forbidden` without the permission.
    pub async fn require_permission(&self, wanted: &Permission) -> Result<Identity, Error> {
        let identity = self.identity().await?.ok_or_else(|| self.login_needed())?;
        permit_if(self.grants(&identity).await?.permits(wanted)).map(|()| identity)
    }

    /// Why a check that needs a login failed. A request whose token another one has just replaced
    /// may well have a login, so its client is told to try again and not to log in.
    pub(crate) fn login_needed(&self) -> Error {
        if self.session.request_state().was_renewed() {
            AccessDenied::JustRenewed.into()
        } else {
            login_needed()
        }
    }

    pub(super) async fn grants(&self, identity: &Identity) -> Result<EffectiveGrants, Error> {
        let mut held = Vec::new();
        for principal in identity.in_effect() {
            let account = self.auth.account(principal, Lookup::Grants, self.request_accounts());
            if let AccountState::Present(account) = account.await? {
                held.extend(account.grants);
            }
        }
        Ok(EffectiveGrants(held))
    }

    /// A handle that outlives its response asks the realm each time.
    pub(super) fn request_accounts(&self) -> Option<&RequestAccounts> {
        self.accounts.as_ref().filter(|_| self.session.request_state().is_open())
    }
}

/// What the session that would hold the login has in it.
enum SessionLogin {
    NoSession,
    NoLogin,
    Link(Arc<Login>),
    Authenticated(Arc<Login>),
}

pub(super) fn login_needed() -> Error {
    Error::new(ErrorKind::Unauthenticated, "this needs a login")
}

pub(super) fn permit_if(is_granted: bool) -> Result<(), Error> {
    let refusal = || Error::new(ErrorKind::Forbidden, "the principal lacks a role or permission");
    is_granted.then_some(()).ok_or_else(refusal)
}

impl fmt::Debug for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subject").field("session", &self.session).finish_non_exhaustive()
    }
}
