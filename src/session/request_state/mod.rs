//! What one request has presented, learnt and must send back. Its handles share it.

mod login;

use std::{
    net::IpAddr,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, atomic::AtomicBool},
};

use actix_web::http::header::HeaderValue;
use tokio::sync::Notify;
use uuid::Uuid;

use super::errand::CallKind;
use crate::{
    Error, ErrorKind, Sessions,
    model::{
        AccessDenied, AccessRequest, Authority, CallOutcome, Client, EndReason, HashedToken, Key,
        Login, PARENT, ParentKind, Serial, SessionId, Token,
    },
};

pub(crate) struct RequestState {
    pub(crate) sessions: Sessions,
    pub(super) kind: ParentKind,
    origin: ClientInfo,
    /// No session's data is in here, and no other request ever takes this lock.
    state: Mutex<State>,
    token_settled: Notify,
    /// The ticket for the remember-me token, if the request has or needs one.
    remember_me: OnceLock<Arc<RequestState>>,
    forbids_creation: AtomicBool,
}

/// Who makes the request.
#[derive(Clone, Default)]
pub(crate) struct ClientInfo {
    pub(crate) address: Option<IpAddr>,
    pub(crate) agent: Option<HeaderValue>,
    pub(crate) has_token_in_header: bool,
}

/// What the response must do to the client's token.
#[derive(Clone, Default)]
pub(crate) enum TokenUpdate {
    #[default]
    Keep,
    Set(Token),
    Remove,
}

struct State {
    bearer: Bearer,
    /// Further presented tokens, to try if the bearer's opens nothing.
    spares: Vec<HashedToken>,
    /// Counts the parents that the request has been through, from 1.
    epoch: u32,
    /// The response has not left, so it can carry a token.
    is_open: bool,
    /// A presented token was replaced a moment ago.
    just_renewed: bool,
    /// A shared store has confirmed the parent since the request began.
    is_verified: bool,
    /// A call that may change the token is under way. One goes at a time.
    is_changing: bool,
    outgoing: TokenUpdate,
    /// The sessions that the request created, and the children that it invalidated.
    created: Vec<Serial>,
    dropped: Vec<Serial>,
    /// The marks of the remembered logins that the request uses, by the key of their session.
    recalled: Vec<(Option<Key>, Arc<Login>)>,
}

#[derive(Clone, Copy)]
enum Bearer {
    Nobody,
    Presented(HashedToken),
    /// The token was accepted at this generation.
    Holder(Uuid, u32),
    Trusted(Uuid),
}

/// The session that a handle has seen.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Seen {
    pub(super) epoch: u32,
    pub(super) serial: Serial,
}

/// How a call goes out.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Address {
    pub(super) parent: Uuid,
    pub(super) access: AccessRequest,
    pub(super) epoch: u32,
}

pub(super) enum Plan {
    Send {
        address: Address,
        verify: bool,
    },
    /// There is no parent. The result says whether the request may start one.
    Vacant {
        epoch: u32,
        may_found: Result<(), Denial>,
    },
    /// Another call is changing the token.
    Wait,
    Refused(AccessDenied),
    Denied(Denial),
}

#[derive(Clone, Copy)]
pub(super) enum Denial {
    JustRenewed,
    Closed,
}

impl From<Denial> for Error {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::JustRenewed => AccessDenied::JustRenewed.into(),
            Denial::Closed => Self::new(
                ErrorKind::NoResponse,
                "this call needs to send a new session token, and there is no response left to \
                 carry it; call `create` or `renew` before the handler returns",
            ),
        }
    }
}

/// What a handle wants of its next call.
#[derive(Clone, Copy)]
pub(super) struct Wish {
    pub(super) intent: CallKind,
    pub(super) seen: Option<Seen>,
    pub(super) is_child: bool,
    pub(super) passive: bool,
    /// It has to found a parent if there is none, and so needs the token to itself.
    pub(super) founding: bool,
}

impl Wish {
    pub(super) fn changes_token(self) -> bool {
        self.founding || matches!(self.intent, CallKind::Renew | CallKind::End)
    }
}

impl RequestState {
    /// For a request that presents these tokens, to be tried in order.
    pub(crate) fn presenting(
        sessions: Sessions,
        kind: ParentKind,
        mut tokens: impl Iterator<Item = HashedToken>,
        origin: ClientInfo,
    ) -> Arc<Self> {
        let bearer = tokens.next().map_or(Bearer::Nobody, Bearer::Presented);
        Self::new(sessions, kind, bearer, tokens.collect(), origin)
    }

    /// For the app's own code, which has no response.
    pub(crate) fn trusted(sessions: Sessions, parent: Uuid) -> Arc<Self> {
        Self::new(
            sessions,
            ParentKind::Browser,
            Bearer::Trusted(parent),
            Vec::new(),
            ClientInfo::default(),
        )
    }

    fn new(
        sessions: Sessions,
        kind: ParentKind,
        bearer: Bearer,
        spares: Vec<HashedToken>,
        origin: ClientInfo,
    ) -> Arc<Self> {
        let state = State {
            bearer,
            spares,
            epoch: 1,
            is_open: !matches!(bearer, Bearer::Trusted(_)),
            just_renewed: false,
            is_verified: false,
            is_changing: false,
            outgoing: TokenUpdate::Keep,
            created: Vec::new(),
            dropped: Vec::new(),
            recalled: Vec::new(),
        };
        Arc::new(Self {
            sessions,
            kind,
            origin,
            state: Mutex::new(state),
            token_settled: Notify::new(),
            remember_me: OnceLock::new(),
            forbids_creation: AtomicBool::new(false),
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn client(&self) -> Option<Arc<Client>> {
        Client::new(self.origin.address, self.origin.agent.as_ref().map(HeaderValue::as_bytes))
    }

    /// The response is leaving. `None` while a call may still change the token.
    pub(crate) fn close(&self) -> Option<TokenUpdate> {
        let mut state = self.state();
        state.is_open = false;
        let is_settled = self.close_remember_me() && !state.is_changing;
        is_settled.then(|| std::mem::take(&mut state.outgoing))
    }

    pub(crate) fn outgoing(&self) -> TokenUpdate {
        self.state().outgoing.clone()
    }

    pub(crate) async fn token_is_settled(&self) {
        let settled = self.token_settled.notified();
        if self.state().is_changing {
            settled.await;
        }
    }

    pub(super) fn end_change(&self) {
        self.state().is_changing = false;
        self.token_settled.notify_waiters();
    }

    pub(super) fn epoch(&self) -> u32 {
        self.state().epoch
    }

    pub(super) fn created(&self, id: &SessionId) -> bool {
        self.state().created.contains(&id.child.as_ref().map_or(PARENT, |(_, serial)| *serial))
    }

    /// If the wish changes the token, `Send` and `Vacant` oblige the caller to `end_change`.
    pub(super) fn plan(&self, wish: Wish) -> Plan {
        let mut state = self.state();
        if wish.changes_token() && state.is_changing {
            return Plan::Wait;
        }
        let plan = state.plan(wish, self.kind);
        state.is_changing |=
            wish.changes_token() && matches!(plan, Plan::Send { .. } | Plan::Vacant { .. });
        plan
    }

    /// Takes in what a call did. `token` is the one that it would have installed.
    pub(super) fn settle(
        &self,
        sent: &Address,
        intent: CallKind,
        observed: CallOutcome,
        token: Option<Token>,
    ) {
        let state = &mut *self.state();
        if state.epoch != sent.epoch {
            return;
        }
        state.is_verified = true;
        let has_new_token = observed.created_parent || observed.renewed;
        if let Some(generation) = observed.generation
            && (has_new_token || matches!(state.bearer, Bearer::Presented(_)))
        {
            state.bearer = Bearer::Holder(sent.parent, generation);
        }
        if let Some(token) = token.filter(|_| has_new_token) {
            state.outgoing = TokenUpdate::Set(token);
        }
        if state.is_open {
            state.created.extend(
                observed.created_parent.then_some(PARENT).into_iter().chain(observed.created),
            );
        }
        if intent == CallKind::End && observed.ended_parent {
            state.outgoing = TokenUpdate::Remove;
            if state.is_open {
                state.move_on();
            }
        } else if intent == CallKind::End && observed.ended_child && state.is_open {
            state.dropped.extend(observed.child);
        }
    }

    /// Takes in a refusal. Returns whether the call is worth planning again.
    pub(super) fn recover(&self, sent: &Address, wish: Wish, refusal: AccessDenied) -> bool {
        let mut state = self.state();
        // Another call of this request may have renewed or ended the parent meanwhile.
        if !matches!(state.plan(wish, self.kind), Plan::Send { address, .. } if address == *sent) {
            return true;
        }
        match refusal {
            AccessDenied::Unknown | AccessDenied::JustRenewed => {
                state.just_renewed |= refusal == AccessDenied::JustRenewed;
                let spare = (!state.spares.is_empty()).then(|| state.spares.remove(0));
                state.bearer = spare.map_or(Bearer::Nobody, Bearer::Presented);
                true
            }
            // As for a request that arrives with the old token: it gets a parent of its own.
            AccessDenied::Superseded if wish.intent == CallKind::Renew => {
                state.move_on();
                true
            }
            AccessDenied::Superseded | AccessDenied::Ended(_) => false,
        }
    }
}

impl State {
    fn plan(&self, wish: Wish, kind: ParentKind) -> Plan {
        let is_left_behind =
            |seen: &Seen| seen.epoch != self.epoch || self.dropped.contains(&seen.serial);
        let seen = match wish.seen {
            // Only the request that ended the session may go on to a fresh one.
            Some(seen)
                if is_left_behind(&seen) && self.is_open && wish.intent != CallKind::Watch =>
            {
                None
            }
            Some(seen) if is_left_behind(&seen) => {
                return Plan::Refused(AccessDenied::Ended(EndReason::Invalidated));
            }
            seen => seen,
        };
        if wish.intent == CallKind::Renew && !self.is_open {
            return Plan::Denied(Denial::Closed);
        }
        let (parent, authority) = match self.bearer {
            Bearer::Presented(token) => (token.parent, Authority::Secret(token.digest, kind)),
            Bearer::Holder(parent, generation) => (parent, Authority::Generation(generation)),
            Bearer::Trusted(parent) => (parent, Authority::Trusted),
            Bearer::Nobody => {
                let may_found = if self.just_renewed && wish.intent != CallKind::Renew {
                    Err(Denial::JustRenewed)
                } else if self.is_open {
                    Ok(())
                } else {
                    Err(Denial::Closed)
                };
                return Plan::Vacant { epoch: self.epoch, may_found };
            }
        };
        let access = AccessRequest {
            authority,
            child: seen.filter(|_| wish.is_child).map(|seen| seen.serial),
            needs_current_token: matches!(
                wish.intent,
                CallKind::Renew | CallKind::Family | CallKind::Fork
            ),
            passive: wish.passive,
        };
        // A write that changes nothing in a stale cache would otherwise never reach the store.
        let only_reads = matches!(wish.intent, CallKind::Read | CallKind::Family);
        let verify = !(only_reads && self.is_open && self.is_verified);
        Plan::Send { address: Address { parent, access, epoch: self.epoch }, verify }
    }

    /// Leaves the parent behind, so that the next write starts a fresh one.
    fn move_on(&mut self) {
        self.bearer = Bearer::Nobody;
        self.epoch += 1;
        self.just_renewed = false;
        self.created.clear();
        self.dropped.clear();
    }
}

#[cfg(test)]
mod tests;
