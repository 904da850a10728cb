//! How the token travels: in a cookie, or in a header.
//!
//! Invariant: a response that carries a token is private.

use actix_web::http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::headers::{lines, make_private};
use crate::{
    config::Cookie,
    http::cookie::{self, PresentedTokens},
    session::{RequestState, TokenUpdate},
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

    /// Writes what the request has done to its tokens.
    pub(crate) fn send(
        &self,
        request: &RequestState,
        update: &TokenUpdate,
        headers: &mut HeaderMap,
    ) {
        match self {
            Self::Cookie(session) => {
                send_cookie(session, request, update, headers);
                if let Some(state) = request.remember_me() {
                    let duration = request.sessions.engine().policy().remember_for;
                    let remember_me = cookie::remember_me(session, duration);
                    send_cookie(&remember_me, state, &state.outgoing(), headers);
                }
            }
            Self::Header(name) => match update {
                TokenUpdate::Keep => {}
                TokenUpdate::Set(token) => append(headers, name.clone(), token.reveal()),
                TokenUpdate::Remove => append(headers, name.clone(), String::new()),
            },
        }
    }
}

fn send_cookie(
    regular: &Cookie,
    request: &RequestState,
    update: &TokenUpdate,
    headers: &mut HeaderMap,
) {
    let mut set = |cookie: &Cookie, token| {
        append(headers, header::SET_COOKIE, cookie::set_cookie(cookie, token))
    };
    // The browser may have cookies that it did not send, which new ones must not replace.
    match (update, request.client.is_cross_site) {
        (TokenUpdate::Keep, _) | (TokenUpdate::Remove, true) => {}
        (TokenUpdate::Remove, false) => set(regular, None),
        (TokenUpdate::Set(token), false) => set(regular, Some(token.reveal())),
        (TokenUpdate::Set(token), true) => {
            set(&cookie::cross_site(regular, cookie::next_slot()), Some(token.reveal()))
        }
    }
    request.spent_cookies().iter().for_each(|slot| set(&cookie::cross_site(regular, *slot), None));
}

fn append(headers: &mut HeaderMap, name: HeaderName, text: String) {
    let mut value =
        HeaderValue::try_from(text).expect("the cookie's settings were checked at the start");
    value.set_sensitive(true);
    headers.append(name, value);
    make_private(headers);
}
