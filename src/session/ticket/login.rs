//! What logins add to a ticket: the remember-me token, and the demands of a URL rule.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::Ticket;
use crate::model::{Credential, Key, Kind, Login, Serial, Visit};

impl Ticket {
    pub(crate) fn companion(&self) -> Option<&Arc<Self>> {
        self.companion.get()
    }

    /// The ticket for the remember-me token. If there is none yet, it presents `tokens`.
    pub(crate) fn add_companion(&self, tokens: Vec<Credential>) -> &Arc<Self> {
        // Held throughout, so that the response cannot leave between the look and the insertion.
        let state = self.state();
        self.companion.get_or_init(|| {
            let (sessions, origin) = (self.sessions.clone(), self.origin.clone());
            let companion = Self::presenting(sessions, Kind::Remember, tokens.into_iter(), origin);
            companion.state().is_open = state.is_open;
            companion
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
    pub(crate) fn mark_recalled(&self, visit: &mut Visit<'_, '_>) {
        if self.companion().is_some() {
            for (key, mark) in &self.state().recalled {
                visit.mark_recalled(key.as_ref(), mark);
            }
        }
    }

    /// Returns whether its token is settled.
    pub(super) fn close_companion(&self) -> bool {
        self.companion().is_none_or(|companion| {
            let mut state = companion.state();
            state.is_open = false;
            !state.is_changing
        })
    }

    pub(crate) async fn tokens_are_settled(&self) {
        self.token_is_settled().await;
        if let Some(companion) = self.companion() {
            companion.token_is_settled().await;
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
