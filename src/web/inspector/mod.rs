//! A live page of the sessions, for an app's operators.
//!
//! The page, its assets and its data share one path and differ in the query. So one URL rule covers
//! them all, and a key in the page's query reaches the guard on every request.

mod journal;
mod page;
mod tree;

use std::{fmt, sync::Arc};

use actix_web::{
    FromRequest, HttpRequest, HttpResponse,
    dev::{AppService, HttpServiceFactory},
    web,
};
use futures_util::future::LocalBoxFuture;
use serde::Deserialize;
use serde_json::json;
use uuid::Uuid;

use self::journal::Journal;
use crate::{Error, ErrorKind, Sessions, model::Serial};

type Authorize = dyn Fn(HttpRequest, InspectorAction) -> LocalBoxFuture<'static, actix_web::Result<()>>
    + Send
    + Sync;
type NameFilter = dyn Fn(&str) -> bool + Send + Sync;

/// A live page that shows the sessions as a tree, counts over time and recent events, and revokes
/// sessions. It comes from [`Sessions::inspector`] and is mounted with `service`.
#[derive(Clone)]
#[must_use]
pub struct Inspector {
    sessions: Sessions,
    path: String,
    guard: Arc<Authorize>,
    shows_value: Arc<NameFilter>,
    journal: Journal,
}

/// What a request to the [`Inspector`] asks its guard for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum InspectorAction {
    /// To load the page, its assets or its data.
    View,
    /// To end a session.
    Revoke,
}

impl Sessions {
    /// An inspector at `path`, within the `App` or `Scope` that mounts it. Its counts and events
    /// start now, so make it once and clone it into each worker.
    ///
    /// `guard` judges every request. It takes one extractor, or a tuple of them, and the action.
    /// Its error becomes the response, such as a 401, a 403 or a redirect.
    ///
    /// ```
    /// use actix_subsession::{InspectorAction, Session, Sessions};
    /// use actix_web::{App, error::ErrorForbidden};
    ///
    /// # #[actix_web::main] async fn main() -> std::io::Result<()> {
    /// let sessions = Sessions::builder().start().await?;
    /// let inspector = sessions.inspector("/sessions", async |session: Session, action| {
    ///     match (session.get::<String>("role").await?.as_deref(), action) {
    ///         (Some("operator"), _) | (Some("support"), InspectorAction::View) => Ok(()),
    ///         _ => Err(ErrorForbidden("for staff only")),
    ///     }
    /// });
    /// let app = App::new().wrap(sessions.middleware()).service(inspector.clone());
    /// # let app = actix_web::test::init_service(app).await;
    /// # let request = actix_web::test::TestRequest::with_uri("/sessions").to_request();
    /// # assert_eq!(actix_web::test::call_service(&app, request).await.status(), 403);
    /// # Ok(()) }
    /// ```
    pub fn inspector<X, G>(&self, path: &str, guard: G) -> Inspector
    where
        X: FromRequest + 'static,
        G: AsyncFn(X, InspectorAction) -> actix_web::Result<()> + Send + Sync + 'static,
    {
        let guard = Arc::new(guard);
        Inspector {
            sessions: self.clone(),
            path: path.to_owned(),
            guard: Arc::new(move |request, action| {
                let guard = guard.clone();
                Box::pin(async move {
                    let extracted = X::extract(&request).await.map_err(Into::into)?;
                    guard(extracted, action).await
                })
            }),
            shows_value: Arc::new(|_| false),
            journal: Journal::start(self),
        }
    }
}

#[derive(Deserialize)]
struct ViewQuery {
    inspect: Option<Resource>,
    #[serde(default, rename = "inspect_find")]
    find: String,
    #[serde(rename = "inspect_after")]
    after: Option<Uuid>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Resource {
    Script,
    Style,
    Data,
}

#[derive(Deserialize)]
struct RevokeQuery {
    #[serde(rename = "inspect_parent")]
    parent: Uuid,
    #[serde(rename = "inspect_serial")]
    serial: Serial,
}

impl Inspector {
    /// Shows the values of the attributes whose names `is_shown` accepts. By default the page has
    /// names only, since values may be secrets.
    pub fn show_values(mut self, is_shown: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self {
        self.shows_value = Arc::new(is_shown);
        self
    }

    async fn view(self, request: HttpRequest) -> actix_web::Result<HttpResponse> {
        (self.guard)(request.clone(), InspectorAction::View).await?;
        let query: ViewQuery = parse(&request)?;
        Ok(match query.inspect {
            None => page::html(request.query_string()),
            Some(Resource::Script) => page::script(),
            Some(Resource::Style) => page::style(),
            Some(Resource::Data) => {
                check_origin(&request)?;
                self.data(&query).await?
            }
        })
    }

    async fn data(&self, query: &ViewQuery) -> Result<HttpResponse, Error> {
        let found = tree::find(&self.sessions, &query.find, query.after).await?;
        let (history, engine) = (self.journal.read().await?, self.sessions.engine());
        let parents = found.parents.iter();
        let parents: Vec<_> = parents
            .map(|parent| tree::describe(parent, engine.policy(), &*self.shows_value))
            .collect();
        Ok(page::respond().json(json!({
            "now": engine.now(),
            "stats": engine.stats(),
            "counts": history.counts,
            "events": history.events,
            "parents": parents,
            "next": found.next,
        })))
    }

    async fn revoke(self, request: HttpRequest) -> actix_web::Result<HttpResponse> {
        check_origin(&request)?;
        (self.guard)(request.clone(), InspectorAction::Revoke).await?;
        let RevokeQuery { parent, serial } = parse(&request)?;
        self.sessions.revoke(parent, serial).await?;
        tracing::info!(%parent, serial, "the inspector revoked a session");
        Ok(HttpResponse::NoContent().finish())
    }
}

fn parse<T: serde::de::DeserializeOwned>(request: &HttpRequest) -> Result<T, Error> {
    let query = web::Query::from_query(request.query_string()).map_err(|cause| {
        Error::caused(
            ErrorKind::InvalidInput,
            format!("the inspector's query is bad: {cause}"),
            cause,
        )
    });
    query.map(web::Query::into_inner)
}

impl HttpServiceFactory for Inspector {
    fn register(self, config: &mut AppService) {
        let (viewer, revoker) = (self.clone(), self.clone());
        web::resource(self.path)
            .get(move |request| viewer.clone().view(request))
            .post(move |request| revoker.clone().revoke(request))
            .register(config);
    }
}

impl fmt::Debug for Inspector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inspector").field("path", &self.path).finish_non_exhaustive()
    }
}

/// Keeps other sites from acting, or reading, with an operator's cookie. No form, link or image can
/// send the header; a script can if the app's CORS settings are lax, so the origin counts too.
fn check_origin(request: &HttpRequest) -> Result<(), Error> {
    const PROOF: &str = "x-session-inspector";
    super::request::check_origin(request, "this request to the inspector")?;
    if request.headers().contains_key(PROOF) {
        return Ok(());
    }
    let message =
        format!("the inspector takes this only from its own origin, with the header {PROOF}");
    Err(Error::new(ErrorKind::Forbidden, message))
}
