//! Writes the URLs that we send browsers to.
//!
//! Invariant: text from a client is either encoded, or has passed [`is_local`].

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, PercentEncode, percent_encode};

/// All that has a meaning in a path segment or a query parameter.
const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// What a request's target may hold, and [`is_local`] refuses.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'\\');

pub(crate) fn encode_component(text: &[u8]) -> PercentEncode<'_> {
    percent_encode(text, COMPONENT)
}

/// A request's path and query, in a form that is safe to send a browser back to.
pub(crate) fn encode_target(target: &str) -> String {
    percent_encode(target.as_bytes(), UNSAFE).to_string()
}

pub(crate) fn append_parameter(url: &mut String, name: &str, value: &[u8]) {
    url.push(if url.contains('?') { '&' } else { '?' });
    url.extend(encode_component(name.as_bytes()).chain(["="]).chain(encode_component(value)));
}

/// Whether `target` is a path of this site. Browsers read `\` as `/` and skip tabs and line breaks,
/// so each could make a `//host`.
pub(crate) fn is_local(target: &str) -> bool {
    target.starts_with('/')
        && !target.starts_with("//")
        && target.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
}

/// Whether `url`, on a page of `origin` (in lower case), leads to that origin.
pub(crate) fn is_same_origin(url: &str, origin: &str) -> bool {
    // As browsers read it: they skip leading blanks, tabs and line breaks, and take `\` for `/`.
    let url = url.trim_start_matches(|c| c <= ' ').replace(['\t', '\n', '\r'], "");
    let url = url.replace('\\', "/").to_ascii_lowercase();
    if let Some(rest) = url.strip_prefix(origin) {
        return rest.is_empty() || rest.starts_with(['/', '?']);
    }
    let has_scheme = url.split(['/', '?']).next().is_some_and(|first| first.contains(':'));
    !has_scheme && !url.starts_with("//")
}
