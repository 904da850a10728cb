//! Keeps shared caches from handing one client's session to another.

/// CDNs obey these in place of `Cache-Control`.
pub(crate) const CDN_HEADERS: [&str; 3] =
    ["cdn-cache-control", "cloudflare-cdn-cache-control", "surrogate-control"];

/// Whether these lines of `Vary` cover the header `name`.
pub(crate) fn varies_on<'a>(lines: impl Iterator<Item = &'a [u8]>, name: &[u8]) -> bool {
    let mut listed = lines.flat_map(|list| list.split(|byte| *byte == b','));
    listed.any(|one| one.trim_ascii() == b"*" || one.trim_ascii().eq_ignore_ascii_case(name))
}

/// A private `Cache-Control` that keeps what these lines tell the browser's own cache.
pub(crate) fn private<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut directives = b"private".to_vec();
    for directive in lines.flat_map(split_directives).filter(|it| is_for_browsers(it)) {
        directives.extend_from_slice(b", ");
        directives.extend_from_slice(directive);
    }
    directives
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
        let asked = br#"s-maxage =600, no-cache="a, public", public ", x"#;
        assert_eq!(private([&asked[..]].into_iter()), br#"private, no-cache="a, public""#);
    }
}
