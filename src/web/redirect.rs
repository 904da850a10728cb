//! A browser's way to the login page and back. The target travels in the URL and not in the
//! session, so a crawler creates nothing and two tabs do not overwrite each other's.

use std::{
    convert::Infallible,
    future::{Ready, ready},
};

use actix_web::{
    FromRequest, HttpRequest, HttpResponse,
    dev::{Payload, RequestHead},
    http::{Method, header},
};

use super::{
    context::RequestContext,
    extract::{auth_of, base_path_of},
};
use crate::{
    Session,
    auth::LoginPage,
    http::{
        query::parameter,
        url::{BasePath, append_parameter, encode_target, is_local},
    },
};

const NEXT: &str = "next";

/// With it the response's headers fit nginx's default buffer of 4 KiB, beside cookies and the
/// app's own. The browser also repeats the URL as the `Referer` of the login.
const MAX_LOCATION_BYTES: usize = 2048;

/// The URL of the login `page` for a request. `None` if that is what it asked for, since it would
/// then be redirected for ever.
pub(super) fn login_url(
    request: &RequestHead,
    context: &RequestContext,
    page: &LoginPage,
) -> Option<String> {
    let page = page.for_key(context.selected().and_then(Session::key));
    if page.split('?').next() == Some(request.uri.path()) {
        return None;
    }
    let base_path = context.base_path();
    let mut url = base_path.join(&page);
    let mut append_if_short = |name: &str, value: &[u8]| {
        let before = url.len();
        append_parameter(&mut url, name, value);
        if url.len() > MAX_LOCATION_BYTES {
            url.truncate(before);
        }
    };
    for name in context.config.query_parameters() {
        if let Some(value) = parameter(request.uri.query().unwrap_or_default().as_bytes(), name) {
            append_if_short(name, &value);
        }
    }
    // The way back is a GET, which another method's URL may not serve.
    if let (&Method::GET | &Method::HEAD, Some(target)) =
        (&request.method, request.uri.path_and_query())
    {
        append_if_short(NEXT, base_path.join(&encode_target(target.as_str())).as_bytes());
    }
    Some(url)
}

/// The redirect to the login page, if there is one and the request comes from a browser.
pub(super) fn to_login(request: &HttpRequest, page: Option<&LoginPage>) -> Option<HttpResponse> {
    let page =
        page.or(auth_of(request).ok()?.login_page()).filter(|_| wants_page(request.head()))?;
    let context = RequestContext::of(request).ok()?;
    login_url(request.head(), &context, page).map(|url| see_other(&url))
}

/// Has a browser send the request again, with the token that has replaced the one it carried. A 307
/// keeps the method and the body.
pub(super) fn to_itself(request: &HttpRequest) -> Option<HttpResponse> {
    let target = encode_target(request.uri().path_and_query()?.as_str());
    let location = base_path_of(request).join(&target);
    (wants_page(request.head()) && is_local(&target) && location.len() <= MAX_LOCATION_BYTES).then(
        || {
            HttpResponse::TemporaryRedirect()
                .insert_header((header::LOCATION, location))
                .insert_header((header::CACHE_CONTROL, "no-store"))
                .finish()
        },
    )
}

/// Whether a person will see the response, and not a program.
pub(super) fn wants_page(request: &RequestHead) -> bool {
    let lists = request.headers().get_all(header::ACCEPT).filter_map(|list| list.to_str().ok());
    let mut types = lists.flat_map(|list| list.split(',')).filter_map(|one| one.split(';').next());
    types.any(|name| name.trim().eq_ignore_ascii_case("text/html"))
}

pub(super) fn see_other(location: &str) -> HttpResponse {
    HttpResponse::SeeOther()
        .insert_header((header::LOCATION, location))
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .finish()
}

/// An extractor for the page that a browser wanted when a guard sent it to log in.
///
/// It reads the query parameter `next`, so the login form must post to its page's own URL, as one
/// without an `action` does. A target that is not a path of this site is ignored.
#[derive(Debug, Clone)]
pub struct ReturnTo {
    target: Option<String>,
    base_path: BasePath,
}

impl ReturnTo {
    /// The path and query to return to. It is the client's text: escape it in a page.
    pub fn target(&self) -> Option<&str> {
        self.target.as_deref()
    }

    /// A 303 to the target, or to `fallback` if there is none. A path from the root gets the
    /// [base path](crate::SessionMiddleware::base_path), unless it starts with it.
    pub fn redirect_or(&self, fallback: &str) -> HttpResponse {
        see_other(&self.base_path.apply(self.target().unwrap_or(fallback)))
    }
}

impl FromRequest for ReturnTo {
    type Error = Infallible;
    type Future = Ready<Result<Self, Infallible>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let target = parameter(request.query_string().as_bytes(), NEXT)
            .and_then(|bytes| String::from_utf8(bytes.into_owned()).ok());
        let base_path = base_path_of(request);
        let target = target.filter(|target| is_local(target)).map(|it| base_path.apply(&it));
        ready(Ok(Self { target, base_path }))
    }
}
