//! Admission: which caller may use which session.
//!
//! A request's first call presents a secret. Later calls name the generation of the token that was
//! accepted, and the serial of the child that the handle has seen. That is how an outdated handle
//! is told from a current one.

use super::{Digest, EndReason, Key, Lifecycle, Parent, ParentKind, Serial, StepContext};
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
            AccessDenied::NoResponse => Self::new(
                ErrorKind::NoResponse,
                "this call needs to send a new session token, and there is no response left to \
                 carry it; call `create` or `renew` before the handler returns",
            ),
        }
    }
}

impl Parent {
    /// Decides on access to the session `key`. Returns the child's position if it is alive.
    pub(super) fn admit(
        &self,
        access: &AccessRequest,
        key: Option<&Key>,
        step: &StepContext<'_>,
    ) -> Result<Option<usize>, AccessDenied> {
        match (access.authority, self.lifecycle) {
            (Authority::Creator(..), Lifecycle::NotCreated) => return Ok(None),
            (Authority::Secret(digest, kind), Lifecycle::Live) if kind == self.kind => {
                self.check_secret(digest, step)?
            }
            (Authority::Creator(..) | Authority::Secret(..), _) => {
                return Err(AccessDenied::Unknown);
            }
            (_, Lifecycle::Live) => {}
            (_, lifecycle) => {
                return Err(AccessDenied::Ended(match (access.child, lifecycle) {
                    (Some(serial), _) => self.child_end_reason(serial),
                    (None, Lifecycle::Ended(reason, _)) => reason,
                    (None, _) => EndReason::Unknown,
                }));
            }
        }

        let position = key.and_then(|key| self.position(key).ok());
        let data = position.map(|position| &self.children[position].data);
        if let Some(seen) = access.child
            && data.is_none_or(|data| data.serial != seen)
        {
            return Err(AccessDenied::Ended(self.child_end_reason(seen)));
        }
        if let Authority::Generation(generation) = access.authority
            && generation != self.generation
        {
            let keeps_own_child = access.child.is_some()
                && !access.needs_current_token
                && data.is_some_and(|data| {
                    data.min_generation.max(self.root.min_generation) <= generation
                });
            if !keeps_own_child {
                return Err(AccessDenied::Superseded);
            }
        }
        Ok(position)
    }

    fn check_secret(&self, digest: Digest, step: &StepContext<'_>) -> Result<(), AccessDenied> {
        if digest == self.digest {
            return Ok(());
        }
        let in_grace = |at: u64| step.now < at.saturating_add(step.policy.renewal_grace);
        if self.previous_secrets.iter().any(|&(old, at)| old == digest && in_grace(at)) {
            Err(AccessDenied::JustRenewed)
        } else {
            Err(AccessDenied::Unknown)
        }
    }
}

#[cfg(test)]
mod tests;
