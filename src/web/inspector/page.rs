//! The page and its assets. No session's text is in them: the script fetches that.

use actix_web::{HttpResponse, HttpResponseBuilder, http::header};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'self'; \
                      require-trusted-types-for 'script'";

/// What could end a quoted attribute or a query.
const MARKUP: &AsciiSet = &CONTROLS.add(b'"').add(b'\'').add(b'<').add(b'>').add(b'#').add(b' ');

pub(super) fn respond() -> HttpResponseBuilder {
    let mut response = HttpResponse::Ok();
    response
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
        .insert_header((header::REFERRER_POLICY, "same-origin"))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
    response
}

/// The links to the assets keep `query`, which may select the operator's own session.
pub(super) fn html(query: &str) -> HttpResponse {
    let query = utf8_percent_encode(query, MARKUP).to_string();
    let kept = if query.is_empty() { query } else { (query + "&").replace('&', "&amp;") };
    let page = include_str!("page.html").replace("{query}", &kept);
    respond().content_type("text/html; charset=utf-8").body(page)
}

pub(super) fn script() -> HttpResponse {
    respond().content_type("text/javascript; charset=utf-8").body(include_str!("page.js"))
}

pub(super) fn style() -> HttpResponse {
    respond().content_type("text/css; charset=utf-8").body(include_str!("page.css"))
}
