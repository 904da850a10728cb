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

use std::{iter, sync::Arc};

use futures_util::future::BoxFuture;
use tokio::sync::OnceCell;

use super::{
    CallKind, RequestState, Session,
    plan::{TokenState, TokenUpdate},
};
use crate::{
    EndReason, Error, ErrorKind,
    model::{Fingerprint, HashedToken, Key, Login, ParentKind, Renewal, SessionData, Token},
};

/// Which of the cross-site cookies' names a token came under.
pub(crate) type CookieSlot = u8;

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
        // If so, the browser is about to get another token, and sends these cookies again with that.
        let was_renewed = || request.lock().planner.was_renewed;
        for (slot, token) in tokens {
            let outcome = match own_id {
                _ if was_renewed() => break,
                None => self.adopt(token).await.map(|adopted| own_id = adopted),
                Some(id) if id == token.parent => Ok(()),
                Some(_) => self.merge(token.hashed()).await,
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
            Ok(())
        });
        keeping.await?;
        // Under its present name, a later request from another site could replace it.
        self.request_state().lock().planner.update = TokenUpdate::Set(token.clone());
        Ok(Some(id))
    }

    async fn live_parent_id(&self) -> Result<Option<uuid::Uuid>, Error> {
        let id = self.read_if_live(|it| it.parent().is_live().then(|| it.parent().id)).await?;
        Ok(id.flatten())
    }

    /// Moves the sessions that `token` opens into this parent.
    async fn merge(&self, token: HashedToken) -> Result<(), Error> {
        let (sessions, kind) = (self.sessions().clone(), self.request_state().kind);
        let request =
            RequestState::presenting(sessions, kind, iter::once(token), Default::default());
        let source = Self::new(request, None).passive();
        let copying =
            source.call_or(CallKind::WriteIfPresent, |it| Ok(it.hand_over()), |_| Ok(Vec::new()));
        let copies = copying.await?;
        if copies.is_empty() {
            return Ok(());
        }
        let source_id = token.parent.to_string();
        for (key, data) in copies {
            match self.relative(key).take_in(&source_id, data).await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::TooLarge | ErrorKind::TooManyChildren) =>
                {
                    tracing::warn!(%error, "what a cross-site request wrote does not fit, and is dropped");
                }
                outcome => outcome?,
            }
        }
        self.sessions().end_where(token.parent, EndReason::Invalidated, |_| true).await.map(drop)
    }

    async fn take_in(&self, source_id: &str, source: SessionData) -> Result<(), Error> {
        let login = source.login.clone().filter(|login| !login.is_link());
        let kind = if source.min_generation > 0 || login.is_some() {
            // Parallel requests may move the same session, and each needs a token that opens it.
            let parts = ["cross-site", source_id, self.child_key().map_or("", Key::as_str)];
            CallKind::Renew(Renewal::Login(Some(Fingerprint::of(parts))))
        } else {
            CallKind::Write
        };
        let replaced = self.call(kind, move |session| session.take_in(&source)).await?;
        match login {
            Some(login) => self.end_replaced(&login, replaced).await,
            None => Ok(()),
        }
    }

    /// Does for a login that has moved here what a login does with the ones before it.
    async fn end_replaced(&self, login: &Login, replaced: Option<Arc<Login>>) -> Result<(), Error> {
        let mut ended = Vec::from_iter(replaced);
        let request = self.request_state();
        if request.kind == ParentKind::Browser && request.remember_me().is_some() {
            let remembered = self.remembered();
            ended.extend(remembered.read_if_live(|it| it.login().cloned()).await?.flatten());
        }
        let stays_remembered =
            |old: &Login| old.principal == login.principal && login.remembered_in().is_none();
        ended.retain(|old| old.id != login.id && !stays_remembered(old));
        self.sessions().end_logins(&ended, EndReason::Revoked, None).await
    }
}

/// Whether the browser's next request can do what this one cannot.
fn is_for_later(error: &Error) -> bool {
    use ErrorKind::{Ended, Forbidden, NoResponse, Renewed};
    matches!(error.kind(), Ended | Forbidden | NoResponse | Renewed)
}
