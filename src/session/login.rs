//! The way from a session to its remembered login, which ends with it.
//!
//! A browser's remembered logins are the children of a second parent, keyed like its sessions.

use std::sync::Arc;

use uuid::Uuid;

use super::{Session, Ticket};
use crate::{
    EndReason, Error, ErrorKind, SessionId, Sessions,
    model::{Key, Login, Visit},
};

impl Session {
    /// Where this session's login is remembered, if the request has a remember-me token.
    pub(crate) fn remembered(&self) -> Option<Self> {
        self.ticket().companion().map(|companion| self.counterpart(companion))
    }

    /// The same, for a request that is to get such a token.
    pub(crate) fn to_be_remembered(&self) -> Self {
        self.counterpart(self.ticket().add_companion(Vec::new()))
    }

    fn counterpart(&self, companion: &Arc<Ticket>) -> Self {
        let key = self.handle.key.clone().unwrap_or_else(Key::of_remembered_parent);
        Self::new(companion.clone(), Some(key))
    }

    /// Ends the session, and the remembered logins that would otherwise take its place.
    pub(crate) async fn end_and_forget(&self, reason: EndReason) -> Result<(), Error> {
        let is_parent = self.handle.key.is_none();
        // By the token first: that removes the cookie, and works when the session is long gone.
        let by_token = match self.remembered() {
            Some(copy) => {
                let copy = if is_parent { copy.parent() } else { copy };
                copy.end(move |visit| visit.end(reason)).await
            }
            None => Ok(()),
        };
        let ending = self.end(move |visit| {
            let copies = remembered_copies(visit, is_parent);
            visit.end(reason);
            copies
        });
        let copies = ending.await?;
        for &(parent, id) in &copies {
            self.ticket().sessions.end_logins(parent, reason, move |login| login.id == id).await?;
        }
        match by_token {
            Err(error) if error.kind() == ErrorKind::Renewed && !copies.is_empty() => Ok(()),
            outcome => outcome,
        }
    }
}

/// For each remembered login of the session, or of the whole family: its copy's parent, and its id.
fn remembered_copies(visit: &Visit<'_, '_>, of_family: bool) -> Vec<(Uuid, Uuid)> {
    let copy_of = |login: &Arc<Login>| Some((login.remembered_in?, login.id));
    if of_family {
        visit.parent().nodes().filter_map(|(_, node)| copy_of(node.login.as_ref()?)).collect()
    } else {
        visit.login().and_then(copy_of).into_iter().collect()
    }
}

impl Sessions {
    /// Ends the sessions in `parent` whose login `is_chosen`. Returns the ids of the logins that
    /// let somebody in.
    pub(crate) async fn end_logins(
        &self,
        parent: Uuid,
        reason: EndReason,
        is_chosen: impl Fn(&Login) -> bool + Send + 'static,
    ) -> Result<Vec<Uuid>, Error> {
        let family = Session::by_id(self.clone(), &SessionId::of_parent(parent)).passive();
        let ending = family.end(move |visit| {
            let logins = visit.parent().nodes().filter_map(|(_, node)| node.login.as_deref());
            let ended = logins.filter(|login| is_chosen(login) && !login.is_recalled);
            let ended = ended.map(|login| login.id).collect();
            visit.end_where(reason, |node| node.login.as_deref().is_some_and(&is_chosen));
            ended
        });
        ending.await
    }
}
