//! Turns errors into pages and redirects for people.
//!
//! Invariants: a request that does not accept HTML is left alone. A response that is replaced keeps
//! its cookies, so it does not matter whether this runs inside or outside the session middleware.

use std::{fmt, sync::Arc};

use actix_web::{
    HttpMessage, HttpResponse, ResponseError,
    body::{BoxBody, EitherBody},
    dev::{RequestHead, ResponseHead, Service, ServiceRequest, ServiceResponse},
    http::{StatusCode, header},
};

use super::{
    error::CHALLENGE,
    extract::{LastLoginTarget, LoginTarget},
    headers::{make_private, vary_on},
    intercept::{Response, middleware},
    redirect::{login_url, see_other, wants_page},
};
use crate::{Error, http::html};

type Render = dyn Fn(&Error, &RequestHead) -> HttpResponse + Send + Sync;

/// A middleware that shows errors to people. It acts on requests that accept `text/html`; programs
/// still get JSON.
///
/// - A 401 from a handler leads to the [login page](crate::auth::AuthBuilder::login_page), as a
///   guard's does. One that is a page already, or has a `WWW-Authenticate` of the app's, stays.
/// - Any other [`Error`] of this crate becomes a plain page, or what [`render`](Self::render) makes.
///
/// Wrap it last, so that it also sees the errors of the other middlewares.
///
/// ```
/// use actix_subsession::{CrossOriginProtection, ErrorPages};
/// use actix_web::App;
///
/// let app = App::new().wrap(CrossOriginProtection::new()).wrap(ErrorPages::new());
/// ```
#[derive(Clone)]
#[must_use]
pub struct ErrorPages {
    render: Arc<Render>,
}

impl ErrorPages {
    /// Shows the status and the error's message on a plain page.
    pub fn new() -> Self {
        Self { render: Arc::new(|error, _| plain_page(error)) }
    }

    /// Answers with what `render` returns in place of the plain page. Escape the error's message,
    /// which may quote the client's text.
    ///
    /// ```
    /// use actix_subsession::{ErrorKind, ErrorPages};
    /// use actix_web::{HttpResponse, ResponseError};
    ///
    /// let pages = ErrorPages::new().render(|error, _request| {
    ///     let page = match error.kind() {
    ///         ErrorKind::Forbidden => "<h1>This page is for staff</h1>",
    ///         _ => "<h1>Something went wrong</h1>",
    ///     };
    ///     HttpResponse::build(error.status_code()).content_type("text/html").body(page)
    /// });
    /// ```
    pub fn render(
        mut self,
        render: impl Fn(&Error, &RequestHead) -> HttpResponse + Send + Sync + 'static,
    ) -> Self {
        self.render = Arc::new(render);
        self
    }

    /// The head is copied, since an `Err` from the inner service has lost its request.
    fn intercepts(&self, request: &ServiceRequest) -> Option<RequestHead> {
        wants_page(request.head()).then(|| request.head().clone())
    }

    async fn handle<S, B>(
        &self,
        head: RequestHead,
        request: ServiceRequest,
        inner: &S,
    ) -> actix_web::Result<Response<B>>
    where
        S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error>,
    {
        let last_target =
            request.extensions_mut().get_or_insert_with(LastLoginTarget::default).clone();
        last_target.update(request.request());
        match inner.call(request).await {
            Ok(response) => {
                let login = || {
                    // The login page may name the child, which the handler need not have selected.
                    let login = LoginTarget::of(response.request())?;
                    login.context.session(response.request()).is_ok().then_some(login)
                };
                let (answer, error) = (response.response(), response.response().error());
                let error = error.and_then(|error| error.as_error());
                Ok(match self.replacement(&head, answer.head(), error, login) {
                    Some(new) => response.map_body(|old, _| EitherBody::right(replace(old, new))),
                    None => response.map_into_left_body(),
                })
            }
            Err(mut failure) => {
                let (pages, error) = (self.clone(), failure.as_error::<Error>().cloned());
                failure.add_response_mapper(move |response| {
                    let login = || last_target.get();
                    match pages.replacement(&head, response.head(), error.as_ref(), login) {
                        Some(new) => response.map_body(|old, _| replace(old, new)),
                        None => response,
                    }
                });
                Err(failure)
            }
        }
    }

    fn replacement(
        &self,
        request: &RequestHead,
        response: &ResponseHead,
        error: Option<&Error>,
        login: impl FnOnce() -> Option<LoginTarget>,
    ) -> Option<HttpResponse> {
        let header = |name| response.headers().get(name).map(|value| value.as_bytes());
        if header(header::CONTENT_TYPE).is_some_and(|it| it.starts_with(b"text/html")) {
            return None;
        }
        if response.status == StatusCode::UNAUTHORIZED
            && header(header::WWW_AUTHENTICATE).is_none_or(|it| it == CHALLENGE.as_bytes())
            && let Some(LoginTarget { context, page }) = login()
            && let Some(url) = login_url(request, &context, &page)
        {
            return Some(see_other(&url));
        }
        error.map(|error| (self.render)(error, request))
    }
}

middleware!(ErrorPages);

impl Default for ErrorPages {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for ErrorPages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ErrorPages").finish_non_exhaustive()
    }
}

/// Puts the status and headers of `new` into `head`, and returns its body.
fn replace(head: &mut ResponseHead, new: HttpResponse) -> BoxBody {
    head.status = new.status();
    head.reason = None;
    let of_old_body = [header::CONTENT_TYPE, header::CONTENT_LENGTH, header::CONTENT_ENCODING];
    let replaced =
        new.headers().keys().filter(|name| ![header::SET_COOKIE, header::VARY].contains(name));
    for name in replaced.chain(&of_old_body) {
        head.headers.remove(name);
    }
    if head.status != StatusCode::UNAUTHORIZED {
        head.headers.remove(header::WWW_AUTHENTICATE);
    }
    let carries_token = head.headers.contains_key(header::SET_COOKIE);
    for (name, value) in new.headers() {
        if name == header::VARY {
            vary_on(&mut head.headers, value);
        } else {
            head.headers.append(name.clone(), value.clone());
        }
    }
    if carries_token {
        make_private(&mut head.headers);
    }
    new.into_body()
}

fn plain_page(error: &Error) -> HttpResponse {
    let status = error.status_code();
    let title = status.canonical_reason().unwrap_or("Error");
    let mut message = error.to_string();
    if let Some(initial) = message.get_mut(..1) {
        initial.make_ascii_uppercase();
    }
    let body = format!("<h1>{title}</h1>\n<p>{}.</p>", html::escape(&message));
    HttpResponse::build(status)
        .content_type("text/html; charset=utf-8")
        .body(html::page(title, "", &body))
}
