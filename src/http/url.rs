//! Writes the URLs that we send browsers to.
//!
//! Invariant: text from a client is either encoded, or has passed [`is_local`].

use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, PercentEncode, percent_encode};

/// All that has a meaning in a path segment or a query parameter.
const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// What a request's target may hold, and [`is_local`] refuses.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'\\');

/// The prefix that a proxy strips from each path. By default there is none.
#[derive(Debug, Clone, Default)]
pub(crate) struct BasePath(Option<Arc<str>>);

impl BasePath {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        if !(text.is_empty() || is_local(text)) || text.contains(['?', '#']) {
            let fix =
                "start it with one `/`, and percent-encode `?`, `#`, spaces and all but ASCII";
            return Err(format!("the base path {text:?} is no path; {fix}"));
        }
        Ok(Self(Some(text.trim_end_matches('/').into())))
    }

    fn as_str(&self) -> &str {
        self.0.as_deref().unwrap_or_default()
    }

    /// The browser's form of a path that the app routes on.
    pub(crate) fn join(&self, path: &str) -> String {
        [self.as_str(), path].concat()
    }

    /// Like [`join`](Self::join), for a URL that may be relative, lead elsewhere, or have been
    /// joined before. Those stay as they are.
    pub(crate) fn apply(&self, url: &str) -> String {
        let is_from_root = url.starts_with('/') && !as_browsers_read(url).starts_with("//");
        let rest = url.strip_prefix(self.as_str());
        let is_joined = rest.is_some_and(|it| it.is_empty() || it.starts_with(['/', '?', '#']));
        if is_from_root && !is_joined { self.join(url) } else { url.to_owned() }
    }
}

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
    let url = as_browsers_read(url);
    if let Some(rest) = url.strip_prefix(origin) {
        return rest.is_empty() || rest.starts_with(['/', '?']);
    }
    let has_scheme = url.split(['/', '?']).next().is_some_and(|first| first.contains(':'));
    !has_scheme && !url.starts_with("//")
}

/// Browsers skip leading blanks, tabs and line breaks, and take `\` for `/`.
fn as_browsers_read(url: &str) -> String {
    let url = url.trim_start_matches(|c| c <= ' ').replace(['\t', '\n', '\r'], "");
    url.replace('\\', "/").to_ascii_lowercase()
}
