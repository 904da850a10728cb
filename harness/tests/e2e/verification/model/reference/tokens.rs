//! A parent's tokens: which is current, which are old, and which login may be repeated.
//!
//! A login leaves its token *pending* until a call presents it, which *confirms* it. Until then the
//! tokens from before are *old*, and afterwards *closed*.

use std::ops::Range;

use super::super::{calls::Name, settings::GRACE};

/// Twins are equal here, since each is as good as the other.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Token {
    pub(super) parent: usize,
    /// How many renewals came before it.
    pub(super) generation: usize,
}

/// Whose login it is. An app's own account is never a realm's principal.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Account {
    OfRealm(Name),
    OfApp(Name),
}

/// A session's serial, and who logged in there.
pub(super) type Repeatable = (usize, Account);

#[derive(Debug, Default)]
pub(super) struct Tokens {
    pub(super) generation: usize,
    /// Generations, and when they were replaced or closed.
    replaced: Vec<(Range<usize>, u64)>,
    /// The last renewal, if it was for a login.
    login: Option<LoginRenewal>,
}

#[derive(Debug)]
pub(super) struct LoginRenewal {
    old_generation: usize,
    /// When it was last made or repeated.
    time: u64,
    confirmed: Option<u64>,
    repeatable: Option<Repeatable>,
}

impl Tokens {
    pub(super) fn pending(&self) -> Option<&LoginRenewal> {
        self.login.as_ref().filter(|login| login.confirmed.is_none())
    }

    /// The generation that a cookie counts as. All the old ones of a login count as the oldest.
    pub(super) fn counts_as(&self, generation: usize) -> usize {
        let old = self.login.as_ref().map(|login| login.old_generation);
        old.filter(|old| (*old..self.generation).contains(&generation)).unwrap_or(generation)
    }

    pub(super) fn is_old(&self, generation: usize) -> bool {
        self.pending().is_some_and(|login| login.old_generation == generation)
    }

    /// Whether the pending token may still be on its way to the browser.
    pub(super) fn login_is_recent(&self, now: u64) -> bool {
        self.pending().is_some_and(|login| now < login.time + GRACE)
    }

    pub(super) fn was_just_replaced(&self, generation: usize, now: u64) -> bool {
        self.replaced
            .iter()
            .any(|(closed, time)| closed.contains(&generation) && now < time + GRACE)
    }

    /// Returns whether the current token was pending.
    pub(super) fn confirm(&mut self, now: u64) -> bool {
        let Some(login) = self.login.as_mut().filter(|login| login.confirmed.is_none()) else {
            return false;
        };
        login.confirmed = Some(now);
        self.replaced.push((login.old_generation..self.generation, now));
        true
    }

    pub(super) fn renew(&mut self, now: u64) {
        self.confirm(now);
        self.replaced.push((self.generation..self.generation + 1, now));
        (self.generation, self.login) = (self.generation + 1, None);
    }

    /// `by` is the generation of the caller's token.
    pub(super) fn renew_for_login(&mut self, by: usize, login: Option<Repeatable>, now: u64) {
        let old_generation = self.pending().map_or(by, |pending| pending.old_generation);
        // A twin opens all that the caller can, so no other login may lie between it and the old tokens.
        let is_only_login =
            self.pending().is_none_or(|it| by == old_generation || it.repeatable == login);
        let repeatable = login.filter(|_| is_only_login);
        self.login = Some(LoginRenewal { old_generation, time: now, confirmed: None, repeatable });
        self.generation += 1;
        self.replaced.push((old_generation..self.generation, now));
    }

    pub(super) fn repeat(&mut self, now: u64) {
        self.login.as_mut().unwrap().time = now;
    }

    /// Whether `login` with a token of `generation` repeats the last renewal.
    pub(super) fn is_repeat(&self, generation: usize, login: Repeatable, now: u64) -> bool {
        self.login.as_ref().is_some_and(|last| {
            last.repeatable == Some(login)
                && last.old_generation == generation
                && last.confirmed.is_none_or(|time| now < time + GRACE)
        })
    }
}
