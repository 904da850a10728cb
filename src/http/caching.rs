//! Keeps shared caches from handing one client's session to another.
//!
//! Invariant: each header comes out as one line, since some caches heed only the last of several.

/// CDNs obey these in place of `Cache-Control`.
pub(crate) const CDN_HEADERS: [&str; 3] =
    ["cdn-cache-control", "cloudflare-cdn-cache-control", "surrogate-control"];

/// For a response that used the session, if the handler says nothing: only the browser may keep it,
/// and must ask before it shows it again.
pub(crate) const DEFAULT_CACHE_CONTROL: &str = "private, no-cache";

/// One `Vary` line that lists each header of these lines once.
pub(crate) fn merge_vary<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut names: Vec<&[u8]> = Vec::new();
    for name in lines.flat_map(|list| list.split(|byte| *byte == b',')).map(<[u8]>::trim_ascii) {
        if name == b"*" {
            return name.to_vec();
        }
        if !name.is_empty() && !names.iter().any(|listed| listed.eq_ignore_ascii_case(name)) {
            names.push(name);
        }
    }
    names.join(&b", "[..])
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
    fn vary_lines_merge_without_repeats() {
        let merged = |lines: &[&str]| merge_vary(lines.iter().map(|line| line.as_bytes()));
        assert_eq!(merged(&["Accept,cookie, ", "", "Cookie, x-site"]), b"Accept, cookie, x-site");
        assert_eq!(merged(&["Accept", " * ", "Cookie"]), b"*");
    }

    #[test]
    fn a_malformed_directive_for_shared_caches_is_dropped_too() {
        let asked = br#"s-maxage =600, no-cache="a, public", public ", x"#;
        assert_eq!(private([&asked[..]].into_iter()), br#"private, no-cache="a, public""#);
    }
}
