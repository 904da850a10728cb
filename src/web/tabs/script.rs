//! Serves the script that gives each tab its key.

use std::sync::LazyLock;

use actix_web::{
    HttpRequest, HttpResponse,
    dev::{AppService, HttpServiceFactory},
    http::header,
    web,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use sha2::{Digest, Sha256};

use super::fork;

const SOURCE: &str = include_str!("tabs.js");

static ETAG: LazyLock<String> = LazyLock::new(|| {
    format!("\"{}\"", BASE64_URL_SAFE_NO_PAD.encode(&Sha256::digest(SOURCE)[..12]))
});

/// Serves the script that gives each browser tab a key for [`Select::tab`](crate::Select::tab).
///
/// Mount it behind the session middleware, and put `<script src="/tabs.js"></script>` before a
/// page's other scripts. A new or duplicated tab then starts with a copy of the attributes of the
/// tab that it came from. A login is never copied.
///
/// ```
/// use actix_subsession::{Select, Sessions, TabScript};
/// use actix_web::App;
///
/// # #[actix_web::main] async fn main() -> Result<(), actix_subsession::Error> {
/// let sessions = Sessions::builder().start().await?;
/// let app = App::new()
///     .wrap(sessions.middleware().select(Select::tab()))
///     .service(TabScript::at("/tabs.js"));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct TabScript {
    path: String,
}

impl TabScript {
    /// The service for `GET` and `POST` at `path`.
    pub fn at(path: impl Into<String>) -> Self {
        Self { path: path.into() }
    }
}

impl HttpServiceFactory for TabScript {
    fn register(self, config: &mut AppService) {
        let resource = web::resource(self.path).get(serve).head(serve).post(fork::handle);
        resource.register(config);
    }
}

async fn serve(request: HttpRequest) -> HttpResponse {
    let mut held = request.headers().get_all(header::IF_NONE_MATCH);
    // `contains`, since the header is a list, and a proxy that compresses makes the tag weak.
    let is_cached = held.any(|tags| tags.to_str().is_ok_and(|tags| tags.contains(&*ETAG)));
    let mut response = if is_cached { HttpResponse::NotModified() } else { HttpResponse::Ok() };
    // The script blocks each page, so it should come from the cache; its path has no version.
    response
        .insert_header((header::CACHE_CONTROL, "max-age=600"))
        .insert_header((header::ETAG, ETAG.as_str()));
    if is_cached {
        return response.finish();
    }
    response
        .content_type("text/javascript; charset=utf-8")
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .body(SOURCE)
}
