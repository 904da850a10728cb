//! Serves actix-session's `Session` from the selected session: a copy goes in before the handler,
//! and what differs afterwards is written back in one step.

#[cfg(feature = "actix-session-0_11")]
mod v0_11;
#[cfg(feature = "actix-session-0_12")]
mod v0_12;

use std::{
    fmt,
    future::{Ready, ready},
    marker::PhantomData,
    rc::Rc,
    sync::Arc,
};

use actix_web::{
    HttpMessage,
    body::EitherBody,
    dev::{Service, ServiceRequest, ServiceResponse, Transform, forward_ready},
};
use futures_util::future::LocalBoxFuture;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::context::RequestContext;
use crate::{
    Error, ErrorKind, Session,
    model::{AccessDenied, Attributes, Fingerprint, Renewal},
    session::CallKind,
};

/// Runs handlers that take `actix_session::Session`, and actix-identity, on the selected session.
/// It must run inside the [`SessionMiddleware`](crate::SessionMiddleware).
///
/// **Needs the Cargo feature `actix-session-0_11` or `actix-session-0_12`.**
///
/// It reads the session before the handler, and afterwards writes the attributes that differ in one
/// step. `renew` is [`Session::renew_for_login`] and `purge` is [`Session::invalidate`]. If the write fails,
/// its error replaces the handler's response. The handler works on a copy, so reading, changing and
/// writing one attribute is not atomic: [`Session::update`] is.
///
/// To actix-identity a login is an attribute, which a new child would copy from its parent. With a
/// selector, use [`Birth::Empty`](crate::Birth::Empty) to prevent that. `docs/migrating.md` has the
/// steps.
#[derive(Clone, Copy)]
#[must_use]
pub struct Bridge {
    attach: fn(&ServiceRequest) -> Result<Box<dyn ForeignSession>, Error>,
}

impl Bridge {
    /// For actix-session 0.11, which actix-identity 0.9 builds on.
    ///
    /// **Needs the Cargo feature `actix-session-0_11`.**
    ///
    /// ```
    /// # use actix_session_0_11 as actix_session;
    /// use actix_subsession::{Birth, Bridge, Select, Sessions};
    /// use actix_web::{App, web};
    ///
    /// async fn visit(session: actix_session::Session) -> actix_web::Result<String> {
    ///     let visits = session.get::<u32>("visits")?.unwrap_or(0) + 1;
    ///     session.insert("visits", visits)?;
    ///     Ok(visits.to_string())
    /// }
    ///
    /// # #[actix_web::main] async fn main() -> std::io::Result<()> {
    /// let sessions = Sessions::builder().birth(Birth::Empty).start().await?;
    /// let app = App::new()
    ///     .wrap(Bridge::actix_session_0_11())
    ///     .wrap(sessions.middleware().select(Select::path_segment(0)))
    ///     .route("/{site}/visit", web::get().to(visit));
    /// # let app = actix_web::test::init_service(app).await;
    /// # let request = actix_web::test::TestRequest::with_uri("/shop/visit").to_request();
    /// # assert_eq!(actix_web::test::call_and_read_body(&app, request).await, "1");
    /// # assert_eq!(sessions.stats().children, 1);
    /// # Ok(()) }
    /// ```
    #[cfg(feature = "actix-session-0_11")]
    pub fn actix_session_0_11() -> Self {
        Self { attach: attach::<actix_session_0_11::Session> }
    }

    /// For actix-session 0.12.
    ///
    /// **Needs the Cargo feature `actix-session-0_12`.**
    #[cfg(feature = "actix-session-0_12")]
    pub fn actix_session_0_12() -> Self {
        Self { attach: attach::<actix_session_0_12::Session> }
    }
}

impl fmt::Debug for Bridge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bridge").finish_non_exhaustive()
    }
}

/// The attribute in which actix-identity keeps its login.
const IDENTITY: &str = "actix_identity.user_id";

/// New values by name; `None` removes.
type RawChanges = Vec<(String, Option<Box<RawValue>>)>;

/// The `Session` of one version of actix-session.
trait ForeignSession {
    fn of(request: &ServiceRequest) -> Self
    where
        Self: Sized;

    fn fill(&self, attributes: &Attributes);

    /// Found by comparing. The status cannot tell: filling sets `Changed`, and `update` does not.
    fn changes_since(&self, filled: &Attributes) -> serde_json::Result<RawChanges>;

    fn status_after_handler(&self) -> Status;
}

#[derive(Clone, Copy)]
enum Status {
    Kept,
    Renewed,
    Purged,
}

/// Marks a request whose `M` is taken.
struct Attached<M>(PhantomData<M>);

/// A request has one `M`. A second bridge on it would carry one child's data into another.
fn attach<M: ForeignSession + 'static>(
    request: &ServiceRequest,
) -> Result<Box<dyn ForeignSession>, Error> {
    if request.extensions_mut().insert(Attached::<M>(PhantomData)).is_some() {
        let message = "two bridges for one version of actix-session serve this route; wrap either \
                      the App or its scopes in the `Bridge`, not both";
        return Err(Error::new(ErrorKind::Setup, message));
    }
    Ok(Box::new(M::of(request)))
}

/// One request's copy of its session.
struct Snapshot {
    /// It has seen the session, so a write after a logout elsewhere is refused.
    session: Session,
    foreign: Box<dyn ForeignSession>,
    filled: Arc<Attributes>,
    had_parent: bool,
}

impl Snapshot {
    async fn take(bridge: Bridge, request: &ServiceRequest) -> Result<Self, Error> {
        let session = RequestContext::of(request.request())?.session(request.request())?.clone();
        let foreign = (bridge.attach)(request)?;
        let read = session
            .read(|session| Ok((session.attributes()?.into_owned(), session.parent().is_live())));
        let (filled, had_parent) = read.await?;
        foreign.fill(&filled);
        Ok(Self { session, foreign, filled, had_parent })
    }

    async fn write_back(self) -> Result<(), Error> {
        let Self { session, foreign, filled, had_parent } = self;
        let renews = match foreign.status_after_handler() {
            Status::Kept => false,
            Status::Renewed => true,
            Status::Purged => return session.invalidate().await,
        };
        let changes = foreign.changes_since(&filled).map_err(|cause| {
            Error::caused(ErrorKind::Value, "actix-session holds a value that is not JSON", cause)
        })?;
        // As in actix-session, renewing nothing creates nothing.
        if changes.is_empty() && !(renews && had_parent) {
            return Ok(());
        }
        let fingerprint = renews.then(|| fingerprint(&changes)).flatten();
        let kind =
            if renews { CallKind::Renew(Renewal::Login(fingerprint)) } else { CallKind::Write };
        // While they are shared, a write would copy all the attributes.
        let filled = renews.then_some(filled);
        let write = session.call(kind, move |session| {
            // The same changes are the same login only if they were made to the same attributes.
            if let Some(filled) = filled.as_ref().filter(|_| session.is_repeat()) {
                let current = session.attributes()?;
                let is_changed = |name| changes.iter().any(|(changed, _)| changed == name);
                if filled
                    .iter()
                    .any(|(name, json)| !is_changed(name) && current.get(name) != Some(json))
                {
                    return Err(AccessDenied::Superseded.into());
                }
            }
            session.transact(|attributes| {
                changes.iter().try_for_each(|(name, value)| match value {
                    Some(value) => attributes.insert(name, value),
                    None => attributes.remove::<IgnoredAny>(name).map(drop),
                })
            })?;
            // Other renewals may be routine, and must not keep a session alive for ever.
            let logs_in =
                renews && changes.iter().any(|(name, value)| name == IDENTITY && value.is_some());
            if logs_in { session.start_lifetime(session.now()) } else { Ok(()) }
        });
        write.await
    }
}

/// A renewal that sets attributes is taken for a login, which those attributes tell from others.
fn fingerprint(changes: &RawChanges) -> Option<Fingerprint> {
    let set =
        changes.iter().filter_map(|(name, value)| Some([name.as_str(), value.as_ref()?.get()]));
    let mut set: Vec<_> = set.collect();
    // actix-identity also sets times, in which a repeat differs.
    if set.iter().any(|[name, _]| *name == IDENTITY) {
        set.retain(|[name, _]| *name == IDENTITY);
    }
    set.sort_unstable();
    (!set.is_empty()).then(|| Fingerprint::of(["bridge"].into_iter().chain(set.concat())))
}

impl<S, B> Transform<S, ServiceRequest> for Bridge
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error> + 'static,
    B: 'static,
{
    type Response = ServiceResponse<EitherBody<B>>;
    type Error = actix_web::Error;
    type Transform = BridgeService<S>;
    type InitError = ();
    type Future = Ready<Result<BridgeService<S>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(BridgeService { inner: Rc::new(inner), bridge: *self }))
    }
}

#[expect(missing_debug_implementations, reason = "it cannot be named outside the crate")]
pub struct BridgeService<S> {
    inner: Rc<S>,
    bridge: Bridge,
}

impl<S, B> Service<ServiceRequest> for BridgeService<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error> + 'static,
    B: 'static,
{
    type Response = ServiceResponse<EitherBody<B>>;
    type Error = actix_web::Error;
    type Future = LocalBoxFuture<'static, actix_web::Result<Self::Response>>;

    forward_ready!(inner);

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let (inner, bridge) = (self.inner.clone(), self.bridge);
        Box::pin(async move {
            let snapshot = match Snapshot::take(bridge, &request).await {
                Ok(snapshot) => snapshot,
                Err(error) => return Ok(request.error_response(error).map_into_right_body()),
            };
            let outcome = inner.call(request).await;
            // Also after an error, or a failing middleware would undo a logout.
            match (snapshot.write_back().await, outcome) {
                (Ok(()), outcome) => outcome.map(ServiceResponse::map_into_left_body),
                (Err(error), Ok(response)) => {
                    Ok(response.error_response(error).map_into_right_body())
                }
                (Err(error), Err(_)) => Err(error.into()),
            }
        })
    }
}
