//! Shows an actix-web request to the logic in `http`.

use actix_web::{
    HttpRequest,
    http::{
        Version,
        header::{self, HeaderName, HeaderValue},
    },
};

use crate::{
    Error, ErrorKind, SameSite,
    http::{
        origin::{self, Provenance},
        request::Request,
    },
};

const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

impl Request for HttpRequest {
    type HeaderName = HeaderName;

    fn header(&self, name: &HeaderName) -> Option<&[u8]> {
        self.headers().get(name).map(HeaderValue::as_bytes)
    }

    fn query(&self) -> &str {
        self.query_string()
    }

    fn routed_path(&self) -> &str {
        self.match_info().as_str()
    }

    fn routed_authority(&self) -> Option<&[u8]> {
        let (in_header, in_uri) = (self.headers().get(header::HOST), self.uri().host());
        // Where the two differ, the one that actix's host guard routes on must pick the child.
        let is_routed_on =
            |host: &HeaderValue| self.version() < Version::HTTP_2 && host.to_str().is_ok();
        match in_header {
            Some(host) if in_uri.is_none() || is_routed_on(host) => Some(host.as_bytes()),
            _ => in_uri.map(str::as_bytes),
        }
    }
}

/// Passes a request from one of the app's own pages, or from no page. `what` names it in the error.
pub(super) fn check_origin(request: &HttpRequest, what: &str) -> Result<(), Error> {
    let (fetch_site, origin) = (request.header(&SEC_FETCH_SITE), request.header(&header::ORIGIN));
    // Only then is the host compared, and working it out allocates.
    let connection = (fetch_site.is_none() && origin.is_some()).then(|| request.connection_info());
    let (host, is_https) =
        connection.as_ref().map_or(("", false), |it| (it.host(), it.scheme() == "https"));
    Provenance { fetch_site, origin, host, is_https }
        .check()
        .map_err(|reason| Error::new(ErrorKind::Forbidden, format!("{what} is refused: {reason}")))
}

/// Whether a browser may have withheld cookies with this `SameSite` from the request. In doubt the
/// answer is yes, which only gives a new cookie another name.
pub(super) fn may_withhold_cookies(request: &HttpRequest, same_site: SameSite) -> bool {
    let is_sent_anyway = match same_site {
        SameSite::None => true,
        SameSite::Lax => request.method().is_safe(),
        SameSite::Strict => false,
    };
    if is_sent_anyway {
        return false;
    }
    if let Some(site) = request.header(&SEC_FETCH_SITE) {
        return site == b"cross-site";
    }
    // Over plain HTTP, only the `Referer` tells where a link was followed from.
    let referring = || request.header(&header::REFERER).map(origin::of_url);
    request.header(&header::ORIGIN).or_else(referring).is_some_and(|origin| {
        let connection = request.connection_info();
        let (host, is_https) = (connection.host(), connection.scheme() == "https");
        Provenance { fetch_site: None, origin: Some(origin), host, is_https }.check().is_err()
    })
}

/// For a name that the app gives while it sets up.
pub(super) fn header_name(name: &str) -> HeaderName {
    name.parse()
        .unwrap_or_else(|_| panic!("{name:?} is not a header name; use letters, digits and `-`"))
}
