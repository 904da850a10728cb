//! Finds the core's types in an actix-web request.
//!
//! Invariant: no extractor waits or calls a session.

use std::{
    cell::RefCell,
    future::{Ready, ready},
    ptr,
    rc::Rc,
    sync::{Arc, Once},
};

use actix_web::{FromRequest, HttpMessage, HttpRequest, dev::Payload, web::Data};

use super::context::{RequestContext, UnauthorizedIn};
use crate::{
    Error, ErrorKind, Session, Sessions,
    auth::{Auth, LoginPage, RequestAccounts, Subject},
    http::url::BasePath,
};

pub(super) fn auth_of(request: &HttpRequest) -> Result<&Auth, Error> {
    let (plain, in_data) =
        (request.app_data(), request.app_data::<Data<Auth>>().map(Data::get_ref));
    if let (Some(plain), Some(in_data)) = (plain, in_data) {
        warn_if_different(plain, in_data);
    }
    plain.or(in_data).ok_or_else(|| {
        let message = "no `Auth` serves this route; add `.app_data(auth.clone())` to the App or \
                       Scope that has the route or the guard";
        Error::new(ErrorKind::Setup, message)
    })
}

/// actix-web does not tell which of two types of data is the innermost.
fn warn_if_different(plain: &Auth, in_data: &Auth) {
    static WARNING: Once = Once::new();
    // Clones share the settings that hold the `Sessions`.
    if !ptr::eq(plain.sessions(), in_data.sessions()) {
        WARNING.call_once(|| {
            tracing::warn!(
                "a route has one `Auth` as plain app data and another in `web::Data`; the plain one \
                 counts even if it is further out, so register all of them in the same way"
            );
        });
    }
}

pub(super) fn base_path_of(request: &HttpRequest) -> BasePath {
    let extensions = request.extensions();
    extensions.get::<Rc<RequestContext>>().map(|context| context.base_path()).unwrap_or_default()
}

/// What it takes to send a request's browser to log in.
#[derive(Clone)]
pub(super) struct LoginTarget {
    pub(super) context: Rc<RequestContext>,
    pub(super) page: LoginPage,
}

impl LoginTarget {
    pub(super) fn of(request: &HttpRequest) -> Option<Self> {
        let extensions = request.extensions();
        let innermost = extensions.get::<UnauthorizedIn>().map(|it| &it.0);
        // A guard leaves the page of the rule that let the request in.
        let page = extensions.get::<LoginPage>().or_else(|| auth_of(request).ok()?.login_page());
        Some(Self { context: innermost.or(extensions.get())?.clone(), page: page?.clone() })
    }
}

/// Left in a request by `ErrorPages`, and updated wherever a subject is extracted. An `Err` from a
/// middleware has lost its request, so this is all that tells where its browser should log in.
#[derive(Clone, Default)]
pub(super) struct LastLoginTarget(Rc<RefCell<Option<LoginTarget>>>);

impl LastLoginTarget {
    pub(super) fn update(&self, request: &HttpRequest) {
        self.0.replace(LoginTarget::of(request));
    }

    pub(super) fn get(&self) -> Option<LoginTarget> {
        self.0.borrow().clone()
    }
}

pub(super) fn subject_of(request: &HttpRequest) -> Result<Subject, Error> {
    let (context, auth) = (RequestContext::of(request)?, auth_of(request)?);
    if !Arc::ptr_eq(context.config.sessions.engine(), auth.sessions().engine()) {
        let message = "build the `Auth` on the `Sessions` of this route's middleware";
        return Err(Error::new(ErrorKind::Setup, message));
    }
    let session = context.session(request)?.clone();
    if let Some(last_target) = request.extensions().get::<LastLoginTarget>() {
        last_target.update(request);
    }
    let accounts = request.extensions_mut().get_or_insert_with(RequestAccounts::default).clone();
    Ok(Subject::in_request(auth.clone(), session, accounts))
}

macro_rules! extractor {
    ($type:ty, |$request:ident| $extract:expr) => {
        impl FromRequest for $type {
            type Error = Error;
            type Future = Ready<Result<Self, Error>>;

            fn from_request($request: &HttpRequest, _: &mut Payload) -> Self::Future {
                ready($extract)
            }
        }
    };
}

extractor!(Session, |request| RequestContext::of(request)
    .and_then(|it| it.session(request).cloned()));
extractor!(Sessions, |request| RequestContext::of(request).map(|it| it.config.sessions.clone()));
extractor!(Auth, |request| auth_of(request).cloned());
extractor!(Subject, |request| subject_of(request));
