//! Pages for browsers, and JSON for everybody else.

use actix_subsession::Tab;
use actix_web::{
    HttpRequest, HttpResponse, Result,
    body::{BoxBody, MessageBody},
    dev::{ServiceRequest, ServiceResponse},
    http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE, HeaderValue},
    middleware::Next,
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

/// Shows a browser an error as a page. The headers stay, since one may carry the cookie.
pub(crate) async fn error_pages(
    request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> Result<ServiceResponse<BoxBody>> {
    let response = next.call(request).await?.map_into_boxed_body();
    let status = response.status();
    let message = match response.response().error() {
        Some(error) => Some(error.to_string()),
        None => (status == 404).then(|| "there is no such page".to_owned()),
    };
    let Some(message) = message.filter(|_| is_wanted(response.request())) else {
        return Ok(response);
    };
    let page = single(&format!(
        r#"<section class="card"><header><h2>{status}</h2></header><p class="problem">{}</p></section>"#,
        escape(&message)
    ));
    Ok(response.map_body(|head, _| {
        head.headers.insert(CONTENT_TYPE, HeaderValue::from_static(HTML));
        page.into_body()
    }))
}
