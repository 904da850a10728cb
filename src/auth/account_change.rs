//! A login that changes its own account, as with a new password.
//!
//! The login is marked first, so that the new stamp does not end it before it has taken that stamp.
//!
//! Invariants:
//! - The mark only keeps a login alive. A token, or a further change, needs the present stamp, since
//!   the new one may be somebody else's doing.
//! - The login takes the new stamp last, when no copy of the old cookies opens it any more.

use std::sync::Arc;

use super::{Subject, account::Lookup, subject::login_needed};
use crate::{
    Error, ErrorKind,
    model::{Fingerprint, Login, Millis, Proof, Renewal},
    session::CallKind,
};

/// How long a login outlives a new stamp while it changes its account, in case its node dies.
const LONGEST_CHANGE: Millis = 60_000;

impl Subject {
    /// Runs `change`, which may give the account another [stamp](super::Account::stamp), as a new password
    /// does. If it succeeds and the stamp is new, this login stays under new cookies, and the
    /// account's other logins and API tokens end.
    ///
    /// The change should take less than a minute.
    ///
    /// # Errors
    /// What `change` returns. `Unauthenticated` unless the subject is authenticated and has the
    /// account's present stamp, and `Renewed` while a parallel change is giving it a new one;
    /// `change` has not run then. `OutcomeUnknown` if it has run, and this login could not be kept.
    pub async fn change_account<T, E: From<Error>>(
        &self,
        change: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let (login, before) = self.require_current_login().await?;
        // Or a parallel request of this browser could end the login between the change and its stamp.
        let until = self.session.sessions().engine().now().saturating_add(LONGEST_CHANGE);
        // A parallel change may have set a newer stamp or mark. Neither step undoes those.
        let mark = move |held: &mut Login| {
            (held.stamp, held.is_changing_until) = (held.stamp.or(before), until);
        };
        let unmark = move |held: &mut Login| {
            if held.is_changing_until == until {
                held.is_changing_until = 0;
            }
        };
        self.update_login(&login, mark).await?;
        let answer = change.await;
        let mut outcome = Ok(());
        if answer.is_ok() {
            outcome = self.follow_change(&login, before).await;
        }
        if (answer.is_err() || outcome.is_err())
            && let Err(error) = self.update_login(&login, unmark).await
        {
            tracing::debug!(login = %login.id, %error, "a login stays marked as changing");
        }
        outcome.map_err(|error| error.after_change("the change of the account"))?;
        answer
    }

    /// The authenticated login and its accounts' stamp, checked with the realm now. A client can hold
    /// a request open, so what that was told at its start may be long out of date.
    pub(super) async fn require_current_login(
        &self,
    ) -> Result<(Arc<Login>, Option<Fingerprint>), Error> {
        let login = self.require_authenticated().await?.login;
        let accounts = self.accounts_of(&login, Lookup::Fresh).await?;
        let accounts = accounts.ok_or_else(login_needed)?;
        if login.stamp.zip(accounts.stamp).is_none_or(|(own, present)| own == present) {
            return Ok((login, accounts.stamp));
        }
        // Whether the new stamp is this login's own doing shows only when its change is over.
        Err(match self.auth.has_stamp_of(&login, accounts) {
            true => Error::new(ErrorKind::Renewed, "another request is changing the account"),
            false => login_needed(),
        })
    }

    async fn follow_change(&self, login: &Login, before: Option<Fingerprint>) -> Result<(), Error> {
        login.identities().for_each(|principal| self.auth.invalidate_grants(principal));
        let after = self.accounts_of(login, Lookup::Fresh).await?.map_or(before, |it| it.stamp);
        if after == before {
            return self.restamp(login, after).await;
        }
        if login.proof == Proof::Token {
            // It has no cookie to close first, and a delay could undo a parallel change's stamp.
            self.restamp(login, after).await?;
            return self.revoke_all_but(login).await.map(drop);
        }
        // At once, since a login without a stamp would take the new one for its own.
        self.revoke_all_but(login).await?;
        if self.session.request_state().can_renew().is_ok() {
            // If the response is lost, logging in with the new password finds the session again.
            let renewal =
                Renewal::Login(Some(Login { stamp: after, ..login.clone() }.fingerprint()));
            self.login_session().call(CallKind::Renew(renewal), |_| Ok(())).await?;
        }
        self.restamp(login, after).await
    }
}
