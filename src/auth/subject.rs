use std::{
    fmt,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use super::{Auth, Grants, Identity, LoginOn, Permission, Principal, grants::Held};
use crate::{
    Error, ErrorKind, Session,
    model::{Login, SessionMut},
    session::{CallError, CallKind},
};

/// Whoever uses the selected session: a principal, or nobody.
///
/// A handler gets it as an argument, behind the session middleware and with an [`Auth`] in the
/// `app_data`. Like a [`Session`] it is a handle that can be cloned and sent to other tasks. Each
/// call looks at the login as it is now, so after a logout or a revocation every check fails. A
/// handle that a renewal has shut out sees nobody.
///
/// Roles and permissions are those of the principal in effect, also if it is only remembered. The
/// realm is asked once for a request, and for each check after the response has left.
///
/// # Errors
/// Besides those listed with it, a call can fail like one of a [`Session`], and with `Unavailable`
/// if a realm fails.
#[derive(Clone)]
pub struct Subject {
    pub(super) auth: Auth,
    pub(super) session: Session,
    is_passive: bool,
    /// Kept, so that it stays on the remembered login that it has seen.
    remembered: Arc<OnceLock<Session>>,
    asked: Option<RequestGrantCache>,
}

/// The grants that one request has asked for, shared by its guards and extractors.
#[derive(Clone, Default)]
pub(crate) struct RequestGrantCache(Arc<Mutex<Vec<Answer>>>);

type Answer = (Auth, Principal, Arc<Grants>);

impl RequestGrantCache {
    fn answers(&self) -> MutexGuard<'_, Vec<Answer>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn grants(&self, auth: &Auth, principal: &Principal) -> Result<Arc<Grants>, Error> {
        let is_it = |(of, whose, _): &&Answer| Arc::ptr_eq(&of.0, &auth.0) && whose == principal;
        if let Some((.., grants)) = self.answers().iter().find(is_it) {
            return Ok(grants.clone());
        }
        let grants = auth.grants(principal).await?;
        self.answers().push((auth.clone(), principal.clone(), grants.clone()));
        Ok(grants)
    }
}

impl Subject {
    pub(super) fn new(auth: Auth, session: Session) -> Self {
        let remembered = Arc::default();
        Self { auth, session, is_passive: false, remembered, asked: None }
    }

    /// The subject of a request, whose guards and extractors share `asked`.
    pub(crate) fn in_request(auth: Auth, session: Session, asked: RequestGrantCache) -> Self {
        Self { asked: Some(asked), ..Self::new(auth, session) }
    }

    /// The selected session.
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// The same subject with calls that move no idle clock, for polling.
    #[must_use]
    pub fn passive(&self) -> Self {
        Self { session: self.session.passive(), is_passive: true, ..self.clone() }
    }

    /// The session that holds the login.
    pub(super) fn holder(&self) -> Session {
        match self.auth.0.login_on {
            LoginOn::Selected => self.session.clone(),
            LoginOn::Parent => self.session.parent(),
        }
    }

    /// Who it is, and how that is known; `None` for nobody.
    pub async fn identity(&self) -> Result<Option<Identity>, Error> {
        let login_on = self.auth.0.login_on;
        // Through the selected session, whose clock must move and whose handle outlives a renewal.
        let held = look(&self.session, move |session| match login_on {
            LoginOn::Selected => session.data().map(|data| data.login.clone()),
            LoginOn::Parent => {
                session.parent().is_live().then(|| session.parent().root.login.clone())
            }
        });
        let Some(held) = held.await? else { return Ok(None) };
        let is_unclaimed = matches!(held, Some(None));
        let identity = match held.flatten() {
            Some(login) if !login.is_link => Identity { login, is_remembered: false },
            mark => match self.remembered_login().await? {
                Some(login) if mark.is_none_or(|mark| mark.principal == login.principal) => {
                    Identity { login, is_remembered: true }
                }
                _ => return Ok(None),
            },
        };
        let is_ours = |principal: &Principal| self.auth.0.realms.has(principal.realm());
        if !(is_ours(identity.real_principal()) && is_ours(identity.principal())) {
            return Ok(None);
        }
        if identity.is_remembered {
            let holder = self.holder();
            holder.tie_to(&identity.login);
            if is_unclaimed {
                // Any call leaves the mark, and the request may make no other.
                look(&holder, |_| ()).await?;
            }
        }
        Ok(Some(identity))
    }

    pub(super) async fn remembered_login(&self) -> Result<Option<Arc<Login>>, Error> {
        if self.session.request_state().remember_me().is_none() {
            return Ok(None);
        }
        let copy = self.remembered.get_or_init(|| self.holder().remembered());
        let copy = if self.is_passive { &copy.passive() } else { copy };
        Ok(look(copy, |session| session.login().cloned()).await?.flatten())
    }

    /// The principal in effect, authenticated or only remembered; `None` for nobody.
    pub async fn principal(&self) -> Result<Option<Principal>, Error> {
        Ok(self.identity().await?.map(|identity| identity.principal().clone()))
    }

    /// Whether somebody logged in during this session.
    pub async fn is_authenticated(&self) -> Result<bool, Error> {
        Ok(self.identity().await?.is_some_and(|identity| identity.is_authenticated()))
    }

    /// Whether the principal has `role`. Nobody has none.
    pub async fn has_role(&self, role: &str) -> Result<bool, Error> {
        let Some(identity) = self.identity().await? else { return Ok(false) };
        Ok(self.grants(&identity).await?.has_role(role))
    }

    /// Whether one of the principal's permissions implies `wanted`. Nobody has none.
    pub async fn has_permission(&self, wanted: &Permission) -> Result<bool, Error> {
        let Some(identity) = self.identity().await? else { return Ok(false) };
        Ok(self.grants(&identity).await?.permits(wanted))
    }

    /// Who logged in during this session.
    ///
    /// # Errors
    /// `Unauthenticated` for nobody, and for a principal that is only remembered.
    pub async fn require_authenticated(&self) -> Result<Identity, Error> {
        self.identity().await?.filter(Identity::is_authenticated).ok_or_else(login_needed)
    }

    /// Who it is, if it has `role`.
    ///
    /// # Errors
    /// `Unauthenticated` for nobody, and `Forbidden` without the role.
    pub async fn require_role(&self, role: &str) -> Result<Identity, Error> {
        let identity = self.identity().await?.ok_or_else(login_needed)?;
        permit_if(self.grants(&identity).await?.has_role(role)).map(|()| identity)
    }

    /// Who it is, if one of its permissions implies `wanted`.
    ///
    /// # Errors
    /// `Unauthenticated` for nobody, and `Forbidden` without the permission.
    pub async fn require_permission(&self, wanted: &Permission) -> Result<Identity, Error> {
        let identity = self.identity().await?.ok_or_else(login_needed)?;
        permit_if(self.grants(&identity).await?.permits(wanted)).map(|()| identity)
    }

    pub(super) async fn grants(&self, identity: &Identity) -> Result<Held, Error> {
        let asked = self.asked.as_ref().filter(|_| self.session.request_state().is_open());
        let mut held = Vec::new();
        for principal in identity.in_effect() {
            held.push(match asked {
                Some(asked) => asked.grants(&self.auth, principal).await?,
                None => self.auth.grants(principal).await?,
            });
        }
        Ok(Held(held))
    }
}

/// Reads from the session. `None` if it has ended, or a renewal has shut the handle out.
pub(super) async fn look<T: Send + 'static>(
    session: &Session,
    look: impl Fn(&SessionMut<'_, '_>) -> T + Send + 'static,
) -> Result<Option<T>, Error> {
    match session.try_call(CallKind::Read, move |session| Ok(look(session))).await {
        Ok(seen) => Ok(Some(seen)),
        Err(CallError::Refused(_)) => Ok(None),
        Err(CallError::Error(error)) => Err(error),
    }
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
