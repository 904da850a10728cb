//! Ending sessions from outside, together with their logins wherever else those are.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use futures_util::{StreamExt, TryStreamExt, stream};
use uuid::Uuid;

use super::{CallKind, Session, Sessions};
use crate::{
    EndReason, Error, SessionId,
    model::{Login, Parent, Serial, SessionData, SessionMut},
};

/// How many parents are asked together.
pub(crate) const CONCURRENT_CALLS: usize = 32;

impl Sessions {
    /// Revokes a parent with its children, or one child. It is no error if there is none.
    pub(crate) async fn revoke(&self, parent: Uuid, serial: Serial) -> Result<(), Error> {
        let is_chosen = move |data: &SessionData| data.serial == serial;
        // The other places first: after a failure, the session is still there to lead to them.
        let known = self
            .engine()
            .peek(parent, move |parent, _| logins_ending_with(parent, is_chosen))
            .await?;
        self.end_logins(&known, EndReason::Revoked, Some(parent)).await?;
        let mut newer = self.end_where(parent, EndReason::Revoked, is_chosen).await?;
        newer.retain(|login| !known.contains(login));
        self.end_logins(&newer, EndReason::Revoked, None).await
    }

    /// Ends whatever holds one of these logins outside the parent `spared`. Only a remembered login
    /// is in several places.
    pub(crate) async fn end_logins(
        &self,
        logins: &[Arc<Login>],
        reason: EndReason,
        spared: Option<Uuid>,
    ) -> Result<(), Error> {
        let mut by_name = BTreeMap::<&str, BTreeSet<Uuid>>::new();
        for login in logins.iter().filter(|login| login.remembered_in().is_some()) {
            by_name.entry(login.principal.name()).or_default().insert(login.id);
        }
        // One failure must not spare the others.
        let mut outcome = Ok(());
        for (name, ids) in by_name {
            // The remember-me parents are known, so they end even if the index fails.
            let own = logins.iter().filter(|login| ids.contains(&login.id));
            let mut parents: BTreeSet<_> = own.filter_map(|login| login.remembered_in()).collect();
            let found = self.engine().find_by_login(name).await;
            outcome = outcome.and(found.map(|found| parents.extend(found)));
            let ids = Arc::new(ids);
            parents.retain(|parent| Some(*parent) != spared);
            let mut endings = Vec::new();
            for parent in parents {
                let ids = ids.clone();
                let holds_one = move |data: &SessionData| {
                    data.login.as_ref().is_some_and(|it| ids.contains(&it.id))
                };
                endings.push(self.end_where(parent, reason, holds_one));
            }
            let mut endings = stream::iter(endings).buffer_unordered(CONCURRENT_CALLS);
            while let Some(ended) = endings.next().await {
                outcome = outcome.and(ended.map(drop));
            }
        }
        outcome
    }

    /// Changes the logins of principals with this `name`, wherever they are.
    pub(crate) async fn update_logins(
        &self,
        name: &str,
        update: impl Fn(&Login) -> Option<Login> + Copy + Send + 'static,
    ) -> Result<(), Error> {
        let mut updates = Vec::new();
        for parent in self.engine().find_by_login(name).await? {
            let handle = Session::by_id(self.clone(), &SessionId::of_parent(parent)).passive();
            updates.push(async move {
                let work = move |session: &mut SessionMut<'_, '_>| {
                    session.update_logins(update);
                    Ok(())
                };
                handle.call_or(CallKind::WriteIfPresent, work, |_| Ok(())).await
            });
        }
        stream::iter(updates).buffer_unordered(CONCURRENT_CALLS).try_collect().await
    }

    /// Ends the sessions of one parent that `is_chosen`, and returns the logins that went with them.
    pub(crate) async fn end_where(
        &self,
        parent: Uuid,
        reason: EndReason,
        is_chosen: impl Fn(&SessionData) -> bool + Send + 'static,
    ) -> Result<Vec<Arc<Login>>, Error> {
        let handle = Session::by_id(self.clone(), &SessionId::of_parent(parent)).passive();
        let ending = handle.end(move |session| {
            let ended = logins_ending_with(session.parent(), &is_chosen);
            session.end_where(reason, &is_chosen);
            ended
        });
        ending.await
    }
}

/// The logins that end with the sessions that `is_chosen`.
pub(super) fn logins_ending_with(
    parent: &Parent,
    is_chosen: impl Fn(&SessionData) -> bool,
) -> Vec<Arc<Login>> {
    let takes_all = is_chosen(&parent.root);
    let chosen =
        parent.sessions().map(|(_, data)| data).filter(|data| takes_all || is_chosen(data));
    chosen.filter_map(|data| data.login.clone()).collect()
}
