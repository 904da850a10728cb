//! What the middleware leaves in a request, and the extractors that pick it up. Nothing is parsed
//! until one of them asks.

use std::{
    cell::{Cell, OnceCell},
    rc::Rc,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use actix_web::{
    HttpMessage, HttpRequest,
    http::header::{self, HeaderMap, HeaderValue},
};

use super::{caching, form::Form, middleware::Options, transport::Transport};
use crate::{
    Error, ErrorKind, Session, Sessions,
    model::ParentKind,
    session::{ClientInfo, RequestState, TokenUpdate},
};

/// One middleware on one worker.
pub(crate) struct Setup {
    pub(crate) sessions: Sessions,
    pub(crate) options: Options,
    /// The headers that the choice of session depends on.
    vary: Vec<HeaderValue>,
}

impl Setup {
    pub(super) fn new(sessions: Sessions, options: Options) -> Self {
        let selecting = options
            .select
            .iter()
            .flat_map(|select| select.headers())
            .map(|name| name.clone().into());
        let vary = [options.transport.vary()].into_iter().chain(selecting).collect();
        Self { sessions, options, vary }
    }

    fn shares_token_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(self.sessions.engine(), other.sessions.engine())
            && self.options.transport.is_same_place(&other.options.transport)
    }
}

/// One middleware's part in one request.
pub(crate) struct RequestContext {
    pub(crate) setup: Rc<Setup>,
    /// The middleware around this one, if there is one.
    pub(super) outer: Option<Rc<RequestContext>>,
    form: Form,
    /// Only in the outermost of the middlewares that share a token.
    request_state: OnceCell<Arc<RequestState>>,
    selected: OnceCell<Session>,
    is_plain_http: Cell<bool>,
    is_closed: Cell<bool>,
}

impl RequestContext {
    pub(super) fn begin(setup: Rc<Setup>, form: Form, request: &HttpRequest) -> Rc<Self> {
        let mut extensions = request.extensions_mut();
        let context = Rc::new(Self {
            setup,
            outer: extensions.get().cloned(),
            form,
            request_state: OnceCell::new(),
            selected: OnceCell::new(),
            is_plain_http: Cell::new(false),
            is_closed: Cell::new(false),
        });
        extensions.insert(context.clone());
        context
    }

    pub(crate) fn of(request: &HttpRequest) -> Result<Rc<Self>, Error> {
        request.extensions().get().cloned().ok_or_else(|| {
            let remedy = "no session middleware serves this route; add `.wrap(sessions.middleware())` \
                          to its App or Scope, after any `wrap` whose middleware uses the session";
            Error::new(ErrorKind::Setup, remedy)
        })
    }

    /// The same handle for the whole request, so that what one extractor has seen holds for all.
    pub(crate) fn session(&self, request: &HttpRequest) -> Result<&Session, Error> {
        if let Some(session) = self.selected.get() {
            return Ok(session);
        }
        let max_bytes = self.setup.sessions.engine().policy().max_key_bytes;
        let key = self
            .setup
            .options
            .select
            .as_ref()
            .map_or(Ok(None), |select| select.key(request, &self.form, max_bytes))?;
        let request_state = self.token_owner().request_state(request).clone();
        Ok(self.selected.get_or_init(|| Session::new(request_state, key)))
    }

    /// The request's parent, whatever the selector would make of the request.
    pub(crate) fn parent(&self, request: &HttpRequest) -> Session {
        Session::new(self.token_owner().request_state(request).clone(), None)
    }

    /// The outermost exchange with this one's token, which sends it.
    pub(crate) fn token_owner(&self) -> &Self {
        let chain = std::iter::successors(Some(self), |context| context.outer.as_deref());
        chain.filter(|context| context.setup.shares_token_with(&self.setup)).last().unwrap_or(self)
    }

    fn request_state(&self, request: &HttpRequest) -> &Arc<RequestState> {
        self.request_state.get_or_init(|| {
            let Setup { sessions, options, .. } = &*self.setup;
            let address = match &options.client_address {
                Some(address_of) => address_of(request),
                None => request.peer_addr().map(|peer| peer.ip()),
            };
            let origin = ClientInfo {
                address,
                agent: request.headers().get(header::USER_AGENT).cloned(),
                has_token_in_header: !matches!(options.transport, Transport::Cookie(_)),
            };
            let mut remembered = Vec::new();
            let mut tokens = options.transport.presented(request.headers(), &mut remembered).peekable();
            // A client that returns a `Secure` cookie has no trouble with it.
            let may_drop_cookie = matches!(&options.transport, Transport::Cookie(cookie) if cookie.is_secure)
                && tokens.peek().is_none()
                && !sessions.owner().has_warned_of_http.load(Relaxed);
            self.is_plain_http.set(may_drop_cookie && request.connection_info().scheme() == "http");
            let request_state = RequestState::presenting(sessions.clone(), ParentKind::Browser, tokens, origin);
            if !remembered.is_empty() {
                request_state.add_remember_me(remembered);
            }
            if self.is_closed.get() {
                request_state.close();
            }
            request_state
        })
    }

    /// From now on no call can ask for a new token. `None` while one that did is under way.
    pub(super) fn close(&self) -> Option<TokenUpdate> {
        self.is_closed.set(true);
        self.request_state
            .get()
            .map_or(Some(TokenUpdate::Keep), |request_state| request_state.close())
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.get()
    }

    pub(super) async fn close_when_settled(&self) -> TokenUpdate {
        loop {
            match (self.close(), self.request_state.get()) {
                (None, Some(request_state)) => request_state.tokens_are_settled().await,
                (outgoing, _) => return outgoing.unwrap_or_default(),
            }
        }
    }

    /// Whether the response may depend on the session.
    pub(super) fn was_used(&self) -> bool {
        self.selected.get().is_some() || self.request_state.get().is_some()
    }

    pub(super) fn write_headers(&self, outgoing: &TokenUpdate, headers: &mut HeaderMap) {
        self.setup.vary.iter().for_each(|name| caching::vary_on(headers, name));
        self.setup.options.transport.send(outgoing, headers);
        if let Some(remember_me) =
            self.request_state.get().and_then(|request_state| request_state.remember_me())
        {
            let span = self.setup.sessions.engine().policy().remember_for;
            self.setup.options.transport.send_remembered(&remember_me.outgoing(), span, headers);
        }
        if matches!(outgoing, TokenUpdate::Set(_))
            && self.is_plain_http.get()
            && !self.setup.sessions.owner().has_warned_of_http.swap(true, Relaxed)
        {
            tracing::warn!(
                "a Secure session cookie was set over plain HTTP, where browsers may drop it; serve \
                 HTTPS, have the proxy send `X-Forwarded-Proto`, or in development use \
                 `CookieConfig::insecure_http`"
            );
        }
    }
}
