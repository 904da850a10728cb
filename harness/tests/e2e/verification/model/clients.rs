//! Who sends the requests: a browser on a bad network, and an adversary with every cookie ever set.
//!
//! The browser's answers are dropped, delayed and doubled, and it clicks twice on a login. Now and
//! then the adversary plants a cookie of its own in it.

use fastrand::Rng;

use super::{
    calls::{Call, KEYS, Name, pick},
    reference::{CookieChange, Token},
    secrecy::{Clearance, Holder},
};

#[derive(Debug, Clone)]
pub(super) struct Cookie {
    /// `name=value`
    pair: String,
    token: Token,
    clearance: Clearance,
}

/// The session cookie, then the remember-me cookie.
pub(super) type Jar = [Option<Cookie>; 2];

/// For each cookie that a response changes, what becomes of it.
type Answer = [Option<Option<Cookie>>; 2];

/// A request as a client sends it.
#[derive(Debug, Clone)]
pub(super) struct Visit {
    jar: Jar,
    pub(super) key: Option<Name>,
    pub(super) first_call: Option<Call>,
    is_adversary: bool,
}

impl Visit {
    pub(super) fn new(jar: Jar, key: Option<Name>) -> Self {
        Self { jar, key, first_call: None, is_adversary: false }
    }

    pub(super) fn tokens(&self) -> [Option<Token>; 2] {
        self.jar.each_ref().map(|cookie| cookie.as_ref().map(|it| it.token))
    }

    pub(super) fn cookie_header(&self) -> Option<String> {
        let pairs: Vec<_> = self.jar.iter().flatten().map(|it| it.pair.as_str()).collect();
        (!pairs.is_empty()).then(|| pairs.join("; "))
    }

    pub(super) fn holder(&self) -> Holder {
        let clearance = |it: &Option<Cookie>| it.as_ref().map(|it| it.clearance.clone());
        // A token is its parent's id, a dot and the secret.
        let parent = self.jar[1].as_ref().map(|it| it.pair.split_once('.').unwrap().0);
        Holder {
            clearances: self.jar.each_ref().map(|cookie| clearance(cookie).unwrap_or_default()),
            remembered_place: format!("{parent:?} {:?}", self.key),
        }
    }
}

#[derive(Default)]
pub(super) struct Clients {
    browser: Jar,
    /// Every session cookie and every remember-me cookie, oldest first.
    issued: [Vec<Cookie>; 2],
    in_transit: Vec<Answer>,
    last_key: Option<Name>,
    last_login: Option<Visit>,
}

impl Clients {
    pub(super) fn draw_visit(&mut self, rng: &mut Rng) -> Visit {
        if !self.in_transit.is_empty() && rng.u8(..3) == 0 {
            let late = self.in_transit.swap_remove(rng.usize(..self.in_transit.len()));
            deliver(late, &mut self.browser);
        }
        if rng.bool() {
            self.last_key = (rng.u8(..5) > 0).then(|| pick(rng, &KEYS));
        }
        let key = self.last_key;
        let look = pick(rng, &[None, None, Some(Call::Entries), Some(Call::Identity)]);
        match (rng.u8(..40), self.last_login.clone()) {
            (0..4, Some(second_click)) => second_click,
            (4..10, Some(login)) => {
                let key = pick(rng, &[login.key, key]);
                Visit { key, first_call: look, is_adversary: true, ..login }
            }
            (10..16, _) => {
                let jar = self.issued.each_ref().map(|issued| draw_cookie(rng, issued));
                // It may know the password of the last account, as one that all guests share.
                let last = self.last_login.as_ref().filter(|_| rng.u8(..4) == 0);
                let (key, first_call) = last.map_or((key, look), |it| (it.key, it.first_call));
                Visit { jar, key, first_call, is_adversary: true }
            }
            (roll, _) => {
                let has_restarted = roll == 16;
                self.browser[0].take_if(|_| has_restarted);
                Visit::new(self.browser.clone(), key)
            }
        }
    }

    /// Keeps a login for a second click, and its cookies for the adversary.
    pub(super) fn note_call(&mut self, visit: &Visit, call: Call) {
        if matches!(call, Call::Login(..) | Call::RenewForLogin(_) | Call::RunAs(_)) {
            self.last_login = Some(Visit { first_call: Some(call), ..visit.clone() });
        }
    }

    /// Takes in a response's `Set-Cookie` lines, which must be the `expected` ones. Returns the
    /// cookies that its sender has if it arrives.
    pub(super) fn receive<'a>(
        &mut self,
        rng: &mut Rng,
        (visit, holder): (&Visit, &Holder),
        set_cookies: impl Iterator<Item = &'a str>,
        expected: [CookieChange; 2],
    ) -> Jar {
        let mut lines = [None, None];
        for line in set_cookies {
            let is_remember_me = line.split('=').next().unwrap().ends_with("-remember");
            assert_eq!(lines[usize::from(is_remember_me)].replace(line), None, "a second cookie");
        }
        let answer = [0, 1].map(|kind| {
            match (expected[kind], lines[kind].map(|line| (line, line.contains("Max-Age=0")))) {
                (CookieChange::Kept, None) => None,
                (CookieChange::Removed, Some((_, true))) => Some(None),
                (CookieChange::Set(token), Some((line, false))) => {
                    let pair = line.split(';').next().unwrap().to_owned();
                    assert!(self.issued[kind].iter().all(|old| old.pair != pair), "an old cookie");
                    let cookie = Cookie { pair, token, clearance: holder.clearances[kind].clone() };
                    self.issued[kind].push(cookie.clone());
                    Some(Some(cookie))
                }
                _ => panic!("expected {expected:?}, got {lines:?}"),
            }
        });
        let is_for_browser = !visit.is_adversary || rng.bool();
        if is_for_browser && answer.iter().any(Option::is_some) {
            // It may do both, or neither.
            let (arrives_now, arrives_late) = (rng.u8(..4) > 0, rng.u8(..4) == 0);
            self.in_transit.extend(arrives_late.then(|| answer.clone()));
            if arrives_now {
                deliver(answer.clone(), &mut self.browser);
            }
        }
        let mut jar = visit.jar.clone();
        deliver(answer, &mut jar);
        jar
    }
}

fn deliver(answer: Answer, jar: &mut Jar) {
    for (held, change) in jar.iter_mut().zip(answer) {
        if let Some(new) = change {
            *held = new;
        }
    }
}

/// Mostly a recent one.
fn draw_cookie(rng: &mut Rng, issued: &[Cookie]) -> Option<Cookie> {
    let any = rng.usize(..=issued.len());
    issued.iter().rev().nth(pick(rng, &[0, 0, 1, 1, 1, 2, 2, 3, any])).cloned()
}
