//! A browser's two cookies, each paired with the reference's token.

use harness::http::{Client, Response};

use super::reference::{CookieChange, Token};

#[derive(Debug, Clone)]
pub(super) struct Cookie {
    pub(super) token: Token,
    /// `name=value`
    pair: String,
}

/// The session cookie, then the remember-me cookie.
#[derive(Debug, Clone, Default)]
pub(super) struct Jar(pub(super) [Option<Cookie>; 2]);

impl Jar {
    pub(super) fn tokens(&self) -> [Option<Token>; 2] {
        self.0.each_ref().map(|cookie| cookie.as_ref().map(|it| it.token))
    }

    pub(super) fn client(&self) -> Client {
        let pairs: Vec<_> = self.0.iter().flatten().map(|it| it.pair.as_str()).collect();
        let client = Client::new(0);
        if pairs.is_empty() { client } else { client.with_header("Cookie", &pairs.join("; ")) }
    }

    /// Takes in the response's cookies, which must be the `expected` ones.
    pub(super) fn update(&mut self, response: &Response, expected: [CookieChange; 2]) {
        let mut lines = [None, None];
        for line in response.header_values("set-cookie") {
            let is_remember_me = line.split('=').next().unwrap().ends_with("-remember");
            assert_eq!(lines[usize::from(is_remember_me)].replace(line), None, "a second cookie");
        }
        for ((held, line), change) in self.0.iter_mut().zip(lines).zip(expected) {
            match (change, line.map(|line| (line, line.contains("Max-Age=0")))) {
                (CookieChange::Kept, None) => {}
                (CookieChange::Removed, Some((_, true))) => *held = None,
                (CookieChange::Set(token), Some((line, false))) => {
                    let pair = line.split(';').next().unwrap().to_owned();
                    assert!(held.as_ref().is_none_or(|old| old.pair != pair), "the same cookie");
                    *held = Some(Cookie { token, pair });
                }
                _ => panic!("expected {expected:?}, got {lines:?}"),
            }
        }
    }
}
