//! Ending sessions from outside, together with the remembered copies of their logins.

use uuid::Uuid;

use super::Session;
use crate::{
    EndReason, Error, SessionId, Sessions,
    model::{PARENT, Parent, Serial},
};

/// The parent that holds a login's remembered copy, and the login's id.
type Remembered = (Uuid, Uuid);

impl Sessions {
    /// Revokes one session of a family; with the parent go all. It is no error if there is none.
    pub(crate) async fn revoke(&self, parent: Uuid, serial: Serial) -> Result<(), Error> {
        // The copies first: after a failure, the session is still there to lead to them.
        let known = self.engine().peek(parent, move |parent, _| copies(parent, serial)).await?;
        self.forget(&known).await?;

        let family = Session::by_id(self.clone(), &SessionId::of_parent(parent)).passive();
        let ending = family.end(move |visit| {
            let copies = copies(visit.parent(), serial);
            visit.end_where(EndReason::Revoked, |node| node.serial == serial);
            copies
        });
        let mut newer = ending.await?;
        newer.retain(|copy| !known.contains(copy));
        self.forget(&newer).await
    }

    async fn forget(&self, copies: &[Remembered]) -> Result<(), Error> {
        for &(holder, id) in copies {
            self.end_logins(holder, EndReason::Revoked, move |login| login.id == id).await?;
        }
        Ok(())
    }
}

fn copies(parent: &Parent, serial: Serial) -> Vec<Remembered> {
    let ending = parent.nodes().filter(|(_, node)| serial == PARENT || node.serial == serial);
    let logins = ending.filter_map(|(_, node)| node.login.as_deref());
    logins.filter_map(|login| Some((login.remembered_in?, login.id))).collect()
}
