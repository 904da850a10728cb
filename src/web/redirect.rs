//! A browser's way to the login page and back. The target travels in the URL and not in the
//! session, so a crawler creates nothing and two tabs do not overwrite each other's.

use std::{
    convert::Infallible,
    future::{Ready, ready},
};

use actix_web::{
    FromRequest, HttpRequest, HttpResponse,
    dev::Payload,
    http::{Method, header},
};

use super::{context::RequestContext, extract::auth_of};
use crate::{
    auth::LoginPage,
    http::{
        query::parameter,
        url::{append_parameter, encode_target, is_local},
    },
};

const NEXT: &str = "next";

/// The redirect to the login page, if there is one and the request comes from a browser.
pub(super) fn to_login(request: &HttpRequest, page: Option<&LoginPage>) -> Option<HttpResponse> {
    let page = page.or(auth_of(request).ok()?.login_page()).filter(|_| wants_page(request))?;
    let context = RequestContext::of(request).ok()?;
    let mut location = page.for_key(context.session(request).ok()?.key());
    // A login page behind its own guard would redirect for ever.
    if location.split('?').next() == Some(request.path()) {
        return None;
    }
    for name in context.config.query_parameters() {
        if let Some(value) = parameter(request.query_string().as_bytes(), name) {
            append_parameter(&mut location, name, &value);
        }
    }
    // The way back is a GET, which another method's URL may not serve.
    if let (&Method::GET | &Method::HEAD, Some(target)) =
        (request.method(), request.uri().path_and_query())
    {
        append_parameter(&mut location, NEXT, encode_target(target.as_str()).as_bytes());
    }
    Some(see_other(&location))
}

fn wants_page(request: &HttpRequest) -> bool {
    let lists = request.headers().get_all(header::ACCEPT).filter_map(|list| list.to_str().ok());
    let mut types = lists.flat_map(|list| list.split(',')).filter_map(|one| one.split(';').next());
    types.any(|name| name.trim().eq_ignore_ascii_case("text/html"))
}

fn see_other(location: &str) -> HttpResponse {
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
pub struct ReturnTo(Option<String>);

impl ReturnTo {
    /// The path and query to return to. It is the client's text: escape it in a page.
    pub fn target(&self) -> Option<&str> {
        self.0.as_deref()
    }

    /// A 303 to the target, or to `fallback` if there is none.
    pub fn redirect_or(&self, fallback: &str) -> HttpResponse {
        see_other(self.target().unwrap_or(fallback))
    }
}

impl FromRequest for ReturnTo {
    type Error = Infallible;
    type Future = Ready<Result<Self, Infallible>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let target = parameter(request.query_string().as_bytes(), NEXT)
            .and_then(|bytes| String::from_utf8(bytes.into_owned()).ok());
        ready(Ok(Self(target.filter(|target| is_local(target)))))
    }
}
