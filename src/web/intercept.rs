//! The shell of a middleware that leaves most requests alone.
//!
//! Invariant: for a request that it leaves alone, the shell allocates nothing.

use std::rc::Rc;

use actix_web::{body::EitherBody, dev::ServiceResponse};
use futures_util::future::{Either, LocalBoxFuture, MapOk};

pub(super) type Response<B> = ServiceResponse<EitherBody<B>>;

pub(super) type ResponseFuture<F, B> = Either<
    MapOk<F, fn(ServiceResponse<B>) -> Response<B>>,
    LocalBoxFuture<'static, actix_web::Result<Response<B>>>,
>;

#[expect(missing_debug_implementations, reason = "it cannot be named outside the crate")]
pub struct Intercepted<S, M> {
    pub(super) inner: Rc<S>,
    pub(super) middleware: Rc<M>,
}

/// Makes a middleware of a type with two methods. `intercepts(&request)` returns `None` to let the
/// request pass; anything else goes to `async handle(that, request, &inner)`.
macro_rules! middleware {
    ($type:ty) => {
        const _: () = {
            use std::{
                future::{Ready, ready},
                rc::Rc,
            };

            use actix_web::dev::{
                Service, ServiceRequest, ServiceResponse, Transform, forward_ready,
            };
            use futures_util::{TryFutureExt, future::Either};
            use $crate::web::intercept::{Intercepted, Response, ResponseFuture};

            impl<S, B> Transform<S, ServiceRequest> for $type
            where
                S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error>
                    + 'static,
                B: 'static,
            {
                type Response = Response<B>;
                type Error = actix_web::Error;
                type Transform = Intercepted<S, Self>;
                type InitError = ();
                type Future = Ready<Result<Self::Transform, ()>>;

                fn new_transform(&self, inner: S) -> Self::Future {
                    ready(Ok(Intercepted {
                        inner: Rc::new(inner),
                        middleware: Rc::new(self.clone()),
                    }))
                }
            }

            impl<S, B> Service<ServiceRequest> for Intercepted<S, $type>
            where
                S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error>
                    + 'static,
                B: 'static,
            {
                type Response = Response<B>;
                type Error = actix_web::Error;
                type Future = ResponseFuture<S::Future, B>;

                forward_ready!(inner);

                fn call(&self, request: ServiceRequest) -> Self::Future {
                    let Some(reason) = self.middleware.intercepts(&request) else {
                        let into_left: fn(_) -> _ = ServiceResponse::map_into_left_body;
                        return Either::Left(self.inner.call(request).map_ok(into_left));
                    };
                    let (inner, middleware) = (self.inner.clone(), self.middleware.clone());
                    Either::Right(Box::pin(async move {
                        middleware.handle(reason, request, &*inner).await
                    }))
                }
            }
        };
    };
}

pub(super) use middleware;
