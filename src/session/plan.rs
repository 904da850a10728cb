//! What one request knows about its token, as a state machine without locks or I/O.
//!
//! [`Planner::plan`] decides how the next call goes out, and the call's outcome or denial is fed
//! back in. The token moves like this:
//!
//! ```text
//! Unverified ─────────── admitted ──────────▶ Verified ── the request ends the parent ──▶ None
//!     │                                        ▲    ▲
//!     └─ every token denied ─▶ Denied ─ a repeated   a write creates a parent
//!                                          login
//! ```

#[cfg(test)]
mod tests;

use uuid::Uuid;

use super::call_kind::{CallKind, TokenChange};
use crate::model::{
    AccessDenied, AccessRequest, Authority, CallOutcome, EndReason, HashedToken, PARENT,
    ParentKind, Renewal, Serial, Token,
};

pub(super) enum TokenState {
    /// The request has no token that opens a parent.
    None,
    /// The request's token opens nothing. It is kept, since it may yet repeat a login.
    Denied(DeniedToken),
    /// No actor has checked `token` yet.
    Unverified {
        token: HashedToken,
        /// Further tokens of the request, to try in order if `token` opens nothing.
        fallbacks: Vec<HashedToken>,
        /// Of the tokens that were tried before this one, the one that counts most.
        denied: Option<DeniedToken>,
    },
    /// The parent accepted the token, or issued one, at this generation.
    Verified { parent: Uuid, generation: u32 },
    /// The app's own code names the parent, and has no token.
    ById(Uuid),
}

#[derive(Clone, Copy)]
pub(super) struct DeniedToken {
    token: HashedToken,
    /// It was replaced a moment ago, so a new parent's cookie would overwrite the replacement.
    just_renewed: bool,
}

impl TokenState {
    pub(super) fn presenting(mut tokens: impl Iterator<Item = HashedToken>) -> Self {
        match tokens.next() {
            Some(token) => Self::Unverified { token, fallbacks: tokens.collect(), denied: None },
            None => Self::None,
        }
    }

    /// The parent that the token names, whether or not it opens it.
    pub(super) fn parent(&self) -> Option<Uuid> {
        match self {
            Self::None => None,
            Self::Denied(DeniedToken { token, .. }) | Self::Unverified { token, .. } => {
                Some(token.parent)
            }
            Self::Verified { parent, .. } | Self::ById(parent) => Some(*parent),
        }
    }

    /// Goes on to the next token after the present one opened nothing.
    fn reject(&mut self, just_renewed: bool) {
        let Self::Unverified { token, fallbacks, denied } = self else { return };
        let latest = DeniedToken { token: *token, just_renewed };
        let kept = denied.filter(|earlier| earlier.just_renewed || !just_renewed).unwrap_or(latest);
        if fallbacks.is_empty() {
            *self = Self::Denied(kept);
        } else {
            (*token, *denied) = (fallbacks.remove(0), Some(kept));
        }
    }
}

/// Whether there is a response that can still carry a token.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ResponseState {
    Open,
    /// The client has each token as soon as it is issued, as a test's own browser does.
    Immediate,
    /// It has yet to be sent, but carries no token: the request came with a bearer token.
    WithoutToken,
    /// It has been sent, or there never was one.
    Closed,
}

/// What the response must do to the client's token.
#[derive(Clone, Default)]
pub(crate) enum TokenUpdate {
    #[default]
    Keep,
    Set(Token),
    Remove,
}

/// The session that a handle has seen. The handle never moves on to a later one with the same key.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Pinned {
    /// See [`Planner::epoch`].
    pub(super) epoch: u32,
    pub(super) serial: Serial,
}

/// A call that a handle is about to make.
#[derive(Clone, Copy)]
pub(super) struct CallOptions {
    pub(super) kind: CallKind,
    pub(super) pinned: Option<Pinned>,
    pub(super) is_child: bool,
    pub(super) passive: bool,
}

/// Where a call goes, and on what authority.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Target {
    pub(super) parent: Uuid,
    pub(super) access: AccessRequest,
    pub(super) epoch: u32,
}

pub(super) enum Plan {
    Send {
        target: Target,
        /// A shared store must confirm the cached parent first.
        verify: bool,
    },
    /// The request has no parent.
    NoParent {
        epoch: u32,
        can_create: Result<(), AccessDenied>,
    },
    Denied(AccessDenied),
}

pub(super) struct Planner {
    kind: ParentKind,
    pub(super) token: TokenState,
    /// A call was denied because another request has replaced the token.
    pub(super) was_renewed: bool,
    /// Counts, from 1, the parents that the request has worked on. It rises when the request ends one.
    pub(super) epoch: u32,
    pub(super) response: ResponseState,
    pub(super) update: TokenUpdate,
    /// The sessions of the present parent that this request created.
    pub(super) created: Vec<Serial>,
    /// The children that this request ended.
    pub(super) ended: Vec<Serial>,
}

impl Planner {
    pub(super) fn new(kind: ParentKind, token: TokenState, response: ResponseState) -> Self {
        let (created, ended) = (Vec::new(), Vec::new());
        let update = TokenUpdate::Keep;
        Self { kind, token, was_renewed: false, epoch: 1, response, update, created, ended }
    }

    pub(super) fn is_open(&self) -> bool {
        self.response != ResponseState::Closed
    }

    /// Whether the client can be given a new token. `for_bearer` is the denial for one that never can.
    pub(super) fn can_issue(&self, for_bearer: AccessDenied) -> Result<(), AccessDenied> {
        match self.response {
            ResponseState::Open | ResponseState::Immediate => Ok(()),
            ResponseState::WithoutToken => Err(for_bearer),
            ResponseState::Closed => Err(AccessDenied::NoResponse),
        }
    }

    pub(super) fn plan(&self, call: CallOptions) -> Plan {
        let (traits, epoch) = (call.kind.traits(), self.epoch);
        let was_ended =
            |pinned: Pinned| pinned.epoch != epoch || self.ended.contains(&pinned.serial);
        let pinned = match call.pinned {
            // Only the request that ended the session may go on to a fresh one.
            Some(pinned) if was_ended(pinned) && self.is_open() && !traits.waits => None,
            Some(pinned) if was_ended(pinned) => {
                return Plan::Denied(AccessDenied::Ended(EndReason::Invalidated));
            }
            pinned => pinned,
        };
        if let (true, Err(denied)) =
            (call.kind.renews(), self.can_issue(AccessDenied::NotRenewable))
        {
            return Plan::Denied(denied);
        }
        let (parent, authority) = match self.token {
            TokenState::Unverified { token, .. } => {
                (token.parent, Authority::Secret(token.digest, self.kind))
            }
            TokenState::Verified { parent, generation } => {
                (parent, Authority::Generation(generation))
            }
            TokenState::ById(parent) => (parent, Authority::Trusted),
            TokenState::Denied(DeniedToken { token, .. }) if call.kind.is_login() => {
                (token.parent, Authority::Secret(token.digest, self.kind))
            }
            TokenState::Denied(denied) if denied.just_renewed && !call.kind.renews() => {
                return Plan::NoParent { epoch, can_create: Err(AccessDenied::JustRenewed) };
            }
            TokenState::None | TokenState::Denied(_) => {
                let can_create = self.can_issue(AccessDenied::InvalidBearer);
                return Plan::NoParent { epoch, can_create };
            }
        };
        let access = AccessRequest {
            authority,
            child: pinned.filter(|_| call.is_child).map(|pinned| pinned.serial),
            needs_current_token: traits.needs_current_token,
            passive: call.passive,
            renewal: call.kind.renewal(),
        };
        // One check with the store serves a request's reads. A write always checks, or one that
        // changes nothing in a stale cache would never reach the store.
        let is_checked = self.is_open() && matches!(self.token, TokenState::Verified { .. });
        let verify = !(call.kind.only_reads() && is_checked);
        Plan::Send { target: Target { parent, access, epoch }, verify }
    }

    /// Takes in what an admitted call did. `token` is the one that the call offered to the parent.
    pub(super) fn apply_outcome(
        &mut self,
        sent: &Target,
        kind: CallKind,
        outcome: CallOutcome,
        token: Option<Token>,
    ) {
        if self.epoch != sent.epoch {
            return;
        }
        let has_new_token = outcome.created_parent || outcome.renewed;
        if let Some(generation) = outcome.generation
            && (has_new_token || matches!(self.token, TokenState::Unverified { .. }))
        {
            self.token = TokenState::Verified { parent: sent.parent, generation };
            self.was_renewed = false;
        }
        if let Some(token) = token.filter(|_| has_new_token) {
            self.update = TokenUpdate::Set(token);
        }
        let may_end = kind.traits().token_change == TokenChange::Remove;
        if may_end && outcome.ended_parent {
            self.update = TokenUpdate::Remove;
        }
        // A handle that outlives its response never goes on to another session.
        if !self.is_open() {
            return;
        }
        self.created.extend(outcome.created_parent.then_some(PARENT));
        self.created.extend(outcome.created_child);
        if may_end && outcome.ended_parent {
            self.reset();
        } else if may_end && outcome.ended_child {
            self.ended.extend(outcome.child);
        }
    }

    /// Takes in a denial, and returns whether the call is worth planning again.
    pub(super) fn should_retry(
        &mut self,
        sent: &Target,
        call: CallOptions,
        denied: AccessDenied,
    ) -> bool {
        // Another call of this request may have renewed or ended the parent meanwhile.
        if !matches!(self.plan(call), Plan::Send { target, .. } if target == *sent) {
            return true;
        }
        let just_renewed = denied == AccessDenied::JustRenewed;
        self.was_renewed |= just_renewed || denied == AccessDenied::Superseded;
        match (denied, &self.token) {
            (AccessDenied::Unknown | AccessDenied::JustRenewed, TokenState::Unverified { .. }) => {
                self.token.reject(just_renewed);
            }
            // The token does not repeat a login either.
            (AccessDenied::Unknown, _) => self.token = TokenState::None,
            // It gets a parent of its own, like a request that arrives with the old token. A login
            // does not: its cookie would take the place of all the browser's sessions.
            (AccessDenied::Superseded, _) if call.kind == CallKind::Renew(Renewal::Immediate) => {
                self.reset()
            }
            _ => return false,
        }
        true
    }

    /// Goes on with the token that a test's browser has received, or with none.
    pub(super) fn present(&mut self, token: Option<HashedToken>) {
        let is_same_parent = |parent| token.is_some_and(|token| token.parent == parent);
        match self.token {
            TokenState::Verified { parent, .. } if is_same_parent(parent) => {}
            TokenState::Unverified { token, .. } if is_same_parent(token.parent) => {}
            _ => self.reset(),
        }
        (self.token, self.was_renewed) = (TokenState::presenting(token.into_iter()), false);
    }

    /// Lets go of the parent, so that the next write creates another.
    pub(super) fn reset(&mut self) {
        self.token = TokenState::None;
        self.was_renewed = false;
        self.epoch += 1;
        self.created.clear();
        self.ended.clear();
    }
}
