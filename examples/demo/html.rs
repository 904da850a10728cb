//! Pages for browsers, and JSON for everybody else.

use actix_subsession::{Error, FlashLevel, Session, Tab, auth::Subject};
use actix_web::{
    HttpRequest, HttpResponse, ResponseError, Result,
    dev::RequestHead,
    http::{
        StatusCode,
        header::{ACCEPT, CACHE_CONTROL},
    },
    web::{self, ServiceConfig},
};
use serde::Serialize;

const HTML: &str = "text/html; charset=utf-8";

pub(crate) fn is_wanted(request: &HttpRequest) -> bool {
    let accepted = request.headers().get(ACCEPT).and_then(|list| list.to_str().ok());
    accepted.is_some_and(|list| list.contains("text/html"))
}

/// Sends a browser on to `page`, in its tab, and gives any other client `value`.
pub(crate) fn answer(
    request: &HttpRequest,
    tab: &Tab,
    page: &str,
    value: impl Serialize,
) -> HttpResponse {
    if is_wanted(request) { tab.redirect(page) } else { HttpResponse::Ok().json(value) }
}

/// For text and for attributes in double quotes.
pub(crate) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub(crate) fn page(content: &str) -> HttpResponse {
    let document = include_str!("page.html").replace("{content}", content);
    HttpResponse::Ok().content_type(HTML).insert_header((CACHE_CONTROL, "no-store")).body(document)
}

/// A page with one card.
pub(crate) fn single(card: &str) -> HttpResponse {
    page(&format!(r#"<div class="single">{card}<a href="/">← Front page</a></div>"#))
}

pub(crate) fn assets(config: &mut ServiceConfig) {
    let assets = [
        ("/style.css", "text/css; charset=utf-8", include_str!("style.css")),
        ("/live.js", "text/javascript; charset=utf-8", include_str!("live.js")),
        ("/favicon.ico", "image/svg+xml", include_str!("icon.svg")),
    ];
    for (path, kind, text) in assets {
        let serve = move || async move { HttpResponse::Ok().content_type(kind).body(text) };
        config.route(path, web::get().to(serve));
    }
}

/// Leaves a message for a browser's next page. A program would never take it.
pub(crate) async fn tell(
    request: &HttpRequest,
    subject: &Subject,
    level: FlashLevel,
    text: &str,
) -> Result<(), Error> {
    if is_wanted(request) { subject.session().flash(level, text).await } else { Ok(()) }
}

pub(crate) async fn flashes(session: &Session) -> Result<String> {
    let flashes = session.take_flashes().await?.into_iter();
    let show = |level, text| format!(r#"<p class="flash {level}" role="status">{text}</p>"#);
    Ok(flashes.map(|flash| show(flash.level(), escape(flash.text()))).collect())
}

pub(crate) fn problem(text: &str) -> String {
    format!(r#"<p class="problem" role="alert">{}</p>"#, escape(text))
}

/// For `ErrorPages`.
pub(crate) fn error_page(error: &Error, _: &RequestHead) -> HttpResponse {
    status_page(error.status_code(), &error.to_string())
}

pub(crate) async fn not_found(request: HttpRequest) -> HttpResponse {
    if is_wanted(&request) {
        status_page(StatusCode::NOT_FOUND, "there is no such page")
    } else {
        HttpResponse::NotFound().finish()
    }
}

fn status_page(status: StatusCode, message: &str) -> HttpResponse {
    let problem = problem(message);
    let mut page = single(&format!(
        r#"<section class="card"><header><h2>{status}</h2></header>{problem}</section>"#
    ));
    *page.status_mut() = status;
    page
}
