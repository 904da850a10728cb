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

/// One value for `Vary`, made of these lines.
pub(super) fn vary_value<'a>(lines: impl Iterator<Item = &'a [u8]>) -> HeaderValue {
    HeaderValue::try_from(caching::merge_vary(lines)).unwrap_or(HeaderValue::from_static("*"))
}

/// Adds the list `names` to `Vary`, and leaves that as one line.
pub(super) fn vary_on(headers: &mut HeaderMap, names: &HeaderValue) {
    let merged = match headers.contains_key(VARY) {
        true => vary_value(lines(headers, &VARY).chain([names.as_bytes()])),
        false => names.clone(),
    };
    headers.insert(VARY, merged);
}

/// Sets `Cache-Control` unless the handler has.
pub(super) fn default_cache_control(headers: &mut HeaderMap, value: &'static str) {
    if !headers.contains_key(CACHE_CONTROL) {
        headers.insert(CACHE_CONTROL, HeaderValue::from_static(value));
    }
}

/// Keeps the response out of shared caches, whatever the handler asked for.
pub(super) fn make_private(headers: &mut HeaderMap) {
    default_cache_control(headers, caching::DEFAULT_CACHE_CONTROL);
    let value = HeaderValue::try_from(caching::private(lines(headers, &CACHE_CONTROL)));
    headers.insert(CACHE_CONTROL, value.unwrap_or(HeaderValue::from_static("private")));
    for name in caching::CDN_HEADERS {
        headers.remove(name);
    }
}
