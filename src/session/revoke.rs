//! Ending sessions from outside, together with the remembered copies of their logins.

use uuid::Uuid;

use super::{Failure, Intent, Session};
use crate::{
    EndReason, Error, SessionId, Sessions,
    model::{Node, Parent, Visit},
};

/// A login's id, and the parent that holds its remembered copy.
type Remembered = (Uuid, Uuid);

impl Sessions {
    /// Revokes the sessions of one family that `is_chosen`; with the parent go all. It is no error
    /// if there are none.
    pub(crate) async fn revoke_where(
        &self,
        parent: Uuid,
        is_chosen: impl Fn(&Node) -> bool + Copy + Send + 'static,
    ) -> Result<(), Error> {
        // The copies first: after a failure, the session is still there to lead to them.
        let known = self.engine().peek(parent, move |parent, _| copies(parent, is_chosen)).await?;
        self.forget(&known).await?;
        let mut newer = self.end_where(parent, is_chosen).await?;
        newer.retain(|copy| !known.contains(copy));
        self.forget(&newer).await
    }

    async fn forget(&self, copies: &[Remembered]) -> Result<(), Error> {
        for &(id, holder) in copies {
            let is_copy =
                move |node: &Node| node.login.as_ref().is_some_and(|login| login.id == id);
            self.end_where(holder, is_copy).await?;
        }
        Ok(())
    }

    /// Returns the copies of the logins that it ended.
    async fn end_where(
        &self,
        parent: Uuid,
        is_chosen: impl Fn(&Node) -> bool + Copy + Send + 'static,
    ) -> Result<Vec<Remembered>, Error> {
        let end = move |visit: &mut Visit<'_, '_>| {
            let copies = copies(visit.parent(), is_chosen);
            visit.end_where(EndReason::Revoked, is_chosen);
            Ok(copies)
        };
        let family = Session::by_id(self.clone(), &SessionId::of_parent(parent)).passive();
        match family.try_call(Intent::End, end).await {
            Ok(copies) => Ok(copies),
            Err(Failure::Refused(_)) => Ok(Vec::new()),
            Err(Failure::Error(error)) => Err(error),
        }
    }
}

fn copies(parent: &Parent, is_chosen: impl Fn(&Node) -> bool) -> Vec<Remembered> {
    let takes_all = is_chosen(&parent.root);
    let chosen = parent.nodes().map(|(_, node)| node).filter(|node| takes_all || is_chosen(node));
    let logins = chosen.filter_map(|node| node.login.as_deref());
    logins.filter_map(|login| Some((login.id, login.remembered_in?))).collect()
}
