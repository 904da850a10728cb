//! The app's own user type as an extractor.

use std::{any::Any, ops::Deref, sync::Arc};

use actix_web::{FromRequest, HttpRequest, dev::Payload};
use futures_util::future::LocalBoxFuture;

use super::extract::subject_of;
use crate::Error;

/// An extractor for your own user value, which the realm gives as
/// [`Account::user`](crate::auth::Account::user). It answers 401 if no one is logged in.
///
/// A principal that is only remembered has a user too, so put
/// [`Require::authenticated`](crate::auth::Require::authenticated) before anything that matters. On
/// a page for everybody, use [`Subject::user`](crate::auth::Subject::user). Do not use
/// `Option<CurrentUser<T>>`, which is also `None` when the store or the realm is down.
///
/// ```
/// use actix_subsession::auth::CurrentUser;
///
/// struct Customer { email: String }
///
/// async fn profile(customer: CurrentUser<Customer>) -> String {
///     format!("We write to {}.", customer.email)
/// }
/// ```
#[derive(Debug)]
pub struct CurrentUser<T>(Arc<T>);

impl<T> Deref for CurrentUser<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Any + Send + Sync> FromRequest for CurrentUser<T> {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self, Error>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let subject = subject_of(request);
        Box::pin(async move {
            let subject = subject?;
            subject.user().await?.map(Self).ok_or_else(|| subject.login_needed())
        })
    }
}
