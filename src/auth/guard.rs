//! [`Rules`] and [`Require`] as middleware.

use std::{
    future::{Ready, ready},
    rc::Rc,
};

use actix_web::{
    HttpRequest,
    body::EitherBody,
    dev::{Service, ServiceRequest, ServiceResponse, Transform, forward_ready},
    http::header::{CACHE_CONTROL, HeaderValue},
};
use futures_util::future::LocalBoxFuture;

use super::{Require, Rules, redirect};
use crate::{Error, ErrorKind};

enum Policy {
    ByPath(Rules),
    Always(Require),
}

/// Why a request was refused, and by which rule if it found one.
type Refusal<'a> = (Error, Option<&'a Require>);

impl Policy {
    /// Returns whether it took a login to get in.
    async fn judge(&self, request: &HttpRequest) -> Result<bool, Refusal<'_>> {
        let demands = match self {
            Self::ByPath(rules) => {
                rules.demands_on(request.match_info().as_str()).map_err(|error| (error, None))?
            }
            Self::Always(require) => vec![require],
        };
        for require in demands.iter().copied() {
            require.check(request).await.map_err(|error| (error, Some(require)))?;
        }
        Ok(demands.into_iter().any(Require::needs_login))
    }
}

macro_rules! middleware {
    ($type:ty, $policy:path) => {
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
                ready(Ok(Guard { inner: Rc::new(inner), policy: Rc::new($policy(self.clone())) }))
            }
        }
    };
}

middleware!(Rules, Policy::ByPath);
middleware!(Require, Policy::Always);

#[expect(missing_debug_implementations, reason = "it cannot be named outside the crate")]
pub struct Guard<S> {
    inner: Rc<S>,
    policy: Rc<Policy>,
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
        let (inner, policy) = (self.inner.clone(), self.policy.clone());
        Box::pin(async move {
            let took_login = match policy.judge(request.request()).await {
                Ok(took_login) => took_login,
                Err(refusal) => return Ok(refuse(request, refusal).map_into_right_body()),
            };
            let mut response = inner.call(request).await?;
            // Or the back button would show the page after a logout.
            if took_login && !response.headers().contains_key(CACHE_CONTROL) {
                response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
            }
            Ok(response.map_into_left_body())
        })
    }
}

fn refuse(request: ServiceRequest, (error, rule): Refusal<'_>) -> ServiceResponse {
    let to_login = rule
        .filter(|_| error.kind() == ErrorKind::Unauthenticated)
        .and_then(|rule| redirect::to_login(request.request(), rule.login_page.as_ref()));
    match to_login {
        Some(response) => request.into_response(response),
        None => request.error_response(error),
    }
}
