//! Revoking logins: one, those of a principal, or everybody's.

use std::{collections::BTreeSet, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, stream};
use uuid::Uuid;

use super::{Auth, LoginId, Principal, Subject, logins::is_of};
use crate::{
    EndReason, Error,
    model::{Login, SessionData},
    session::CONCURRENT_CALLS,
};

/// How many parents are listed at a time.
const PAGE: usize = 1024;

impl Auth {
    /// Revokes one login: its session ends, and it is no longer remembered. Returns whether
    /// `principal` had such a login. An id that a user sends can therefore not end somebody else's
    /// login.
    ///
    /// # Errors
    /// If the store fails, and after shutdown has begun. It is safe to repeat.
    pub async fn revoke(&self, principal: &Principal, login: LoginId) -> Result<bool, Error> {
        Ok(!self.revoke_where(principal, move |_, other| other.id == login.0).await?.is_empty())
    }

    /// Revokes every login of the principal, and returns how many there were.
    ///
    /// # Errors
    /// If the store fails, and after shutdown has begun. It is safe to repeat.
    pub async fn revoke_all(&self, principal: &Principal) -> Result<usize, Error> {
        Ok(self.revoke_where(principal, |_, _| true).await?.len())
    }

    /// Revokes the logins of everybody in this `Auth`'s realms, and returns how many there were.
    /// That includes remembered logins, API tokens and logins that wait for a second factor.
    ///
    /// It goes through every parent in the store, so it takes time. A login that is made
    /// meanwhile may stay.
    ///
    /// # Errors
    /// If the store fails, and after shutdown has begun. It is safe to repeat.
    pub async fn revoke_everybody(&self) -> Result<usize, Error> {
        let (engine, mut after, mut revoked) = (self.0.sessions.engine(), None, BTreeSet::new());
        loop {
            let parents = engine.list(after, PAGE).await?;
            after = parents.last().copied().filter(|_| parents.len() == PAGE);
            let endings = stream::iter(parents).map(|parent| self.revoke_everybody_in(parent));
            revoked.extend(endings.buffer_unordered(CONCURRENT_CALLS).try_concat().await?);
            if after.is_none() {
                return Ok(revoked.len());
            }
        }
    }

    async fn revoke_everybody_in(&self, parent: Uuid) -> Result<Vec<Uuid>, Error> {
        let (auth, sessions) = (self.clone(), &self.0.sessions);
        let is_ours = move |principal: &Principal| auth.0.realms.has(principal.realm());
        let is_our_login = is_ours.clone();
        let holds_login = move |data: &SessionData| {
            let first_factor = data.transient.iter().filter_map(|it| it.first_factor.as_ref());
            let principals = data.login.iter().map(|login| &login.principal);
            principals.chain(first_factor.map(|first| &first.principal)).any(&is_ours)
        };
        // A look first, which does not keep the parent in memory.
        let test = holds_login.clone();
        let has_any =
            sessions.engine().peek(parent, move |it, _| it.sessions().any(|(_, data)| test(data)));
        if !has_any.await? {
            return Ok(Vec::new());
        }
        let ended = sessions.end_where(parent, EndReason::Revoked, holds_login).await?.into_iter();
        Ok(ended
            .filter(|it| !it.is_link() && is_our_login(&it.principal))
            .map(|it| it.id)
            .collect())
    }

    /// `is_chosen` gets each of the principal's logins with the parent that holds it.
    pub(super) async fn revoke_where(
        &self,
        principal: &Principal,
        is_chosen: impl Fn(Uuid, &Login) -> bool + Clone + Send + Sync + 'static,
    ) -> Result<BTreeSet<Uuid>, Error> {
        let sessions = &self.0.sessions;
        let parents = sessions.engine().find_by_login(principal.name()).await?;
        let principal = Arc::new(principal.clone());
        let endings = stream::iter(parents).map(|parent| {
            let (principal, is_chosen) = (principal.clone(), is_chosen.clone());
            let is_target =
                move |login: &Login| is_of(login, &principal) && is_chosen(parent, login);
            async move {
                let test = is_target.clone();
                let holds_target =
                    move |data: &SessionData| data.login.as_deref().is_some_and(&test);
                let ended = sessions.end_where(parent, EndReason::Revoked, holds_target).await?;
                let revoked =
                    ended.into_iter().filter(|login| is_target(login) && !login.is_link());
                Ok(revoked.map(|login| login.id).collect::<Vec<_>>())
            }
        });
        // One parent's failure must not spare the others.
        let outcomes: Vec<Result<_, Error>> =
            endings.buffer_unordered(CONCURRENT_CALLS).collect().await;
        Ok(outcomes.into_iter().collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
    }
}

impl Subject {
    /// Revokes every login of the real principal but this one, and returns how many there were.
    ///
    /// If this login is remembered, its remember-me cookie is replaced, so that a stolen copy stops
    /// working too. Where there is no response to carry a cookie, it is no longer remembered. The
    /// same holds if a second request comes with the old cookie, since that may be the thief's.
    ///
    /// # Errors
    /// `Unauthenticated` unless the subject is authenticated.
    pub async fn revoke_others(&self) -> Result<usize, Error> {
        self.revoke_all_but(&self.require_authenticated().await?.login).await
    }

    /// Revokes the principal's other logins, and the other places of `login` itself.
    pub(super) async fn revoke_all_but(&self, login: &Login) -> Result<usize, Error> {
        let (own, session) = (login.id, self.login_session());
        let own_parent = session.read(|session| Ok(session.parent().id)).await?;
        let kept = [Some(own_parent), session.replace_remember_me_token(own).await?];
        let is_other =
            move |parent, login: &Login| login.id != own || !kept.contains(&Some(parent));
        let mut revoked = BTreeSet::new();
        for principal in login.identities() {
            revoked.append(&mut self.auth.revoke_where(principal, is_other).await?);
        }
        revoked.remove(&own);
        Ok(revoked.len())
    }
}
