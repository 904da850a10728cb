//! What logins add to a ticket: the remember-me token, and the demands of a URL rule.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::RequestState;
use crate::model::{HashedToken, Key, Login, ParentKind, Serial, SessionMut};

impl RequestState {
    pub(crate) fn remember_me(&self) -> Option<&Arc<Self>> {
        self.remember_me.get()
    }

    /// The ticket for the remember-me token. If there is none yet, it presents `tokens`.
    pub(crate) fn add_remember_me(&self, tokens: Vec<HashedToken>) -> &Arc<Self> {
        // Held throughout, so that the response cannot leave between the look and the insertion.
        let state = self.state();
        self.remember_me.get_or_init(|| {
            let (sessions, origin) = (self.sessions.clone(), self.origin.clone());
            let remember_me =
                Self::presenting(sessions, ParentKind::Remember, tokens.into_iter(), origin);
            remember_me.state().is_open = state.is_open;
            remember_me
        })
    }

    /// Remember-me needs a second cookie, so a token in a header has none.
    pub(crate) fn can_remember(&self) -> bool {
        !self.origin.has_token_in_header
    }

    pub(crate) fn note_recalled(&self, key: Option<Key>, mark: Login) {
        let recalled = &mut self.state().recalled;
        recalled.retain(|(other, _)| *other != key);
        recalled.push((key, Arc::new(mark)));
    }

    pub(crate) fn drop_recalled(&self, is_chosen: impl Fn(Option<&Key>) -> bool) {
        self.state().recalled.retain(|(key, _)| !is_chosen(key.as_ref()));
    }

    /// Puts the noted marks on the sessions that a call has reached, in the same step.
    pub(crate) fn mark_recalled(&self, session: &mut SessionMut<'_, '_>) {
        if self.remember_me().is_some() {
            for (key, mark) in &self.state().recalled {
                session.mark_recalled(key.as_ref(), mark);
            }
        }
    }

    /// Returns whether its token is settled.
    pub(super) fn close_remember_me(&self) -> bool {
        self.remember_me().is_none_or(|remember_me| {
            let mut state = remember_me.state();
            state.is_open = false;
            !state.is_changing
        })
    }

    pub(crate) async fn tokens_are_settled(&self) {
        self.token_is_settled().await;
        if let Some(remember_me) = self.remember_me() {
            remember_me.token_is_settled().await;
        }
    }

    /// Whether the response has yet to leave.
    pub(crate) fn is_open(&self) -> bool {
        self.state().is_open
    }

    /// The request's own login has ended these children, so it may go on to fresh ones.
    pub(crate) fn leave_behind(&self, children: Vec<Serial>) {
        self.state().dropped.extend(children);
    }

    pub(crate) fn forbid_creation(&self) {
        self.forbids_creation.store(true, Relaxed);
    }

    pub(crate) fn forbids_creation(&self) -> bool {
        self.forbids_creation.load(Relaxed)
    }
}
