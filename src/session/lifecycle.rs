//! A session's beginning, timeout, token and end.

use std::{num::NonZeroU64, sync::Arc, time::Duration};

use super::{CallKind, Session, call::CallError};
use crate::{
    EndReason, Error, ErrorKind, Info,
    model::{AccessDenied, Fingerprint, Renewal, SessionMut, Transient, millis},
};

/// See [`Session::undelivered_login`].
pub(crate) struct UndeliveredLogin {
    pub(crate) session: Session,
    pub(crate) proved: Fingerprint,
    pub(crate) transient: Option<Arc<Transient>>,
}

impl Session {
    /// Creates the session and its parent, unless they exist, and returns the session's metadata.
    ///
    /// Call it before a socket or a streamed body starts, and on a page whose parallel requests
    /// might otherwise each start a parent.
    pub async fn create(&self) -> Result<Info, Error> {
        let info = self.call(CallKind::Write, |session| {
            session.create()?;
            session.info().ok_or_else(|| AccessDenied::Unknown.into())
        });
        Ok(self.mark_new(info.await?))
    }

    /// Gives this session an idle timeout of its own; `None` is no limit. It creates the session if
    /// needed. A child never outlives its parent, whatever its timeout.
    ///
    /// # Errors
    /// `InvalidInput` for a timeout of zero.
    pub async fn set_idle_timeout(
        &self,
        timeout: impl Into<Option<Duration>>,
    ) -> Result<(), Error> {
        let timeout = NonZeroU64::new(millis(timeout)).ok_or_else(|| {
            Error::new(
                ErrorKind::InvalidInput,
                "an idle timeout of zero is not allowed; use `invalidate`",
            )
        })?;
        self.call(CallKind::Write, move |session| session.set_idle_timeout(timeout)).await
    }

    /// Replaces the browser's token, which you should do when privileges change. It creates the
    /// session if needed. For a login, use [`renew_for_login`](Self::renew_for_login): with
    /// `renew`, a response that is lost costs the browser all its sessions.
    ///
    /// Ids, attributes and the lifetime stay. The old token opens nothing from now on. A handle
    /// from before keeps its access only if it has already used a child other than this session,
    /// and this session is not the parent. So a socket at the shop survives a renewal at the admin
    /// area, but not one at the shop.
    ///
    /// # Errors
    /// `NoResponse` if there is no response to carry the new token.
    pub async fn renew(&self) -> Result<(), Error> {
        self.call(CallKind::Renew(Renewal::Immediate), |_| Ok(())).await
    }

    /// Replaces the token as a login does, for an app that keeps its own login in attributes. Call
    /// it once the credentials of `account` are checked, and before you store the login.
    ///
    /// Like [`renew`](Self::renew), it closes this session to the old token at once. Unlike it, it
    /// survives a double click or a lost response: until the new token is first used, the old one
    /// still opens the other sessions, and can log in here again as the same `account`. The
    /// session's lifetime counts from now.
    ///
    /// Give each step of a login its own `account` text, such as `"password:ann"` and then
    /// `"code:ann"`. Whoever can repeat a step gets what that step gave.
    ///
    /// # Errors
    /// `NoResponse` if there is no response to carry the new token, and `Renewed` if another
    /// request has just replaced the old one.
    #[doc(alias = "regenerate")]
    #[doc(alias = "cycle_id")]
    pub async fn renew_for_login(&self, account: &str) -> Result<(), Error> {
        let renewal = Renewal::Login(Some(Fingerprint::of(["account", account])));
        self.call(CallKind::Renew(renewal), |session| session.start_lifetime(session.now())).await
    }

    /// The last login in the parent that the request names, if its token was never presented.
    ///
    /// This checks no token, so it only tells whether a repeat is worth trying. A repeat that is
    /// tried in vain would leave the request unable to make another login.
    pub(crate) async fn undelivered_login(&self) -> Result<Option<UndeliveredLogin>, Error> {
        let Some(id) = self.request_state().lock().planner.token.parent() else { return Ok(None) };
        let look = self.sessions().engine().peek(id, |parent, _| {
            let pending = parent.pending_token()?;
            let (key, data) = parent.sessions().find(|(_, data)| data.serial == pending.serial)?;
            Some((key.cloned(), pending.fingerprint?, data.transient.clone()))
        });
        Ok(look.await?.map(|(key, proved, transient)| UndeliveredLogin {
            session: self.relative(key),
            proved,
            transient,
        }))
    }

    /// Ends the session for good. A parent's children end first, and the response removes the
    /// cookie. It is not an error if the session has ended or never existed.
    ///
    /// The logins of the sessions that end are no longer remembered. That takes several steps,
    /// which go on if the future is dropped.
    ///
    /// # Errors
    /// `OutcomeUnknown` if a later step fails after something has ended. It is safe to repeat.
    pub async fn invalidate(&self) -> Result<(), Error> {
        let session = self.clone();
        let ending = async move { session.end_and_forget(EndReason::Invalidated).await };
        self.sessions().run_to_end(ending).await
    }

    /// Runs `end`, unless the session has ended already.
    pub(crate) async fn end<T: Default + Send + 'static>(
        &self,
        mut end: impl FnMut(&mut SessionMut<'_, '_>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let if_denied = |denied| match denied {
            AccessDenied::Ended(_) => Ok(T::default()),
            denied => Err(denied.into()),
        };
        let work =
            move |session: &mut SessionMut<'_, '_>| session.prepare_to_end().map(|()| end(session));
        self.call_or(CallKind::End, work, if_denied).await
    }

    /// Waits until the session ends, on any node, and gives the reason. Waiting does not reset
    /// the idle timeout.
    ///
    /// actix keeps a handler waiting after its client has gone, unless the server is built with
    /// `h1_allow_half_closed(false)`; do that, or add a timeout, for a long poll. A stopping server
    /// also waits for it, up to the server's `shutdown_timeout`, unless it uses
    /// [`Sessions::shutdown_signal`](crate::Sessions::shutdown_signal).
    ///
    /// It also resolves, with [`EndReason::Revoked`], when this handle loses access through a
    /// renewal.
    ///
    /// # Errors
    /// `NotFound` if the session does not exist yet; `ShuttingDown` if the process stops first.
    pub async fn ended(&self) -> Result<EndReason, Error> {
        let passive = self.passive();
        let watch = async {
            if self.pinned().is_none()
                && !passive.try_call(CallKind::Read, |session| Ok(session.data().is_some())).await?
            {
                return Ok(());
            }
            passive
                .try_call(CallKind::Watch, |session| {
                    session.mark_watched();
                    Ok(())
                })
                .await
        };
        let outcome = tokio::select! {
            biased;
            outcome = watch => outcome,
            () = self.sessions().engine().waits_are_interrupted() => return Err(Error::shutting_down()),
        };
        match outcome {
            Err(CallError::Denied(AccessDenied::Ended(reason))) => Ok(reason),
            Err(CallError::Denied(AccessDenied::Superseded)) => Ok(EndReason::Revoked),
            Err(CallError::Failed(error)) => Err(error),
            Ok(()) | Err(CallError::Denied(_)) => Err(AccessDenied::Unknown.into()),
        }
    }
}
