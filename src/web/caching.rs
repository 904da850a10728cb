//! Keeps shared caches from handing one client's session to another.

use actix_web::http::header::{self, HeaderMap, HeaderValue};

/// CDNs obey these in place of `Cache-Control`.
const CDN_HEADERS: [&str; 3] =
    ["cdn-cache-control", "cloudflare-cdn-cache-control", "surrogate-control"];

/// Adds `name` to `Vary` unless it is covered.
pub(super) fn vary_on(headers: &mut HeaderMap, name: &HeaderValue) {
    let mut listed =
        headers.get_all(header::VARY).flat_map(|list| list.as_bytes().split(|byte| *byte == b','));
    if !listed.any(|one| {
        one.trim_ascii() == b"*" || one.trim_ascii().eq_ignore_ascii_case(name.as_bytes())
    }) {
        headers.append(header::VARY, name.clone());
    }
}

/// Makes the response private, and keeps what it tells the browser's own cache.
pub(super) fn make_private(headers: &mut HeaderMap) {
    let mut directives = b"private".to_vec();
    for list in headers.remove(header::CACHE_CONTROL) {
        for directive in
            split_directives(list.as_bytes()).filter(|directive| is_for_browsers(directive))
        {
            directives.extend_from_slice(b", ");
            directives.extend_from_slice(directive);
        }
    }
    let value = HeaderValue::from_bytes(&directives).unwrap_or(HeaderValue::from_static("private"));
    headers.insert(header::CACHE_CONTROL, value);
    for name in CDN_HEADERS {
        headers.remove(name);
    }
}

/// A comma inside quotes, as in `no-cache="a, b"`, does not split.
fn split_directives(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    let is_separator = move |byte: &u8| {
        is_quoted ^= *byte == b'"';
        *byte == b',' && !is_quoted
    };
    list.split(is_separator).map(<[u8]>::trim_ascii)
}

fn is_for_browsers(directive: &[u8]) -> bool {
    // A lenient cache reads a name up to whatever follows it, not only up to `=`.
    let ends_name = |byte: &u8| !(byte.is_ascii_alphanumeric() || b"-_".contains(byte));
    let name = directive.split(ends_name).next().unwrap_or_default();
    !["", "public", "private", "s-maxage"]
        .iter()
        .any(|dropped| name.eq_ignore_ascii_case(dropped.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_malformed_directive_for_shared_caches_is_dropped_too() {
        let mut headers = HeaderMap::new();
        let asked = r#"s-maxage =600, no-cache="a, public", public ", x"#;
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static(asked));
        make_private(&mut headers);
        assert_eq!(headers.get(header::CACHE_CONTROL).unwrap(), r#"private, no-cache="a, public""#);
    }
}
