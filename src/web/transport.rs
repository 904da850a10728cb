//! How the token travels: in a cookie, or in a header.

use std::time::Duration;

use actix_web::http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::caching;
use crate::{
    config::Cookie,
    model::{HashedToken, Millis},
    session::TokenUpdate,
};

/// A browser holds several cookies of one name only through other paths or domains. Each costs a
/// lookup, so a request cannot ask for many.
const MAX_TOKENS: usize = 4;

/// The remember-me cookie is the session cookie with this after its name, and a `Max-Age`.
pub(crate) const REMEMBER_SUFFIX: &str = "-remember";

/// Browsers keep no cookie for longer.
const LONGEST_MAX_AGE: Duration = Duration::from_secs(400 * 24 * 3600);

#[derive(Debug, Clone)]
pub(crate) enum Transport {
    Cookie(Cookie),
    Header(HeaderName),
}

impl Transport {
    /// The well-formed tokens of a request. The same pass puts its remember-me tokens aside.
    pub(crate) fn presented<'a>(
        &'a self,
        headers: &'a HeaderMap,
        remembered: &'a mut Vec<HashedToken>,
    ) -> impl Iterator<Item = HashedToken> + 'a {
        let (header, cookie) = match self {
            Self::Cookie(cookie) => (&header::COOKIE, Some(cookie.name.as_bytes())),
            Self::Header(name) => (name, None),
        };
        // Bytes and no parser of whole cookies, so that no neighbour can be malformed enough to matter.
        let pairs = headers.get_all(header).flat_map(|line| split_pairs(line.as_bytes()));
        let tokens = pairs.filter_map(move |pair| {
            let Some(name) = cookie else { return token(pair) };
            let rest = pair.trim_ascii_start().strip_prefix(name)?;
            let Some(rest) = rest.strip_prefix(REMEMBER_SUFFIX.as_bytes()) else {
                return cookie_token(rest);
            };
            if remembered.len() < MAX_TOKENS {
                remembered.extend(cookie_token(rest));
            }
            None
        });
        tokens.take(MAX_TOKENS)
    }

    pub(crate) fn vary(&self) -> HeaderValue {
        match self {
            Self::Cookie(_) => HeaderValue::from_static("Cookie"),
            Self::Header(name) => name.clone().into(),
        }
    }

    pub(crate) fn is_same_place(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Cookie(one), Self::Cookie(other)) => one.name == other.name,
            (Self::Header(one), Self::Header(other)) => one == other,
            _ => false,
        }
    }

    pub(crate) fn send_remembered(
        &self,
        outgoing: &TokenUpdate,
        span: Millis,
        headers: &mut HeaderMap,
    ) {
        if let (Self::Cookie(cookie), TokenUpdate::Set(_) | TokenUpdate::Remove) = (self, outgoing)
        {
            let name = format!("{}{REMEMBER_SUFFIX}", cookie.name);
            let max_age = Some(Duration::from_secs(span.div_ceil(1000)).min(LONGEST_MAX_AGE));
            Self::Cookie(Cookie { name, max_age, ..cookie.clone() }).send(outgoing, headers);
        }
    }

    pub(crate) fn send(&self, outgoing: &TokenUpdate, headers: &mut HeaderMap) {
        let token = match outgoing {
            TokenUpdate::Keep => return,
            TokenUpdate::Set(token) => Some(token.reveal()),
            TokenUpdate::Remove => None,
        };
        let (name, text) = match self {
            Self::Cookie(cookie) => (header::SET_COOKIE, set_cookie(cookie, token)),
            Self::Header(name) => (name.clone(), token.unwrap_or_default()),
        };
        let mut value =
            HeaderValue::try_from(text).expect("the cookie's settings were checked at the start");
        value.set_sensitive(true);
        headers.append(name, value);
        caching::make_private(headers);
    }
}

/// Browsers send kilobytes of other cookies, so the search is vectorised.
fn split_pairs(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    let ends = memchr::memchr_iter(b';', line).chain([line.len()]);
    ends.map(move |end| &line[std::mem::replace(&mut start, end + 1)..end])
}

fn cookie_token(after_name: &[u8]) -> Option<HashedToken> {
    token(after_name.trim_ascii_start().strip_prefix(b"=")?)
}

fn token(value: &[u8]) -> Option<HashedToken> {
    HashedToken::parse(unquote(value.trim_ascii()))
}

fn unquote(value: &[u8]) -> &[u8] {
    value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value)
}

/// A removal has the same attributes, or the browser would take it for another cookie.
fn set_cookie(cookie: &Cookie, token: Option<String>) -> String {
    let max_age = if token.is_some() { cookie.max_age } else { Some(Duration::ZERO) };
    let max_age = max_age.map(|span| format!("; Max-Age={}", span.as_secs())).unwrap_or_default();
    format!("{}={}{}{max_age}", cookie.name, token.unwrap_or_default(), cookie.attributes)
}
