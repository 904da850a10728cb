//! [`Rules`] and [`Require`] as middleware.
//!
//! Invariant: the inner service is called only after every requirement has passed.

use std::{
    future::{Ready, ready},
    rc::Rc,
};

use actix_web::{
    HttpMessage, HttpRequest,
    body::EitherBody,
    dev::{Service, ServiceRequest, ServiceResponse, Transform, forward_ready},
};
use futures_util::future::LocalBoxFuture;

use super::{
    context::RequestContext, extract::subject_of, headers::default_cache_control, redirect,
};
use crate::{
    Error, ErrorKind,
    auth::{Require, Rules},
};

enum Requirements {
    ByPath(Rules),
    Always(Require),
}

/// Why a request was refused, and by which rule if it found one.
type Denied<'a> = (Error, Option<&'a Require>);

impl Requirements {
    /// Returns whether it took a login to get in.
    async fn check(&self, request: &HttpRequest) -> Result<bool, Denied<'_>> {
        let found = match self {
            Self::ByPath(rules) => rules
                .requirements_for(request.match_info().as_str())
                .map_err(|error| (error, None))?,
            Self::Always(require) => vec![require],
        };
        for require in found.iter().copied() {
            check(require, request).await.map_err(|error| (error, Some(require)))?;
        }
        if let Some(page) = found.iter().find_map(|require| require.login_page.as_ref()) {
            // For `ErrorPages`, if the handler answers 401.
            request.extensions_mut().insert(page.clone());
        }
        Ok(found.into_iter().any(Require::needs_login))
    }
}

async fn check(require: &Require, request: &HttpRequest) -> Result<(), Error> {
    if require.forbids_creation {
        RequestContext::of(request)?.session(request)?.request_state().forbid_creation();
    }
    if !require.needs_login() {
        return Ok(());
    }
    require.check(subject_of(request)?).await
}

macro_rules! middleware {
    ($type:ty, $requirements:path) => {
        impl<S, B> Transform<S, ServiceRequest> for $type
        where
            S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error>
                + 'static,
            B: 'static,
        {
            type Response = ServiceResponse<EitherBody<B>>;
            type Error = actix_web::Error;
            type Transform = Guard<S>;
            type InitError = ();
            type Future = Ready<Result<Guard<S>, ()>>;

            fn new_transform(&self, inner: S) -> Self::Future {
                ready(Ok(Guard {
                    inner: Rc::new(inner),
                    requirements: Rc::new($requirements(self.clone())),
                }))
            }
        }
    };
}

middleware!(Rules, Requirements::ByPath);
middleware!(Require, Requirements::Always);

#[expect(missing_debug_implementations, reason = "it cannot be named outside the crate")]
pub struct Guard<S> {
    inner: Rc<S>,
    requirements: Rc<Requirements>,
}

impl<S, B> Service<ServiceRequest> for Guard<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error> + 'static,
    B: 'static,
{
    type Response = ServiceResponse<EitherBody<B>>;
    type Error = actix_web::Error;
    type Future = LocalBoxFuture<'static, actix_web::Result<Self::Response>>;

    forward_ready!(inner);

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let (inner, requirements) = (self.inner.clone(), self.requirements.clone());
        Box::pin(async move {
            let took_login = match requirements.check(request.request()).await {
                Ok(took_login) => took_login,
                Err(denied) => return Ok(refuse(request, denied).map_into_right_body()),
            };
            let mut response = inner.call(request).await?;
            // Or the back button would show the page after a logout.
            if took_login {
                default_cache_control(response.headers_mut(), "no-store");
            }
            Ok(response.map_into_left_body())
        })
    }
}

fn refuse(request: ServiceRequest, (error, rule): Denied<'_>) -> ServiceResponse {
    let redirect = rule.and_then(|rule| match error.kind() {
        ErrorKind::Unauthenticated => {
            redirect::to_login(request.request(), rule.login_page.as_ref())
        }
        ErrorKind::Renewed => redirect::to_itself(request.request()),
        _ => None,
    });
    match redirect {
        Some(response) => request.into_response(response),
        None => request.error_response(error),
    }
}
