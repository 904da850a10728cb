//! The cap on one principal's logins.
//!
//! Logins of one principal live in different parents, perhaps on different nodes, so no one step
//! can count and add. Each login looks before it is stored and again afterwards. Of any that race,
//! the last to be stored then sees them all, and ends those that are too many.
//!
//! A login whose token was never presented may have been lost on its way, so it never keeps
//! another one out.

use std::time::Duration;

use uuid::Uuid;

use super::{Auth, LoginInfo, Principal};
use crate::{Error, ErrorKind, model::Login};

/// How long, in turn, the first of several racing logins waits for the later ones to withdraw.
const WAITS_MS: [u64; 7] = [5, 15, 40, 100, 200, 400, 800];

/// What happens to a new login when its principal already has
/// [`max_logins`](super::AuthBuilder::max_logins).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenCapped {
    /// The new login fails with 429, unless it can take the place of a login whose token was never
    /// used.
    Refuse,
    /// The new login succeeds, and the oldest login is revoked.
    EndOldest,
}

#[derive(Clone, Copy)]
pub(super) struct Cap {
    pub(super) max: usize,
    pub(super) when_capped: WhenCapped,
}

/// Which place under the cap a login takes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum CapSlot {
    New,
    /// That of an earlier login of its principal, so it adds none and is never refused.
    Inherited,
}

impl CapSlot {
    pub(super) fn inherited_if(is_inherited: bool) -> Self {
        if is_inherited { Self::Inherited } else { Self::New }
    }
}

impl Cap {
    fn refusal(self) -> Error {
        let message = format!("the principal has max_logins ({}); log out elsewhere", self.max);
        Error::new(ErrorKind::TooManyLogins, message)
    }

    fn refuses(self, slot: CapSlot) -> bool {
        self.when_capped == WhenCapped::Refuse && slot == CapSlot::New
    }

    /// Those of `logins` that the login `own` must end, oldest first.
    fn surplus(self, logins: &[LoginInfo], own: Uuid, slot: CapSlot) -> Vec<Uuid> {
        let gives_way = |other: &&LoginInfo| match self.when_capped {
            WhenCapped::EndOldest => true,
            WhenCapped::Refuse if other.id().0 == own => slot == CapSlot::New,
            WhenCapped::Refuse => !other.is_delivered,
        };
        let count = logins.len().saturating_sub(self.max);
        logins.iter().filter(gives_way).take(count).map(|it| it.id().0).collect()
    }
}

impl Auth {
    /// The look before a login, which gives its id. Ids rise with time; under a cap they also rise
    /// within a millisecond, so that all nodes agree on which login is older.
    pub(super) async fn check_cap(
        &self,
        principal: &Principal,
        slot: CapSlot,
    ) -> Result<Uuid, Error> {
        let mut rank = self.0.sessions.engine().now() << 16;
        if let Some(cap) = self.0.cap {
            let others = self.logins(principal).await?;
            if cap.refuses(slot) && others.iter().filter(|it| it.is_delivered).count() >= cap.max {
                return Err(cap.refusal());
            }
            let newest = others.last().map(|login| login.id().0.as_u64_pair().0);
            rank = rank.max(newest.map_or(0, |newest| newest.saturating_add(1)));
        }
        Ok(Uuid::from_u64_pair(rank, Uuid::new_v4().as_u64_pair().1))
    }

    /// The look after a login. On an error the caller must take the login back.
    pub(super) async fn enforce_cap(&self, login: &Login, slot: CapSlot) -> Result<(), Error> {
        let Some(cap) = self.0.cap else { return Ok(()) };
        let mut waits = WAITS_MS.into_iter().map(Duration::from_millis);
        let (ids, has_lost) = loop {
            let logins = self.logins(&login.principal).await?;
            let ids = cap.surplus(&logins, login.id, slot);
            let has_lost = cap.refuses(slot) && ids.contains(&login.id);
            // Delivered logins can only withdraw themselves, and must not all do so.
            let is_early =
                logins.iter().take(cap.max).any(|it| it.id().0 == login.id && it.is_delivered);
            match waits.next().filter(|_| has_lost && is_early) {
                Some(wait) => tokio::time::sleep(wait).await,
                None => break (ids, has_lost),
            }
        };
        if ids.is_empty() {
            return Ok(());
        }
        self.revoke_where(&login.principal, move |_, other| ids.contains(&other.id)).await?;
        if has_lost {
            let message = "the session has ended (revoked): a login that raced with this one took \
                           the last place under max_logins";
            return Err(Error::new(ErrorKind::Ended, message));
        }
        Ok(())
    }
}
