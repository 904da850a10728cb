//! A tab's key, and the part of a child's key that it becomes.

use super::query::parameter;
use crate::{Error, ErrorKind};

/// Not `tab`, which many apps use for tabs within a page.
pub(crate) const PARAMETER: &str = "_tab";

/// Starts the tab's part of a child's key. With it no tab can be named like a site, and a fork finds
/// the part without knowing the selectors.
pub(crate) const MARK: &str = "tab=";

const MAX_BYTES: usize = 64;

/// The tab key in the query parameter `name`. It needs no escaping in a URL, a page or a child's key.
pub(crate) fn in_query(query: &str, name: &str) -> Result<Option<String>, Error> {
    let Some(bytes) = parameter(query.as_bytes(), name) else { return Ok(None) };
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
    match str::from_utf8(&bytes) {
        Ok(key) if (1..=MAX_BYTES).contains(&key.len()) && bytes.iter().all(is_allowed) => {
            Ok(Some(key.to_owned()))
        }
        _ => Err(Error::new(
            ErrorKind::InvalidInput,
            format!(
                "the tab key in the query parameter `{name}` is not 1 to {MAX_BYTES} ASCII \
                 letters, digits, `-` or `_`"
            ),
        )),
    }
}

/// The tab's part of the child's key, for a request with this query.
pub(crate) fn part(query: &str) -> Result<Option<String>, Error> {
    Ok(in_query(query, PARAMETER)?.map(|tab| [MARK, &tab].concat()))
}

/// The child's `key` with the tab `from` replaced by `to`; `None` if it is not a child of `from`.
pub(crate) fn moved(key: &str, from: &str, to: &str) -> Option<String> {
    let mut parts: Vec<&str> = key.split(':').collect();
    let at = parts.iter().rposition(|part| part.strip_prefix(MARK) == Some(from))?;
    let part = [MARK, to].concat();
    parts[at] = &part;
    Some(parts.join(":"))
}

/// `url`, which has no fragment, with the tab `key` in place of any other.
pub(crate) fn set_in(url: &str, key: &str) -> String {
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    let is_other =
        |pair: &&str| !pair.is_empty() && parameter(pair.as_bytes(), PARAMETER).is_none();
    let others: String = query.split('&').filter(is_other).flat_map(|pair| [pair, "&"]).collect();
    format!("{path}?{others}{PARAMETER}={key}")
}
