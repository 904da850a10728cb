//! Applies the rules of `http::caching` to actix-web's headers.

use actix_web::http::header::{CACHE_CONTROL, HeaderMap, HeaderName, HeaderValue, VARY};

use crate::http::caching;

/// Every line of the header `name`.
pub(super) fn lines<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
    headers.get_all(name).map(HeaderValue::as_bytes)
}

/// Adds `name` to `Vary` unless it is covered.
pub(super) fn vary_on(headers: &mut HeaderMap, name: &HeaderValue) {
    if !caching::varies_on(lines(headers, &VARY), name.as_bytes()) {
        headers.append(VARY, name.clone());
    }
}

/// Keeps the response out of shared caches, whatever the handler asked for.
pub(super) fn make_private(headers: &mut HeaderMap) {
    let value = HeaderValue::try_from(caching::private(lines(headers, &CACHE_CONTROL)));
    headers.insert(CACHE_CONTROL, value.unwrap_or(HeaderValue::from_static("private")));
    for name in caching::CDN_HEADERS {
        headers.remove(name);
    }
}
