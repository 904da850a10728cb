//! Reads tokens from `Cookie` lines, and writes `Set-Cookie` lines.
//!
//! Invariants: no other cookie, however malformed, hides ours; so this searches bytes, and parses
//! no whole cookie. A request costs a bounded number of lookups. Reading the session cookie
//! allocates nothing.

use std::{
    sync::atomic::{AtomicU8, Ordering::Relaxed},
    time::Duration,
};

use super::bearer;
use crate::{
    config::Cookie,
    model::{HashedToken, Millis, Token},
    session::CookieSlot,
};

/// A browser holds several cookies of one name only through other paths or domains. Each costs a
/// lookup, so a request cannot ask for many.
const MAX_TOKENS: usize = 4;

/// The remember-me cookie is the session cookie with this after its name, and a `Max-Age`.
pub(crate) const REMEMBER_SUFFIX: &str = "-remember";

/// A cross-site cookie has this and one hexadecimal digit after the name that it stands in for.
const CROSS_SITE_SUFFIX: &str = "-x";

/// Several names keep one cross-site request from replacing the cookie of the one before. Few
/// names keep another site from filling the browser's jar.
const CROSS_SITE_SLOTS: u8 = 16;

/// Browsers keep no cookie for longer.
const LONGEST_MAX_AGE: Duration = Duration::from_secs(400 * 24 * 3600);

/// The first few well-formed tokens of one name, in the order in which they came.
#[derive(Default)]
pub(crate) struct Tokens {
    regular: [Option<HashedToken>; MAX_TOKENS],
    pub(crate) cross_site: Vec<(CookieSlot, Token)>,
}

impl Tokens {
    /// `suffix` is what follows the regular cookie's name.
    fn add(&mut self, suffix: &[u8], value: &[u8]) {
        let parse = || Token::parse(unquote(value.trim_ascii()));
        if suffix.is_empty() {
            if let Some(free) = self.regular.iter_mut().find(|slot| slot.is_none()) {
                *free = parse().map(|token| token.hashed());
            }
        } else if let Some(&[digit]) = suffix.strip_prefix(CROSS_SITE_SUFFIX.as_bytes())
            && let Some(slot) = char::from(digit).to_digit(CROSS_SITE_SLOTS.into())
            && self.cross_site.len() < MAX_TOKENS
        {
            self.cross_site.extend(parse().map(|token| (slot as CookieSlot, token)));
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.regular[0].is_none() && self.cross_site.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = HashedToken> {
        self.regular.iter().map_while(|slot| *slot)
    }
}

/// The tokens of one request.
#[derive(Default)]
pub(crate) struct PresentedTokens {
    pub(crate) session: Tokens,
    pub(crate) remember_me: Tokens,
}

impl PresentedTokens {
    /// From the lines of a header that holds nothing but a token, perhaps after `Bearer`.
    pub(crate) fn in_header<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut found = Self::default();
        let values = lines.flat_map(|line| line.split(|byte| b";,".contains(byte)));
        values
            .for_each(|value| found.session.add(&[], bearer::credentials(value).unwrap_or(value)));
        found
    }

    /// From `Cookie` lines, where the session cookie is called `name`.
    ///
    /// Some proxies join lines with a comma. But browsers also allow a comma in a value, so a
    /// sibling domain could write one of our names inside a cookie of its own. What follows a comma
    /// therefore counts only if no session cookie came the regular way.
    pub(crate) fn in_cookies<'a>(
        lines: impl Iterator<Item = &'a [u8]> + Clone,
        name: &str,
    ) -> Self {
        let (mut found, mut has_regular) = (Self::default(), false);
        let pairs = lines.flat_map(|line| split(line, b';'));
        for (suffix, rest) in pairs.clone().filter_map(|pair| ours(pair, name)) {
            let value = split(rest, b',').next().unwrap_or_default();
            has_regular |= suffix.is_empty() && value.len() == rest.len();
            found.add(suffix, value);
        }
        if !has_regular {
            let after_commas = pairs.flat_map(|pair| split(pair, b',').skip(1));
            for (suffix, value) in after_commas.filter_map(|pair| ours(pair, name)) {
                found.add(suffix, value);
            }
        }
        found
    }

    fn add(&mut self, suffix: &[u8], value: &[u8]) {
        match suffix.strip_prefix(REMEMBER_SUFFIX.as_bytes()) {
            Some(rest) => self.remember_me.add(rest, value),
            None => self.session.add(suffix, value),
        }
    }
}

/// For a cookie whose name starts with `name`: the rest of its name, and its value.
fn ours<'a>(pair: &'a [u8], name: &str) -> Option<(&'a [u8], &'a [u8])> {
    let rest = pair.trim_ascii_start().strip_prefix(name.as_bytes())?;
    let equals = rest.iter().position(|byte| *byte == b'=')?;
    Some((rest[..equals].trim_ascii_end(), &rest[equals + 1..]))
}

/// Browsers send kilobytes of other cookies, so the search is vectorised.
fn split(line: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> + Clone {
    let mut start = 0;
    let ends = memchr::memchr_iter(separator, line).chain([line.len()]);
    ends.map(move |end| &line[std::mem::replace(&mut start, end + 1)..end])
}

fn unquote(value: &[u8]) -> &[u8] {
    value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value)
}

/// The remember-me cookie that goes with the `session` cookie.
pub(crate) fn remember_me(session: &Cookie, duration: Millis) -> Cookie {
    let name = format!("{}{REMEMBER_SUFFIX}", session.name);
    let max_age = Some(Duration::from_secs(duration.div_ceil(1000)).min(LONGEST_MAX_AGE));
    Cookie { name, max_age, ..session.clone() }
}

/// The cookie that stands in for `regular` in the response to a request from another site.
pub(crate) fn cross_site(regular: &Cookie, slot: CookieSlot) -> Cookie {
    Cookie { name: format!("{}{CROSS_SITE_SUFFIX}{slot:x}", regular.name), ..regular.clone() }
}

/// Takes the names of cross-site cookies in turn.
pub(crate) fn next_slot() -> CookieSlot {
    static NEXT: AtomicU8 = AtomicU8::new(0);
    NEXT.fetch_add(1, Relaxed) % CROSS_SITE_SLOTS
}

/// The line that sets `token`, or with `None` removes the cookie. A removal has the same
/// attributes, or the browser would take it for another cookie.
pub(crate) fn set_cookie(cookie: &Cookie, token: Option<String>) -> String {
    let Cookie { name, attributes, max_age, .. } = cookie;
    match (token, max_age) {
        (Some(token), None) => format!("{name}={token}{attributes}"),
        (Some(token), Some(age)) => {
            format!("{name}={token}{attributes}; Max-Age={}", age.as_secs())
        }
        // Some clients know only `Expires`.
        (None, _) => {
            format!("{name}={attributes}; Expires=Thu, 01 Jan 1970 00:00:00 GMT; Max-Age=0")
        }
    }
}
