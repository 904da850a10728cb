//! What the middleware leaves in a request for the extractors.
//!
//! Invariants: nothing is parsed until an extractor asks. Nested middlewares that share a token
//! share one `RequestState`, and only the outermost of them sends the token. Once the context is
//! closed, no call can change the token.

use std::{
    cell::{Cell, OnceCell},
    rc::Rc,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use actix_web::{
    HttpMessage, HttpRequest,
    http::header::{self, HeaderMap, HeaderValue},
};

use super::{
    config::MiddlewareConfig, error::CHALLENGE, headers, request::may_withhold_cookies,
    transport::Transport,
};
use crate::{
    Error, ErrorKind, Session,
    http::{bearer, caching::DEFAULT_CACHE_CONTROL, form::FormPrefix, url::BasePath},
    model::{HashedToken, ParentKind},
    session::{ClientInfo, RequestState, TokenUpdate},
};

/// One middleware's part in one request.
pub(super) struct RequestContext {
    pub(super) config: Rc<MiddlewareConfig>,
    /// The middleware around this one, if there is one.
    pub(super) outer: Option<Rc<RequestContext>>,
    form: FormPrefix,
    /// The request has a bearer token, which takes the place of its cookies.
    has_bearer: bool,
    /// Only in the outermost of the middlewares that share a token.
    request_state: OnceCell<Arc<RequestState>>,
    selected: OnceCell<Session>,
    is_plain_http: Cell<bool>,
    is_closed: Cell<bool>,
    /// Whether a middleware inside this one has served a session.
    pub(super) was_used_inside: Cell<bool>,
}

impl RequestContext {
    pub(super) fn begin(
        config: Rc<MiddlewareConfig>,
        form: FormPrefix,
        request: &HttpRequest,
    ) -> Rc<Self> {
        let mut extensions = request.extensions_mut();
        let outer: Option<Rc<Self>> = extensions.get().cloned();
        let has_bearer = if config.options.accepts_bearer {
            bearer_of(request).is_some()
        } else {
            outer.as_ref().is_some_and(|it| it.has_bearer && it.config.shares_token_with(&config))
        };
        let context = Rc::new(Self {
            config,
            outer,
            has_bearer,
            form,
            request_state: OnceCell::new(),
            selected: OnceCell::new(),
            is_plain_http: Cell::new(false),
            is_closed: Cell::new(false),
            was_used_inside: Cell::new(false),
        });
        extensions.insert(context.clone());
        context
    }

    pub(super) fn of(request: &HttpRequest) -> Result<Rc<Self>, Error> {
        request.extensions().get().cloned().ok_or_else(|| {
            let message = "no session middleware serves this route; add `.wrap(sessions.middleware())` \
                          to its App or Scope, after any `wrap` whose middleware uses the session";
            Error::new(ErrorKind::Setup, message)
        })
    }

    /// The same handle for the whole request, so that what one extractor has seen holds for all.
    pub(super) fn session(&self, request: &HttpRequest) -> Result<&Session, Error> {
        if let Some(session) = self.selected.get() {
            return Ok(session);
        }
        let max_bytes = self.config.sessions.engine().policy().max_key_bytes;
        let key = self
            .config
            .options
            .select
            .as_ref()
            .map_or(Ok(None), |select| select.key(request, &self.form, max_bytes))?;
        let request_state = self.token_owner().request_state(request).clone();
        Ok(self.selected.get_or_init(|| Session::new(request_state, key)))
    }

    /// The request's parent, whatever the selector would make of the request.
    pub(super) fn parent(&self, request: &HttpRequest) -> Session {
        Session::new(self.token_owner().request_state(request).clone(), None)
    }

    /// The selected session, if something has asked for it.
    pub(super) fn selected(&self) -> Option<&Session> {
        self.selected.get()
    }

    /// The base path of the innermost middleware that has one.
    pub(super) fn base_path(&self) -> BasePath {
        self.outwards().find_map(|it| it.config.options.base_path.clone()).unwrap_or_default()
    }

    /// This context, and then those around it.
    fn outwards(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |context| context.outer.as_deref())
    }

    /// The outermost context with this one's token, which sends it.
    pub(super) fn token_owner(&self) -> &Self {
        self.outwards()
            .filter(|context| {
                context.config.shares_token_with(&self.config)
                    && context.has_bearer == self.has_bearer
            })
            .last()
            .unwrap_or(self)
    }

    fn request_state(&self, request: &HttpRequest) -> &Arc<RequestState> {
        self.request_state.get_or_init(|| {
            let options = &self.config.options;
            let address = match &options.client_address {
                Some(address_of) => address_of(request),
                None => request.peer_addr().map(|peer| peer.ip()),
            };
            let agent = request.headers().get(header::USER_AGENT).map(|agent| agent.as_bytes());
            let mut client = ClientInfo::new(address, agent);
            client.has_token_in_header =
                self.has_bearer || !matches!(options.transport, Transport::Cookie(_));
            let request_state = if self.has_bearer {
                let token = bearer_of(request).and_then(HashedToken::parse);
                RequestState::with_bearer(self.config.sessions.clone(), token, client)
            } else {
                self.read_tokens(request, client)
            };
            if self.is_closed.get() {
                request_state.close();
            }
            request_state
        })
    }

    fn read_tokens(&self, request: &HttpRequest, mut client: ClientInfo) -> Arc<RequestState> {
        let MiddlewareConfig { sessions, options, .. } = &*self.config;
        let tokens = options.transport.presented(request.headers());
        if let Transport::Cookie(cookie) = &options.transport
            && tokens.session.is_empty()
        {
            // A client that returns a `Secure` cookie has no trouble with it.
            let may_drop_cookie =
                cookie.is_secure && !sessions.owner().has_warned_of_http.load(Relaxed);
            self.is_plain_http.set(may_drop_cookie && request.connection_info().scheme() == "http");
            client.is_cross_site =
                tokens.remember_me.is_empty() && may_withhold_cookies(request, cookie.same_site);
        }
        let in_header = client.has_token_in_header;
        let api_tokens = tokens.session.iter().filter(|_| in_header).map(HashedToken::as_api_token);
        let presented = tokens.session.iter().chain(api_tokens);
        let state =
            RequestState::presenting(sessions.clone(), ParentKind::Browser, presented, client);
        if !tokens.remember_me.is_empty() {
            let remember_me = state.add_remember_me(tokens.remember_me.iter().collect());
            remember_me.add_cross_site_tokens(tokens.remember_me.cross_site);
        }
        state.add_cross_site_tokens(tokens.session.cross_site);
        state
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

    /// Has a 401 of ours name the scheme too. A client that used it gets that challenge alone.
    fn add_bearer_challenge(&self, headers: &mut HeaderMap) {
        let name = header::WWW_AUTHENTICATE;
        if !headers.get_all(&name).map(HeaderValue::as_bytes).eq([CHALLENGE.as_bytes()]) {
            return;
        }
        if self.has_bearer {
            headers.insert(name, HeaderValue::from_static(bearer::INVALID_TOKEN));
        } else {
            headers.append(name, HeaderValue::from_static(bearer::CHALLENGE));
        }
    }

    pub(super) fn write_headers(&self, outgoing: &TokenUpdate, headers: &mut HeaderMap) {
        // Left to the outermost, so that a guard in between can still set a stricter one.
        if self.outer.is_none() {
            headers::default_cache_control(headers, DEFAULT_CACHE_CONTROL);
        }
        if !self.was_used() {
            return;
        }
        headers::vary_on(headers, &self.config.vary);
        if self.config.options.accepts_bearer {
            self.add_bearer_challenge(headers);
        }
        if let Some(request) = self.request_state.get().filter(|_| !self.has_bearer) {
            self.config.options.transport.send(request, outgoing, headers);
        }
        if matches!(outgoing, TokenUpdate::Set(_))
            && self.is_plain_http.get()
            && !self.config.sessions.owner().has_warned_of_http.swap(true, Relaxed)
        {
            tracing::warn!(
                "a Secure session cookie was set over plain HTTP, where browsers may drop it; serve \
                 HTTPS, have the proxy send `X-Forwarded-Proto`, or in development use \
                 `CookieConfig::insecure_http`"
            );
        }
    }
}

fn bearer_of(request: &HttpRequest) -> Option<&[u8]> {
    bearer::credentials(request.headers().get(header::AUTHORIZATION)?.as_bytes())
}

/// The innermost of nested contexts, kept after a 401 so that the login page is that of its child.
pub(super) struct UnauthorizedIn(pub(super) Rc<RequestContext>);
