//! Keeps the links and redirects that the server writes in their tab.

use std::future::{Ready, ready};

use actix_web::{FromRequest, HttpRequest, HttpResponse, dev::Payload, http::header};
use uuid::Uuid;

use crate::{
    Error,
    http::{
        origin,
        tab_key::{self, PARAMETER},
        url::{BasePath, is_same_origin},
    },
    web::extract::base_path_of,
};

/// The browser tab that made the request: an extractor that keeps links and redirects in it.
///
/// A malformed key is a 400.
///
/// ```
/// use actix_subsession::{Session, Tab};
/// use actix_web::HttpResponse;
///
/// async fn next_step(session: Session, tab: Tab) -> actix_web::Result<HttpResponse> {
///     session.update("step", |step: Option<u32>| step.unwrap_or(0) + 1).await?;
///     Ok(tab.redirect("/wizard"))
/// }
/// ```
#[derive(Debug, Clone)]
pub struct Tab {
    key: Option<String>,
    origin: String,
    base_path: BasePath,
}

impl Tab {
    /// The tab's key, if the request has one. It is ASCII letters, digits, `-` and `_`.
    ///
    /// It is not the child's key: for the tab `7`, [`Select::tab`](crate::Select::tab) picks `tab=7`.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }

    /// This tab, with a random key if it has none. A page without JavaScript starts a tab by
    /// redirecting to it; the request's own [`Session`](crate::Session) does not change.
    #[must_use]
    pub fn or_new(mut self) -> Self {
        self.key.get_or_insert_with(|| Uuid::new_v4().simple().to_string()[..12].to_owned());
        self
    }

    /// `url` with this tab's key in place of any other.
    ///
    /// No key is added if the tab has none, if `url` leads to another origin, or if it is only a
    /// fragment. A path from the root gets the [base path](crate::SessionMiddleware::base_path),
    /// unless it starts with it. The result is a URL, not HTML: escape it as you would `url`.
    pub fn link(&self, url: &str) -> String {
        let url = self.base_path.apply(url);
        let (target, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
        let is_fragment = target.is_empty() && !fragment.is_empty();
        let Some(key) = self.key().filter(|_| !is_fragment && is_same_origin(target, &self.origin))
        else {
            return url;
        };
        tab_key::set_in(target, key) + fragment
    }

    /// A `303 See Other` to [`link(url)`](Self::link).
    pub fn redirect(&self, url: &str) -> HttpResponse {
        HttpResponse::SeeOther().insert_header((header::LOCATION, self.link(url))).finish()
    }
}

impl FromRequest for Tab {
    type Error = Error;
    type Future = Ready<Result<Self, Error>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let connection = request.connection_info();
        let origin = origin::of(connection.scheme(), connection.host());
        let base_path = base_path_of(request);
        let key = tab_key::in_query(request.query_string(), PARAMETER);
        ready(key.map(|key| Self { key, origin, base_path }))
    }
}
