//! The way from a session to its remembered login, which ends with it.
//!
//! A browser's remembered logins are the children of a second parent, keyed like its sessions.

use std::sync::Arc;

use super::{Session, revoke};
use crate::{
    EndReason, Error, ErrorKind,
    model::{Key, Login},
};

impl Session {
    /// Where this session's login is or would be remembered.
    pub(crate) fn remembered(&self) -> Self {
        let key = self.handle.key.clone().unwrap_or_else(Key::of_remembered_parent);
        Self::new(self.request_state().add_remember_me(Vec::new()).clone(), Some(key))
    }

    /// Ties this session, now or at its birth, to the remembered `login` that the request uses.
    pub(crate) fn tie_to(&self, login: &Login) {
        let mark = Login { is_link: true, ..login.clone() };
        self.request_state().note_recalled(self.handle.key.clone(), mark);
    }

    /// The request no longer uses a remembered login here.
    pub(crate) fn untie(&self) {
        self.request_state().drop_recalled(|key| key == self.handle.key.as_ref());
    }

    /// Ends the session, and its logins wherever else they are held or remembered.
    pub(super) async fn end_and_forget(&self, reason: EndReason) -> Result<(), Error> {
        // By the token first: that removes the cookie, and works when the session is long gone.
        let mut by_token = Ok(Vec::new());
        if self.request_state().remember_me().is_some() {
            let (own, copy) = (self.handle.key.as_ref(), self.remembered());
            self.request_state().drop_recalled(|key| own.is_none() || key == own);
            let copy = if own.is_some() { copy } else { copy.parent() };
            by_token = copy.end_with_logins(reason).await;
        }
        let held = self.end_with_logins(reason).await;
        // Also if one of the two failed: what has ended cannot lead a second try to the rest.
        let ended: Vec<_> = held.iter().chain(&by_token).flatten().cloned().collect();
        self.request_state().sessions.end_logins(&ended, reason, None).await?;
        let led_to_copy = held?.iter().any(|login| login.remembered_in.is_some());
        match by_token {
            Err(error) if error.kind() == ErrorKind::Renewed && led_to_copy => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    async fn end_with_logins(&self, reason: EndReason) -> Result<Vec<Arc<Login>>, Error> {
        let ending = self.end(move |session| {
            let serial = session.data().map(|data| data.serial);
            let ended = revoke::logins(session.parent(), |data| Some(data.serial) == serial);
            session.end(reason);
            ended
        });
        ending.await
    }
}
