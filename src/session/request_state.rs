//! What the handles of one request share: its token, its client, and what its response must send.
//!
//! The handles may be on several threads, and a call's outcome is applied on the actor's thread, so
//! the [`Planner`] is behind a lock. No other request ever takes that lock.

use std::{
    net::IpAddr,
    sync::{
        Arc, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use tokio::sync::Notify;
use uuid::Uuid;

use super::{
    Sessions,
    cross_site::CrossSiteTokens,
    plan::{CallOptions, Plan, Planner, ResponseState, TokenState, TokenUpdate},
    view::ViewSlot,
};
use crate::model::{AccessDenied, Client, HashedToken, Key, Login, MAX_AGENT_BYTES, ParentKind};

pub(crate) struct RequestState {
    pub(crate) sessions: Sessions,
    pub(super) kind: ParentKind,
    pub(crate) client: ClientInfo,
    locked: Mutex<Locked>,
    token_changed: Notify,
    /// The same state for the remember-me token, if the request has or needs one.
    pub(super) remember_me: OnceLock<Arc<RequestState>>,
    pub(super) cross_site: OnceLock<Box<CrossSiteTokens>>,
    forbids_creation: AtomicBool,
}

pub(super) struct Locked {
    pub(super) planner: Planner,
    pub(super) view: ViewSlot,
    /// A call that may change the token is under way.
    is_changing_token: bool,
    /// The links to the remembered logins that the request uses, by the key of their session.
    pub(super) links: Vec<(Option<Key>, Arc<Login>)>,
}

/// Who makes the request. It is copied without allocating, since few requests need it.
#[derive(Clone)]
pub(crate) struct ClientInfo {
    address: Option<IpAddr>,
    agent: [u8; MAX_AGENT_BYTES],
    agent_length: Option<u16>,
    pub(crate) has_token_in_header: bool,
    /// It came from another site without cookies, though the browser may have some.
    pub(crate) is_cross_site: bool,
}

impl ClientInfo {
    pub(crate) fn new(address: Option<IpAddr>, user_agent: Option<&[u8]>) -> Self {
        let user_agent = user_agent.map(|bytes| &bytes[..bytes.len().min(MAX_AGENT_BYTES)]);
        let (mut agent, bytes) = ([0; MAX_AGENT_BYTES], user_agent.unwrap_or_default());
        agent[..bytes.len()].copy_from_slice(bytes);
        let agent_length = user_agent.map(|bytes| bytes.len() as u16);
        Self { address, agent, agent_length, has_token_in_header: false, is_cross_site: false }
    }
}

impl Default for ClientInfo {
    fn default() -> Self {
        Self::new(None, None)
    }
}

/// A call's exclusive right to change the request's token. It ends with the call, however that ends.
pub(super) struct TokenGuard(Arc<RequestState>);

impl Drop for TokenGuard {
    fn drop(&mut self) {
        self.0.lock().is_changing_token = false;
        self.0.token_changed.notify_waiters();
    }
}

impl RequestState {
    /// For a request that presents these tokens, to be tried in order.
    pub(crate) fn presenting(
        sessions: Sessions,
        kind: ParentKind,
        tokens: impl Iterator<Item = HashedToken>,
        client: ClientInfo,
    ) -> Arc<Self> {
        Self::new(sessions, kind, TokenState::presenting(tokens), ResponseState::Open, client)
    }

    /// For a request with a bearer token, which is never replaced.
    pub(crate) fn with_bearer(
        sessions: Sessions,
        token: Option<HashedToken>,
        client: ClientInfo,
    ) -> Arc<Self> {
        let token =
            TokenState::presenting(token.into_iter().flat_map(|it| [it.as_api_token(), it]));
        Self::new(sessions, ParentKind::Browser, token, ResponseState::WithoutToken, client)
    }

    /// For a client without a token that gets each new one at once, and not through a response.
    pub(crate) fn immediate(sessions: Sessions) -> Arc<Self> {
        let client = ClientInfo::default();
        Self::new(sessions, ParentKind::Browser, TokenState::None, ResponseState::Immediate, client)
    }

    /// For the app's own code, which has no response.
    pub(super) fn by_id(sessions: Sessions, parent: Uuid) -> Arc<Self> {
        let (token, client) = (TokenState::ById(parent), ClientInfo::default());
        Self::new(sessions, ParentKind::Browser, token, ResponseState::Closed, client)
    }

    pub(super) fn new(
        sessions: Sessions,
        kind: ParentKind,
        token: TokenState,
        response: ResponseState,
        client: ClientInfo,
    ) -> Arc<Self> {
        let planner = Planner::new(kind, token, response);
        Arc::new(Self {
            sessions,
            kind,
            client,
            locked: Mutex::new(Locked {
                planner,
                view: ViewSlot::default(),
                is_changing_token: false,
                links: Vec::new(),
            }),
            token_changed: Notify::new(),
            remember_me: OnceLock::new(),
            cross_site: OnceLock::new(),
            forbids_creation: AtomicBool::new(false),
        })
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Locked> {
        self.locked.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn client(&self) -> Option<Arc<Client>> {
        let ClientInfo { address, agent, agent_length, .. } = &self.client;
        Client::new(*address, agent_length.map(|length| &agent[..usize::from(length)]))
    }

    /// Plans a call that may change the token. `None` while another such call is under way.
    pub(super) fn plan_token_change(
        self: &Arc<Self>,
        call: CallOptions,
    ) -> Option<(Plan, TokenGuard)> {
        let mut locked = self.lock();
        if std::mem::replace(&mut locked.is_changing_token, true) {
            return None;
        }
        Some((locked.planner.plan(call), TokenGuard(self.clone())))
    }

    /// Waits for the call that is changing the token, if there is one.
    pub(super) async fn token_is_settled(&self) {
        let changed = self.token_changed.notified();
        if self.lock().is_changing_token {
            changed.await;
        }
    }

    /// The same for the remember-me token as well.
    pub(crate) async fn tokens_are_settled(&self) {
        self.token_is_settled().await;
        if let Some(remember_me) = self.remember_me.get() {
            remember_me.token_is_settled().await;
        }
    }

    /// The response is about to be sent. `None` while a call may still change one of its tokens.
    pub(crate) fn close(&self) -> Option<TokenUpdate> {
        let close = |locked: &mut Locked| {
            locked.planner.response = ResponseState::Closed;
            locked.view.clear();
            !locked.is_changing_token
        };
        let mut locked = self.lock();
        let is_settled = close(&mut locked)
            & self.remember_me.get().is_none_or(|remember_me| close(&mut remember_me.lock()));
        is_settled.then(|| std::mem::take(&mut locked.planner.update))
    }

    /// Whether the response has yet to be sent.
    pub(crate) fn is_open(&self) -> bool {
        self.lock().planner.is_open()
    }

    /// Whether the client can still be given a token in place of the one that it has.
    pub(crate) fn can_renew(&self) -> Result<(), AccessDenied> {
        self.lock().planner.can_issue(AccessDenied::NotRenewable)
    }

    /// For a client that is [`immediate`](Self::immediate): what has happened to its token since it
    /// last asked.
    pub(crate) fn take_update(&self) -> TokenUpdate {
        std::mem::take(&mut self.lock().planner.update)
    }

    /// For the same client: the token that a response has given it, or that it has lost its own.
    pub(crate) fn present(&self, token: Option<HashedToken>) {
        let mut locked = self.lock();
        locked.planner.present(token);
        locked.links.clear();
    }

    /// Whether this request lost access because another one has replaced one of its tokens. The
    /// client can then send it again.
    pub(crate) fn was_renewed(&self) -> bool {
        let was_renewed = |state: &Self| {
            let planner = &state.lock().planner;
            planner.was_renewed && planner.is_open()
        };
        was_renewed(self) || self.remember_me.get().is_some_and(|state| was_renewed(state))
    }

    /// What the response would do to the token if it were sent now.
    pub(crate) fn outgoing(&self) -> TokenUpdate {
        self.lock().planner.update.clone()
    }

    pub(crate) fn forbid_creation(&self) {
        self.forbids_creation.store(true, Relaxed);
    }

    pub(super) fn forbids_creation(&self) -> bool {
        self.forbids_creation.load(Relaxed)
    }
}
