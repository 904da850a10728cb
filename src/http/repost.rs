//! The page that posts a form from another site again, from our own origin.
//!
//! Invariants: it posts only to the URL that it was served from, with a mark that keeps it from
//! being served again. Names and values stay text, and a field that would change is an error.

use std::sync::LazyLock;

use base64::{Engine, prelude::BASE64_STANDARD};
use sha2::{Digest, Sha256};

use super::{
    html::{self, escape},
    query,
};
use crate::{Error, ErrorKind};

/// Room for a signed SAML response with many attributes.
pub(crate) const MAX_BODY_BYTES: usize = 256 * 1024;
const MAX_FIELDS: usize = 256;

/// The query parameter that marks the second post.
pub(crate) const MARK: &str = "_repost";

/// The query at which the page looks for its script.
pub(crate) const SCRIPT_QUERY: &str = "_repost=script";

/// The page has it inline and also loads it, since a policy of the app's may allow only one of the
/// two. It posts once. A field called `submit` would hide the form's own method.
pub(crate) const SCRIPT: &str = "if (!window.hasReposted) { window.hasReposted = true; \
                                 HTMLFormElement.prototype.submit.call(document.forms[0]); }";

/// It has no `form-action`, which would also forbid the handler's redirect to another site.
pub(crate) static POLICY: LazyLock<String> = LazyLock::new(|| {
    let hash = BASE64_STANDARD.encode(Sha256::digest(SCRIPT));
    format!("default-src 'none'; script-src 'self' 'sha256-{hash}'; base-uri 'none'")
});

/// The page for a request with this query and urlencoded body.
pub(crate) fn page(query: &str, body: &[u8]) -> Result<String, Error> {
    if query::pairs(body).count() > MAX_FIELDS {
        let message = format!("a form from another site may have at most {MAX_FIELDS} fields");
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    // Relative, so that it holds behind any proxy.
    let action = escape(&format!("?{query}{}{MARK}=1", if query.is_empty() { "" } else { "&" }));
    let mut form = format!("<form method=\"post\" action=\"{action}\" accept-charset=\"utf-8\">\n");
    for (name, value) in query::pairs(body) {
        let (name, value) = (as_attribute(name)?, as_attribute(value)?);
        form += &format!("<input type=\"hidden\" name=\"{name}\" value=\"{value}\">\n");
    }
    form += &format!(
        "<button>Continue</button>\n</form>\n\
         <script>{SCRIPT}</script>\n<script src=\"?{SCRIPT_QUERY}\"></script>"
    );
    // Under an app's `no-referrer`, the second post would have `Origin: null`.
    Ok(html::page("Continue", "<meta name=\"referrer\" content=\"same-origin\">\n", &form))
}

fn as_attribute(encoded: &[u8]) -> Result<String, Error> {
    match str::from_utf8(&query::decode(encoded)) {
        Ok(text) if !text.contains('\0') => Ok(escape(text)),
        _ => Err(Error::new(
            ErrorKind::InvalidInput,
            "a field of the form from another site is not UTF-8, or holds a NUL",
        )),
    }
}
