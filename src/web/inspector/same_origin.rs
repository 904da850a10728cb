//! Keeps other sites from acting, or reading, with an operator's cookie.

use actix_web::{HttpRequest, http::header};

use crate::{Error, ErrorKind};

/// No form, link or image can send it.
const PROOF: &str = "x-session-inspector";

/// Another site's script can send [`PROOF`] if the app's CORS settings are lax, so the browser's own
/// word on the origin counts too. Over plain HTTP that is only `Origin`.
pub(super) fn check(request: &HttpRequest) -> Result<(), Error> {
    let headers = request.headers();
    let is_same_origin = match (headers.get("sec-fetch-site"), headers.get(header::ORIGIN)) {
        (Some(site), _) => site == "same-origin",
        (None, Some(origin)) => (origin.to_str().ok())
            .and_then(|origin| origin.split_once("://"))
            .is_some_and(|(_, host)| host.eq_ignore_ascii_case(request.connection_info().host())),
        (None, None) => true,
    };
    if is_same_origin && headers.contains_key(PROOF) {
        return Ok(());
    }
    let message =
        format!("the inspector takes this only from its own origin, with the header {PROOF}");
    Err(Error::new(ErrorKind::Forbidden, message))
}
