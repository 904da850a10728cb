//! Flash messages. They are no attributes, so no child or fork gets a copy to show again.

use super::{CallKind, Session, call::CallError};
use crate::{
    EndReason, Error, Flash, FlashLevel,
    model::{AccessDenied, SessionMut},
};

impl Session {
    /// Leaves a message for the next page of this session. Messages from parallel requests are all
    /// kept.
    ///
    /// It also works in a request that has logged out, or has revoked its own login. The message
    /// then goes into a fresh session, or is dropped if the request came with a bearer token.
    ///
    /// ```
    /// # use actix_subsession::{FlashLevel, Sessions};
    /// # #[tokio::main] async fn main() -> Result<(), actix_subsession::Error> {
    /// # let sessions = Sessions::builder().start().await?;
    /// # let session = sessions.create().await?;
    /// session.flash(FlashLevel::Success, "Your order is placed.").await?;
    ///
    /// // On the next page:
    /// let flashes = session.take_flashes().await?;
    /// assert_eq!(flashes[0].text(), "Your order is placed.");
    /// assert!(session.take_flashes().await?.is_empty());
    /// # Ok(()) }
    /// ```
    pub async fn flash(&self, level: FlashLevel, text: impl Into<String>) -> Result<(), Error> {
        let flash = Flash { level, text: text.into() };
        let add = move |session: &mut SessionMut<'_, '_>| {
            session.change_transient(|transient| transient.flashes.push(flash.clone()))
        };
        let try_on = async |session: &Self| {
            let add = add.clone();
            let work = move |it: &mut SessionMut<'_, '_>| add(it).map(|()| None);
            session.call_or(CallKind::Write, work, |denied| Ok(Some(denied))).await
        };
        let Some(mut denied) = try_on(self).await? else { return Ok(()) };
        if let Some(fresh) = self.successor_after_revocation(denied).await {
            let Some(again) = try_on(&fresh).await? else { return Ok(()) };
            denied = again;
        }
        // The token was good when the request came, and its client has no next page.
        let has_ended_token = self.request_state().lock().planner.epoch > 1;
        match denied {
            AccessDenied::InvalidBearer if has_ended_token => Ok(()),
            denied => Err(denied.into()),
        }
    }

    /// A handle that may start a session in place of this one, if it was revoked during the request.
    async fn successor_after_revocation(&self, denied: AccessDenied) -> Option<Self> {
        const REVOKED: AccessDenied = AccessDenied::Ended(EndReason::Revoked);
        if !self.request_state().is_open() || !matches!(denied, AccessDenied::Ended(_)) {
            return None;
        }
        match self.parent().passive().try_call(CallKind::Read, |_| Ok(())).await {
            Err(CallError::Denied(REVOKED)) => self.request_state().lock().planner.reset(),
            Ok(()) if denied == REVOKED => {}
            _ => return None,
        }
        self.request_state().lock().links.clear();
        Some(self.relative(self.child_key().cloned()))
    }

    /// Removes the session's messages and returns them, oldest first. Of parallel requests, only one
    /// gets each message. A session that has ended has none.
    pub async fn take_flashes(&self) -> Result<Vec<Flash>, Error> {
        // Most pages have none, and a read is cheaper.
        if self.read_if_live(|session| session.has_flashes()).await? != Some(true) {
            return Ok(Vec::new());
        }
        self.call_or(CallKind::WriteIfPresent, |session| session.take_flashes(), |_| Ok(Vec::new()))
            .await
    }
}
