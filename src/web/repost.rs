//! Gives a callback from another site the session that the browser withheld from it.
//!
//! Invariant: a `POST` from another origin never reaches the inner service, and touches no session.

use actix_web::{
    HttpResponse, HttpResponseBuilder,
    dev::ServiceRequest,
    http::{Method, header},
};

use super::{
    body,
    intercept::{Response, middleware},
    request::check_origin,
};
use crate::{
    Error, ErrorKind,
    http::{
        form::Truncation,
        query::parameter,
        repost::{self, MAX_BODY_BYTES},
    },
};

/// A middleware for a route to which another site posts a form: a payment's return, SAML, or OAuth's
/// `form_post`.
///
/// Browsers withhold the session cookie from such a request. This answers it with a small page that
/// posts the same fields again from the app's own origin, so the handler runs once, with the real
/// session. The second post has `_repost=1` added to its query. Without JavaScript the page shows a
/// button. Other requests pass unchanged.
///
/// **Any site can make a browser post to this route with its cookies.** The handler must verify what
/// it gets, by a signature or a `state` that it has kept in the session.
///
/// The form must be urlencoded UTF-8 (or it is a 400), with at most 256 fields and 256 KiB (or 413).
///
/// ```
/// use actix_subsession::{CrossOriginProtection, Repost};
/// use actix_web::{App, web};
///
/// # async fn check_state() -> &'static str { "" }
/// let app = App::new()
///     .wrap(CrossOriginProtection::new().exempt("/oauth/callback"))
///     .service(web::resource("/oauth/callback").wrap(Repost::new()).post(check_state));
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
#[non_exhaustive]
#[doc(alias = "callback", alias = "form_post")]
pub struct Repost {}

enum Wanted {
    Page,
    Script,
    /// The second post looks foreign too, and another page would start a loop.
    Refusal(Error),
}

impl Repost {
    /// The middleware. Wrap it around the callback's resource, and no other.
    pub fn new() -> Self {
        Self {}
    }

    fn intercepts(&self, request: &ServiceRequest) -> Option<Wanted> {
        let query = request.query_string();
        match *request.method() {
            Method::GET if query == repost::SCRIPT_QUERY => Some(Wanted::Script),
            Method::POST => {
                let error = check_origin(request.request(), "the repeated post").err()?;
                let is_repeated = parameter(query.as_bytes(), repost::MARK).is_some();
                Some(if is_repeated { Wanted::Refusal(error) } else { Wanted::Page })
            }
            _ => None,
        }
    }

    async fn handle<S, B>(
        &self,
        wanted: Wanted,
        mut request: ServiceRequest,
        _: &S,
    ) -> actix_web::Result<Response<B>> {
        let response = match wanted {
            Wanted::Page => page(&mut request).await,
            Wanted::Script => Ok(respond("text/javascript; charset=utf-8").body(repost::SCRIPT)),
            Wanted::Refusal(error) => Err(error),
        };
        let response = response.unwrap_or_else(HttpResponse::from_error);
        Ok(request.into_response(response).map_into_right_body())
    }
}

middleware!(Repost);

async fn page(request: &mut ServiceRequest) -> Result<HttpResponse, Error> {
    let invalid = |message| Err(Error::new(ErrorKind::InvalidInput, message));
    if !body::is_urlencoded(request) {
        return invalid("another site may post only `application/x-www-form-urlencoded` here");
    }
    let page = match body::peek(request, MAX_BODY_BYTES).await {
        (body, None) => repost::page(request.query_string(), &body)?,
        (_, Some(Truncation::Unreadable)) => {
            return invalid("the form from another site is compressed or broken");
        }
        (_, Some(Truncation::TooLong)) => {
            let message =
                format!("a form from another site may have at most {MAX_BODY_BYTES} bytes");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
    };
    Ok(respond("text/html; charset=utf-8").body(page))
}

fn respond(content_type: &'static str) -> HttpResponseBuilder {
    let mut response = HttpResponse::Ok();
    response
        .content_type(content_type)
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .insert_header((header::CONTENT_SECURITY_POLICY, repost::POLICY.as_str()))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
    response
}
