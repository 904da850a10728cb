//! The session middleware: it opens a request's context, and writes the response's headers.
//!
//! Invariants: a response leaves only after every call that changes the token has finished, and
//! carries that token even if it is an error. A request that never uses the session is not changed.

use std::{
    fmt,
    future::{Ready, ready},
    net::IpAddr,
    pin::Pin,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, ready},
};

use actix_web::{
    HttpMessage, HttpRequest,
    dev::{Service, ServiceRequest, ServiceResponse, Transform, forward_ready},
    http::StatusCode,
};
use futures_util::future::LocalBoxFuture;
use pin_project_lite::pin_project;

use super::{
    Select, body,
    config::{MiddlewareConfig, Options},
    context::{RequestContext, UnauthorizedIn},
    request::header_name,
    transport::Transport,
};
use crate::{
    Sessions,
    actor::attach_worker,
    http::{form::FormPrefix, select::Selector, url::BasePath},
    session::TokenUpdate,
};

type Handled<B> = actix_web::Result<ServiceResponse<B>>;

/// Gives the routes of an `App` or a `Scope` their [`Session`](crate::Session), and carries the
/// token. A route that does not extract the session costs no lookup and keeps its headers.
///
/// Middlewares can nest: the innermost selects, and all work under one token.
#[derive(Clone)]
#[must_use]
pub struct SessionMiddleware {
    sessions: Sessions,
    options: Options,
}

impl Sessions {
    /// A middleware on these sessions. Until it is given a selector, every request works on the
    /// parent.
    pub fn middleware(&self) -> SessionMiddleware {
        let transport = Transport::Cookie(self.owner().cookie.clone());
        SessionMiddleware {
            sessions: self.clone(),
            options: Options {
                select: None,
                transport,
                accepts_bearer: false,
                client_address: None,
                base_path: None,
            },
        }
    }
}

impl SessionMiddleware {
    /// Sets how a request names its child.
    pub fn select(mut self, select: Select) -> Self {
        self.options.select = Some(select.0);
        self
    }

    /// Carries the token in the header `name` in place of the cookie, for API clients.
    ///
    /// A response has that header when the token changes, and has it empty when the parent was
    /// invalidated. The client sends back the last value that it got, with or without
    /// `Bearer` before it.
    ///
    /// # Panics
    /// If `name` is not a header name.
    pub fn token_header(mut self, name: &str) -> Self {
        self.options.transport = Transport::Header(header_name(name));
        self
    }

    /// Also takes an [API token](crate::auth::Auth::token) from `Authorization: Bearer`, so that one
    /// route serves browsers and programs. It also holds for the session middlewares inside this one.
    ///
    /// A request with any bearer token uses none of its cookies, and gets none. It cannot log in or
    /// renew. If its token opens nothing, a write or a logout is a 401.
    pub fn accept_bearer(mut self) -> Self {
        self.options.accepts_bearer = true;
        self
    }

    /// Names the prefix that a proxy strips from each path, such as `/app`.
    ///
    /// Routes, rules and the login page stay as the app sees them, without the prefix. The redirect
    /// to the login page, [`ReturnTo`](crate::auth::ReturnTo) and [`Tab`](crate::Tab) put it back.
    /// It also holds for the session middlewares inside this one.
    ///
    /// # Panics
    /// If `prefix` is not a path.
    pub fn base_path(mut self, prefix: &str) -> Self {
        let base_path = BasePath::parse(prefix).unwrap_or_else(|error| panic!("{error}"));
        self.options.base_path = Some(base_path);
        self
    }

    /// Sets how to find the client's address, for an app behind a proxy that it trusts. By default
    /// it is the peer's, since anybody can send a forwarding header.
    pub fn client_address(
        mut self,
        address_of: impl Fn(&HttpRequest) -> Option<IpAddr> + Send + Sync + 'static,
    ) -> Self {
        self.options.client_address = Some(Arc::new(address_of));
        self
    }
}

impl fmt::Debug for SessionMiddleware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Options { select, transport, .. } = &self.options;
        f.debug_struct("SessionMiddleware")
            .field("select", select)
            .field("transport", transport)
            .finish_non_exhaustive()
    }
}

impl<S, B> Transform<S, ServiceRequest> for SessionMiddleware
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error> + 'static,
    B: 'static,
{
    type Response = ServiceResponse<B>;
    type Error = actix_web::Error;
    type Transform = SessionService<S>;
    type InitError = ();
    type Future = Ready<Result<SessionService<S>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        attach_worker(self.sessions.engine());
        let reads_form = self.options.select.as_ref().is_some_and(Selector::reads_form);
        let config =
            Rc::new(MiddlewareConfig::new(self.sessions.for_this_thread(), self.options.clone()));
        ready(Ok(SessionService { inner: Rc::new(inner), config, reads_form }))
    }
}

#[expect(missing_debug_implementations, reason = "it cannot be named outside the crate")]
pub struct SessionService<S> {
    inner: Rc<S>,
    config: Rc<MiddlewareConfig>,
    reads_form: bool,
}

impl<S, B> Service<ServiceRequest> for SessionService<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error> + 'static,
    B: 'static,
{
    type Response = ServiceResponse<B>;
    type Error = actix_web::Error;
    type Future = Responding<S::Future, B>;

    forward_ready!(inner);

    fn call(&self, mut request: ServiceRequest) -> Self::Future {
        let config = self.config.clone();
        if !(self.reads_form && body::is_form(&request)) {
            return respond(&*self.inner, config, FormPrefix::default(), request);
        }
        let inner = self.inner.clone();
        let rest = Box::pin(async move {
            let form = body::peek_form(&mut request).await;
            respond(&*inner, config, form, request).await
        });
        Responding { stage: ResponseStage::Waiting { rest } }
    }
}

fn respond<S: Service<ServiceRequest>, B>(
    inner: &S,
    config: Rc<MiddlewareConfig>,
    form: FormPrefix,
    request: ServiceRequest,
) -> Responding<S::Future, B> {
    let context = CloseOnDrop(RequestContext::begin(config, form, request.request()));
    Responding { stage: ResponseStage::Handling { handler: inner.call(request), context } }
}

/// The client may go before there is a response, while a task still holds its session.
struct CloseOnDrop(Rc<RequestContext>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        if !self.0.is_closed() {
            self.0.close();
        }
    }
}

pin_project! {
    pub struct Responding<F, B> {
        #[pin]
        stage: ResponseStage<F, B>,
    }
}

pin_project! {
    /// The usual request allocates no future.
    #[project = ResponseStageProjection]
    enum ResponseStage<F, B> {
        Handling { #[pin] handler: F, context: CloseOnDrop },
        Waiting { rest: LocalBoxFuture<'static, Handled<B>> },
    }
}

impl<F: Future<Output = Handled<B>>, B: 'static> Future for Responding<F, B> {
    type Output = Handled<B>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Handled<B>> {
        let mut stage = self.project().stage;
        loop {
            let (outcome, context) = match stage.as_mut().project() {
                ResponseStageProjection::Waiting { rest } => return rest.as_mut().poll(cx),
                ResponseStageProjection::Handling { handler, context } => {
                    (ready!(handler.poll(cx)), context.0.clone())
                }
            };
            if let Some(outgoing) = context.close() {
                return Poll::Ready(finish(context, outgoing, outcome));
            }
            // The handler gave up on a call that changes the token. The client still needs it.
            let rest = Box::pin(async move {
                let outgoing = context.close_when_settled().await;
                finish(context, outgoing, outcome)
            });
            stage.set(ResponseStage::Waiting { rest });
        }
    }
}

fn finish<B>(
    context: Rc<RequestContext>,
    outgoing: TokenUpdate,
    mut outcome: Handled<B>,
) -> Handled<B> {
    if let (Ok(response), Some(outer)) = (&outcome, &context.outer) {
        let mut extensions = response.request().extensions_mut();
        extensions.insert(outer.clone());
        if response.status() == StatusCode::UNAUTHORIZED {
            extensions.get_or_insert_with(|| UnauthorizedIn(context.clone()));
        }
    }
    if context.was_used() || context.was_used_inside.get() {
        context.outer.iter().for_each(|outer| outer.was_used_inside.set(true));
        match &mut outcome {
            Ok(response) => context.write_headers(&outgoing, response.headers_mut()),
            Err(error) => error.add_response_mapper(move |mut response| {
                context.write_headers(&outgoing, response.headers_mut());
                response
            }),
        }
    }
    outcome
}
