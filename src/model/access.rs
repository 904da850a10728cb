//! Admission: which caller may use which session.
//!
//! A request's first call presents a secret. Later calls name the generation of the token that was
//! accepted, and the serial of the child that the handle has seen. That is how an outdated handle
//! is told from a current one. `renewal` explains the old tokens of a pending login.

use super::{
    Delivery, Digest, EndReason, Key, Lifecycle, PARENT, Parent, ParentKind, Renewal, Serial,
    SessionData, StepContext,
};
use crate::{Error, ErrorKind};

/// Why a caller should be let in.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Authority {
    /// It presents a token.
    Secret(Digest, ParentKind),
    /// It presented the token of this generation before.
    Generation(u32),
    /// It is the app's own code, which names the parent by id.
    Trusted,
    /// It made the id up just now, and the parent gets this secret if the call writes.
    Creator(Digest, ParentKind),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct AccessRequest {
    pub(crate) authority: Authority,
    /// The child that the handle has seen. No later one with the same key will do.
    pub(crate) child: Option<Serial>,
    /// The call reaches beyond its own session, so an outdated token will not do.
    pub(crate) needs_current_token: bool,
    pub(crate) passive: bool,
    /// The renewal that the call makes or prepares.
    pub(crate) renewal: Option<Renewal>,
}

/// What an admitted caller's token is worth.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Standing {
    /// It opens every session that the call may reach.
    Current,
    /// It is from before a pending login, whose sessions are hidden from it.
    Old { generation: u32 },
    /// It is from before the last login, and the call makes that same login again.
    Repeat,
}

impl Standing {
    pub(super) fn hides(self, data: &SessionData) -> bool {
        matches!(self, Self::Old { generation } if data.min_generation > generation)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Admission {
    /// The child's position, if it is alive and not hidden.
    pub(super) position: Option<usize>,
    pub(super) standing: Standing,
    /// The generation of the caller's token.
    pub(super) generation: u32,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum AccessDenied {
    /// The token opens nothing.
    Unknown,
    /// The token was replaced a moment ago, and its successor may be on the way to the browser.
    JustRenewed,
    /// The handle was opened with a token that has since been replaced.
    Superseded,
    Ended(EndReason),
    /// The call needs a new token, and the response has been sent. The request finds this out itself.
    NoResponse,
    /// The call needs a parent, and the request's bearer token opens none.
    InvalidBearer,
    /// The call would replace an API token, or a token that came as a bearer token.
    NotRenewable,
    /// The API token was issued for another child.
    OtherChild,
}

impl From<AccessDenied> for Error {
    fn from(denied: AccessDenied) -> Self {
        match denied {
            AccessDenied::Ended(reason) => {
                Self::new(ErrorKind::Ended, format!("the session has ended ({reason})"))
            }
            AccessDenied::Unknown => Self::new(ErrorKind::NotFound, "the session does not exist"),
            AccessDenied::JustRenewed | AccessDenied::Superseded => {
                Self::new(ErrorKind::Renewed, "another request has replaced the session's token")
            }
            AccessDenied::InvalidBearer => Self::new(
                ErrorKind::Unauthenticated,
                "the bearer token is unknown, revoked or expired",
            ),
            AccessDenied::NotRenewable => Self::new(
                ErrorKind::Forbidden,
                "this call replaces the token, which an API token or a bearer token does not allow",
            ),
            AccessDenied::OtherChild => {
                Self::new(ErrorKind::Forbidden, "the API token was issued for another session key")
            }
            AccessDenied::NoResponse => Self::new(
                ErrorKind::NoResponse,
                "this call needs to send a new session token, and there is no response left to \
                 carry it; call `create` or `renew` before the handler returns",
            ),
        }
    }
}

impl Parent {
    /// Decides on access to the session `key`.
    pub(super) fn admit(
        &self,
        access: &AccessRequest,
        key: Option<&Key>,
        step: &StepContext<'_>,
    ) -> Result<Admission, AccessDenied> {
        let generation = self.generation_of(access, step)?;
        if let Some(token) =
            self.api_token.as_ref().filter(|_| access.authority != Authority::Trusted)
        {
            if access.renewal.is_some() {
                return Err(AccessDenied::NotRenewable);
            } else if key.zip(token.key.as_ref()).is_some_and(|(key, own)| key != own) {
                return Err(AccessDenied::OtherChild);
            }
        }
        let position = key.and_then(|key| self.position(key).ok());
        let child = position.map(|position| &self.children[position].data);
        let serial = if key.is_some() { child.map(|child| child.serial) } else { Some(PARENT) };
        let standing = self.standing(generation, access, serial, step);
        if let (None, Authority::Secret(digest, _)) = (standing, access.authority) {
            return Err(self.closed(digest, step));
        }
        if let Some(pinned) = access.child.filter(|pinned| Some(*pinned) != serial) {
            return Err(AccessDenied::Ended(self.child_end_reason(pinned)));
        }
        let is_open = |data: &SessionData| data.min_generation <= generation;
        let standing = match standing {
            Some(Standing::Old { .. }) if access.child.is_some() && !child.is_some_and(is_open) => {
                None
            }
            // A handle whose token is closed keeps its own child, unless that was renewed.
            None if access.child.is_some()
                && !access.needs_current_token
                && is_open(&self.root)
                && child.is_some_and(is_open) =>
            {
                Some(Standing::Current)
            }
            standing => standing,
        };
        let standing = standing.ok_or(AccessDenied::Superseded)?;
        let position = position.filter(|_| !child.is_some_and(|child| standing.hides(child)));
        Ok(Admission { position, standing, generation })
    }

    /// The generation that the caller's authority stands for.
    fn generation_of(
        &self,
        access: &AccessRequest,
        step: &StepContext<'_>,
    ) -> Result<u32, AccessDenied> {
        match (access.authority, self.lifecycle) {
            (Authority::Creator(..), Lifecycle::NotCreated)
            | (Authority::Trusted, Lifecycle::Live) => Ok(self.generation),
            (Authority::Generation(generation), Lifecycle::Live) => Ok(generation),
            (Authority::Secret(digest, kind), Lifecycle::Live) if kind == self.kind => {
                if self.current_secrets().any(|secret| secret == digest) {
                    return Ok(self.generation);
                }
                let login =
                    self.login_renewal.as_ref().filter(|it| it.old_secrets.contains(&digest));
                login.map(|login| login.old_generation).ok_or_else(|| self.closed(digest, step))
            }
            (Authority::Creator(..) | Authority::Secret(..), _) => Err(AccessDenied::Unknown),
            (_, lifecycle) => Err(AccessDenied::Ended(match (access.child, lifecycle) {
                (Some(serial), _) => self.child_end_reason(serial),
                (None, Lifecycle::Ended(reason, _)) => reason,
                (None, _) => EndReason::Unknown,
            })),
        }
    }

    /// `None` if tokens of that generation are closed. `serial` is the session that is asked for.
    fn standing(
        &self,
        generation: u32,
        access: &AccessRequest,
        serial: Option<Serial>,
        step: &StepContext<'_>,
    ) -> Option<Standing> {
        if generation == self.generation {
            return Some(Standing::Current);
        }
        let login = self.login_renewal.as_ref().filter(|it| it.old_generation == generation)?;
        let is_pending = matches!(login.delivery, Delivery::Pending { .. });
        let is_same_login = login.fingerprint.is_some()
            && access.renewal == Some(Renewal::Login(login.fingerprint))
            && serial == Some(login.serial);
        if is_same_login && (is_pending || login.delivery.is_recent(step)) {
            return Some(Standing::Repeat);
        }
        (is_pending && self.root.min_generation <= generation)
            .then_some(Standing::Old { generation })
    }

    /// Why a secret that opens nothing is denied.
    fn closed(&self, digest: Digest, step: &StepContext<'_>) -> AccessDenied {
        if self.previous_secrets.iter().any(|&(old, at)| old == digest && step.is_in_grace(at)) {
            AccessDenied::JustRenewed
        } else {
            AccessDenied::Unknown
        }
    }
}

#[cfg(test)]
mod tests;
