//! The cap on one principal's logins.
//!
//! Logins of one principal live in different parents, perhaps on different nodes, so no one step
//! can count and add. Each login looks before it is stored and again afterwards. Of any that race,
//! the last to be stored then sees them all.

use std::time::Duration;

use uuid::Uuid;

use super::{Auth, Principal};
use crate::{Error, ErrorKind, model::Login};

/// How long, in turn, the first of several racing logins waits for the later ones to withdraw.
const RETRY_DELAYS_MS: [u64; 7] = [5, 15, 40, 100, 200, 400, 800];

/// What happens to a login of a principal that has all the logins that it may have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenCapped {
    /// It fails with 429.
    Refuse,
    /// It succeeds, and the oldest is revoked.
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
            let others = self.login_ids(principal).await?;
            if cap.refuses(slot) && others.len() >= cap.max {
                return Err(cap.refusal());
            }
            rank = rank.max(others.last().map_or(0, |id| id.as_u64_pair().0.saturating_add(1)));
        }
        Ok(Uuid::from_u64_pair(rank, Uuid::new_v4().as_u64_pair().1))
    }

    /// The look after a login. On an error the caller must take the login back.
    pub(super) async fn enforce_cap(&self, login: &Login, slot: CapSlot) -> Result<(), Error> {
        let Some(cap) = self.0.cap else { return Ok(()) };
        let mut delays = RETRY_DELAYS_MS.into_iter().map(Duration::from_millis);
        loop {
            let mut ids = self.login_ids(&login.principal).await?;
            if ids.len() <= cap.max {
                return Ok(());
            }
            if cap.when_capped == WhenCapped::EndOldest {
                ids.truncate(ids.len() - cap.max);
                let is_too_old = move |id| ids.contains(&id);
                return self.revoke_where(&login.principal, is_too_old).await.map(drop);
            }
            if !cap.refuses(slot) {
                return Ok(());
            }
            // A later login that never withdraws was stored first, and has been acknowledged.
            match delays.next().filter(|_| ids[..cap.max].contains(&login.id)) {
                Some(pause) => tokio::time::sleep(pause).await,
                None => return Err(cap.refusal()),
            }
        }
    }

    /// Oldest first.
    async fn login_ids(&self, principal: &Principal) -> Result<Vec<Uuid>, Error> {
        Ok(self.logins(principal).await?.iter().map(|login| login.id().0).collect())
    }
}
