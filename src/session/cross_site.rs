//! Sessions that a request from another site has started.
//!
//! A browser withholds its cookie from such a request, and a new cookie of the same name would
//! replace it. So that request's token goes into a *cross-site cookie* with another name. Before
//! the first call of a later request, each such token is dealt with:
//!
//! - If the request has no other live token, that parent becomes the browser's own, and the token
//!   moves to the regular cookie.
//! - Otherwise that parent's sessions move into the browser's parent, and it ends.
//!
//! Invariants:
//! - Only a parent that such a request created is moved, whatever token comes under these names.
//! - A session is copied before its source ends, so a failure loses no attribute and no login.
//! - A session that was renewed, as for a login, moves only with a renewal of the browser's token.
//!   If that response is lost, the browser's old token and the cross-site token together repeat it.

use std::iter;

use futures_util::future::BoxFuture;
use tokio::sync::OnceCell;

use super::{
    CallKind, RequestState, Session,
    lifecycle::UndeliveredLogin,
    plan::{TokenState, TokenUpdate},
};
use crate::{
    EndReason, Error, ErrorKind,
    model::{AccessDenied, Fingerprint, Key, ParentKind, Renewal, SessionData, Token},
};

/// Which of the cross-site cookies' names a token came under.
pub(crate) type CookieSlot = u8;

type SessionCopy = (Option<Key>, SessionData);

pub(super) struct CrossSiteTokens {
    presented: Vec<(CookieSlot, Token)>,
    /// The cookies that have been dealt with.
    merged: OnceCell<Vec<CookieSlot>>,
}

impl RequestState {
    pub(crate) fn add_cross_site_tokens(&self, presented: Vec<(CookieSlot, Token)>) {
        if !presented.is_empty() {
            self.cross_site
                .get_or_init(|| Box::new(CrossSiteTokens { presented, merged: OnceCell::new() }));
        }
    }

    /// The cross-site cookies that the response should remove.
    pub(crate) fn spent_cookies(&self) -> &[CookieSlot] {
        self.cross_site.get().and_then(|tokens| tokens.merged.get()).map_or(&[], Vec::as_slice)
    }
}

impl Session {
    /// Does its work once for a request. The future is boxed since the work is made of calls.
    pub(super) fn merge_cross_site<'a>(
        &'a self,
        tokens: &'a CrossSiteTokens,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async {
            let parent = Self::for_merge(self.request_state().clone());
            tokens.merged.get_or_try_init(|| parent.merge_all(&tokens.presented)).await.map(drop)
        })
    }

    async fn merge_all(&self, tokens: &[(CookieSlot, Token)]) -> Result<Vec<CookieSlot>, Error> {
        let (request, mut spent) = (self.request_state(), Vec::new());
        let mut own_id = self.live_parent_id().await?;
        // A login that has moved onto the parent has closed all of it to the old token.
        if own_id.is_none() && self.repeat_merge(tokens.iter().map(|(_, token)| token)).await? {
            own_id = self.live_parent_id().await?;
        }
        // If so, the browser is about to get another token, and sends these cookies again with that.
        let was_renewed = || request.lock().planner.was_renewed;
        for (slot, token) in tokens {
            let outcome = match own_id {
                _ if was_renewed() => break,
                None => self.adopt(token).await.map(|adopted| own_id = adopted),
                Some(id) if id == token.parent => Ok(()),
                Some(_) => self.merge(token).await,
            };
            match outcome {
                Ok(()) => spent.extend(Some(*slot).filter(|_| !was_renewed())),
                Err(error) if is_for_later(&error) => break,
                Err(error) => return Err(error),
            }
        }
        if request.kind == ParentKind::Browser {
            self.confirm_remember_me().await;
        }
        Ok(spent)
    }

    /// Goes on with `token` as the browser's own. Returns its parent's id, if that is alive.
    async fn adopt(&self, token: &Token) -> Result<Option<uuid::Uuid>, Error> {
        self.request_state().lock().planner.token =
            TokenState::presenting(iter::once(token.hashed()));
        let Some(id) = self.live_parent_id().await? else { return Ok(None) };
        self.request_state().can_renew()?;
        let keeping = self.call(CallKind::WriteIfPresent, |parent| {
            parent.set_cross_site(false);
            let logins = parent.visible_sessions().filter_map(|(key, data)| {
                Some((key.cloned(), data.login.clone().filter(|login| !login.is_link())?))
            });
            Ok(logins.collect::<Vec<_>>())
        });
        for (key, login) in keeping.await? {
            self.relative(key).succeed_logins(&login, fingerprint(token), None).await?;
        }
        // Under its present name, a later request from another site could replace it.
        self.request_state().lock().planner.update = TokenUpdate::Set(token.clone());
        Ok(Some(id))
    }

    async fn live_parent_id(&self) -> Result<Option<uuid::Uuid>, Error> {
        let id = self.read_if_live(|it| it.parent().is_live().then(|| it.parent().id)).await?;
        Ok(id.flatten())
    }

    /// Moves the sessions that `token` opens into this parent.
    async fn merge(&self, token: &Token) -> Result<(), Error> {
        let (sessions, kind) = (self.sessions().clone(), self.request_state().kind);
        let presented = iter::once(token.hashed());
        let request = RequestState::presenting(sessions, kind, presented, Default::default());
        let source = Self::new(request, None).passive();
        let copying =
            source.call_or(CallKind::WriteIfPresent, |it| Ok(it.hand_over()), |_| Ok(Vec::new()));
        let copies = copying.await?;
        if copies.is_empty() {
            return self.repeat_merge(iter::once(token)).await.map(drop);
        }
        let mut waiting = copies.as_slice();
        if let Err(error) = self.take_in(token, &mut waiting).await {
            source.give_back(waiting).await;
            return Err(error);
        }
        self.sessions().end_where(token.parent, EndReason::Invalidated, |_| true).await.map(drop)
    }

    /// Takes in the `waiting` sessions. After an error, those that have surely not moved are left.
    async fn take_in(&self, token: &Token, waiting: &mut &[SessionCopy]) -> Result<(), Error> {
        // The parent's renewal closes its children too. A further one could not be repeated.
        let mut has_renewed_parent = false;
        while let [(key, data), rest @ ..] = *waiting {
            let login = data.login.clone().filter(|login| !login.is_link());
            let kind = if !has_renewed_parent && (data.min_generation > 0 || login.is_some()) {
                CallKind::Renew(Renewal::Login(Some(fingerprint(token))))
            } else {
                CallKind::Write
            };
            let (session, data) = (self.relative(key.clone()), data.clone());
            let replaced = match session.call(kind, move |session| session.take_in(&data)).await {
                Ok(replaced) => replaced,
                Err(error)
                    if matches!(error.kind(), ErrorKind::TooLarge | ErrorKind::TooManyChildren) =>
                {
                    tracing::warn!(%error, "what a cross-site request wrote does not fit, and is dropped");
                    *waiting = rest;
                    continue;
                }
                Err(error) => {
                    if error.kind() == ErrorKind::OutcomeUnknown {
                        *waiting = rest;
                    }
                    return Err(error);
                }
            };
            *waiting = rest;
            has_renewed_parent |= key.is_none() && kind.renews();
            if let Some(login) = login {
                session.succeed_logins(&login, fingerprint(token), replaced).await?;
            }
        }
        Ok(())
    }

    /// Returns to this source what `hand_over` took out of it, for a later request to move.
    async fn give_back(&self, copies: &[SessionCopy]) {
        for (key, data) in copies {
            let Some(transient) = data.transient.clone() else { continue };
            let session = self.relative(key.clone());
            let giving = session.call(CallKind::WriteIfPresent, move |session| {
                session.change_transient(|own| own.clone_from(&transient))
            });
            if let Err(error) = giving.await {
                tracing::debug!(%error, "a cross-site request's flashes or first factor are lost");
            }
        }
    }

    /// If one of `tokens` has moved a login here under a token that the browser never presented,
    /// gives it another as good. Returns whether it did.
    async fn repeat_merge(&self, mut tokens: impl Iterator<Item = &Token>) -> Result<bool, Error> {
        let Some(UndeliveredLogin { session, proved, .. }) = self.undelivered_login().await? else {
            return Ok(false);
        };
        if !tokens.any(|token| fingerprint(token) == proved) {
            return Ok(false);
        }
        let repeating = session.call(CallKind::Renew(Renewal::Login(Some(proved))), |session| {
            if !session.is_repeat() {
                return Err(AccessDenied::Unknown.into());
            }
            Ok(session.login().filter(|login| !login.is_link()).cloned())
        });
        match repeating.await {
            Ok(Some(login)) => session.succeed_logins(&login, proved, None).await.map(|()| true),
            Ok(None) => Ok(true),
            Err(error) if error.kind() == ErrorKind::NotFound || is_for_later(&error) => Ok(false),
            Err(error) => Err(error),
        }
    }
}

/// Parallel requests may move the same session, and each needs a token that opens it. The secret is
/// part of the proof, so it holds after the source has ended.
fn fingerprint(token: &Token) -> Fingerprint {
    Fingerprint::of(["cross-site", &token.reveal()])
}

/// Whether the browser's next request can do what this one cannot.
fn is_for_later(error: &Error) -> bool {
    use ErrorKind::{Ended, Forbidden, NoResponse, Renewed};
    matches!(error.kind(), Ended | Forbidden | NoResponse | Renewed)
}
