//! What logins add to a ticket: the remember-me token, and the demands of a URL rule.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::Ticket;
use crate::model::{Credential, Kind, Serial};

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
