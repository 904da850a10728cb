//! The way from a session to its remembered login, which ends with it.
//!
//! A browser's remembered logins are the children of a second parent, keyed like its sessions.

use super::{Session, revoke};
use crate::{EndReason, Error, ErrorKind, model::Key};

impl Session {
    /// Where this session's login is or would be remembered.
    pub(crate) fn remembered(&self) -> Self {
        let key = self.handle.key.clone().unwrap_or_else(Key::of_remembered_parent);
        Self::new(self.ticket().add_companion(Vec::new()).clone(), Some(key))
    }

    /// Ends the session, and the remembered logins that would otherwise take its place.
    pub(super) async fn end_and_forget(&self, reason: EndReason) -> Result<(), Error> {
        // By the token first: that removes the cookie, and works when the session is long gone.
        let mut by_token = Ok(());
        if self.ticket().companion().is_some() {
            let copy = self.remembered();
            let copy = if self.handle.key.is_some() { copy } else { copy.parent() };
            by_token = copy.end(move |visit| visit.end(reason)).await;
        }
        let ending = self.end(move |visit| {
            let serial = visit.node().map(|node| node.serial);
            let ended = revoke::logins(visit.parent(), |node| Some(node.serial) == serial);
            visit.end(reason);
            ended
        });
        let ended = ending.await?;
        self.ticket().sessions.forget(&ended, reason).await?;
        let led_to_copy = ended.iter().any(|login| login.remembered_in.is_some());
        match by_token {
            Err(error) if error.kind() == ErrorKind::Renewed && led_to_copy => Ok(()),
            outcome => outcome,
        }
    }
}
