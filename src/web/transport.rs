//! How the token travels: in a cookie, or in a header.
//!
//! Invariant: a response that carries a token is private.

use actix_web::http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::headers::{lines, make_private};
use crate::{
    config::Cookie,
    http::cookie::{self, PresentedTokens},
    model::Millis,
    session::TokenUpdate,
};

#[derive(Debug, Clone)]
pub(crate) enum Transport {
    Cookie(Cookie),
    Header(HeaderName),
}

impl Transport {
    pub(crate) fn presented(&self, headers: &HeaderMap) -> PresentedTokens {
        match self {
            Self::Cookie(cookie) => {
                PresentedTokens::in_cookies(lines(headers, &header::COOKIE), &cookie.name)
            }
            Self::Header(name) => PresentedTokens::in_header(lines(headers, name)),
        }
    }

    pub(crate) fn vary(&self) -> &str {
        match self {
            Self::Cookie(_) => "Cookie",
            Self::Header(name) => name.as_str(),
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
        update: &TokenUpdate,
        duration: Millis,
        headers: &mut HeaderMap,
    ) {
        if let (Self::Cookie(cookie), TokenUpdate::Set(_) | TokenUpdate::Remove) = (self, update) {
            Self::Cookie(cookie::remember_me(cookie, duration)).send(update, headers);
        }
    }

    pub(crate) fn send(&self, update: &TokenUpdate, headers: &mut HeaderMap) {
        let token = match update {
            TokenUpdate::Keep => return,
            TokenUpdate::Set(token) => Some(token.reveal()),
            TokenUpdate::Remove => None,
        };
        let (name, text) = match self {
            Self::Cookie(cookie) => (header::SET_COOKIE, cookie::set_cookie(cookie, token)),
            Self::Header(name) => (name.clone(), token.unwrap_or_default()),
        };
        let mut value =
            HeaderValue::try_from(text).expect("the cookie's settings were checked at the start");
        value.set_sensitive(true);
        headers.append(name, value);
        make_private(headers);
    }
}
