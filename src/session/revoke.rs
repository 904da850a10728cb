//! Ending sessions from outside, together with the remembered copies of their logins.

use std::sync::Arc;

use uuid::Uuid;

use super::Session;
use crate::{
    EndReason, Error, SessionId, Sessions,
    model::{Login, Node, Parent, Serial},
};

impl Sessions {
    /// Revokes one session of a family; with the parent go all. It is no error if there is none.
    pub(crate) async fn revoke(&self, parent: Uuid, serial: Serial) -> Result<(), Error> {
        let is_chosen = move |node: &Node| node.serial == serial;
        // The copies first: after a failure, the session is still there to lead to them.
        let known = self.engine().peek(parent, move |parent, _| logins(parent, is_chosen)).await?;
        self.forget(&known, EndReason::Revoked).await?;
        let mut newer = self.end_where(parent, EndReason::Revoked, is_chosen).await?;
        newer.retain(|login| !known.contains(login));
        self.forget(&newer, EndReason::Revoked).await
    }

    /// Ends the remembered copies of those logins that have one.
    pub(super) async fn forget(
        &self,
        logins: &[Arc<Login>],
        reason: EndReason,
    ) -> Result<(), Error> {
        for login in logins {
            let (id, Some(holder)) = (login.id, login.remembered_in) else { continue };
            let is_copy = move |node: &Node| node.login.as_ref().is_some_and(|copy| copy.id == id);
            self.end_where(holder, reason, is_copy).await?;
        }
        Ok(())
    }

    /// Ends the sessions of one family that `is_chosen`, and returns the logins that went with them.
    pub(crate) async fn end_where(
        &self,
        parent: Uuid,
        reason: EndReason,
        is_chosen: impl Fn(&Node) -> bool + Send + 'static,
    ) -> Result<Vec<Arc<Login>>, Error> {
        let family = Session::by_id(self.clone(), &SessionId::of_parent(parent)).passive();
        let ending = family.end(move |visit| {
            let ended = logins(visit.parent(), &is_chosen);
            visit.end_where(reason, &is_chosen);
            ended
        });
        ending.await
    }
}

/// The logins that end with the sessions that `is_chosen`.
pub(super) fn logins(parent: &Parent, is_chosen: impl Fn(&Node) -> bool) -> Vec<Arc<Login>> {
    let takes_all = is_chosen(&parent.root);
    let chosen = parent.nodes().map(|(_, node)| node).filter(|node| takes_all || is_chosen(node));
    chosen.filter_map(|node| node.login.clone()).collect()
}
