//! Refuses forged requests.
//!
//! Invariant: it decides on the request's head alone, before the inner service is called, and needs
//! no session. So it also covers a login.

use actix_web::{
    dev::ServiceRequest,
    http::{Method, header},
};

use super::{
    headers::lines,
    intercept::{Response, middleware},
    request::check_origin,
};
use crate::{
    Error,
    auth::PathPattern,
    http::{origin, request::Request},
};

/// A middleware against cross-site request forgery. It answers 403 to an unsafe request or a
/// WebSocket handshake that a page of another origin has caused. Forms need no token.
///
/// It goes by the browser's `Sec-Fetch-Site`, or else compares `Origin` with the request's host. A
/// client that sends neither is not a browser, and passes. So do `GET`, `HEAD` and `OPTIONS`, which
/// must therefore change nothing. A sibling subdomain and another port are other origins.
///
/// ```
/// use actix_subsession::CrossOriginProtection;
/// use actix_web::App;
///
/// let protection = CrossOriginProtection::new()
///     .trust_origin("https://shop.example.com")
///     .exempt("/oauth/callback");
/// let app = App::new().wrap(protection);
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
#[doc(alias = "csrf")]
pub struct CrossOriginProtection {
    trusted: Vec<String>,
    exempt: Vec<PathPattern>,
}

impl CrossOriginProtection {
    /// Trusts no other origin, and exempts no path.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets in the requests of the pages at `origin`, such as `https://shop.example.com`.
    ///
    /// # Panics
    /// If `origin` is not `scheme://host` or `scheme://host:port`.
    pub fn trust_origin(mut self, origin: &str) -> Self {
        let normalized = origin::normalize(origin.strip_suffix('/').unwrap_or(origin));
        self.trusted.push(normalized.unwrap_or_else(|| {
            panic!("{origin:?} is no origin; write `scheme://host[:port]` in ASCII, without a path or `*`")
        }));
        self
    }

    /// Lets any origin reach the paths that match `pattern`, such as a route behind
    /// [`Repost`](crate::Repost). As with [`Rules`](crate::auth::Rules), the pattern is matched
    /// against the whole path.
    ///
    /// # Panics
    /// If `pattern` is not a valid [`PathPattern`].
    pub fn exempt(mut self, pattern: &str) -> Self {
        self.exempt.push(pattern.parse().unwrap_or_else(|error| panic!("{error}")));
        self
    }

    fn intercepts(&self, request: &ServiceRequest) -> Option<Error> {
        let is_safe = matches!(*request.method(), Method::GET | Method::HEAD | Method::OPTIONS);
        if is_safe && !origin::asks_for_websocket(lines(request.headers(), &header::UPGRADE)) {
            return None;
        }
        let request = request.request();
        let error = check_origin(request, "this request").err()?;
        let from = request.header(&header::ORIGIN).and_then(|it| str::from_utf8(it).ok());
        let is_trusted =
            from.and_then(origin::normalize).is_some_and(|it| self.trusted.contains(&it));
        let path = request.routed_path();
        let is_exempt = self.exempt.iter().any(|it| it.matches_however_normalized(path));
        (!is_trusted && !is_exempt).then_some(error)
    }

    async fn handle<S, B>(
        &self,
        error: Error,
        request: ServiceRequest,
        _: &S,
    ) -> actix_web::Result<Response<B>> {
        Ok(request.error_response(error).map_into_right_body())
    }
}

middleware!(CrossOriginProtection);
