//! A snapshot of who is logged in.

use std::{sync::Arc, time::SystemTime};

use super::{LoginId, Principal};
use crate::model::{Login, Proof, to_system_time};

/// Who a [`Subject`](super::Subject) was when it was asked.
#[derive(Debug, Clone)]
pub struct Identity {
    pub(super) login: Arc<Login>,
}

impl Identity {
    /// The principal in effect: the last one assumed, or else the real one.
    pub fn principal(&self) -> &Principal {
        self.login.assumed.last().unwrap_or(&self.login.principal)
    }

    /// The principal that logged in, whoever it runs as.
    pub fn real_principal(&self) -> &Principal {
        &self.login.principal
    }

    /// The real principal's accounts in the further realms that accepted its credentials.
    pub fn aliases(&self) -> &[Principal] {
        &self.login.aliases
    }

    /// The principals that it runs as, in the order in which they were assumed.
    pub fn assumed(&self) -> &[Principal] {
        &self.login.assumed
    }

    /// Whether it logged in during this session. If not, it is only remembered.
    pub fn is_authenticated(&self) -> bool {
        self.login.is_authenticated()
    }

    /// Whether it is known from the remember-me cookie alone.
    pub fn is_remembered(&self) -> bool {
        !self.is_authenticated()
    }

    /// When it last proved who it is.
    pub fn authenticated_at(&self) -> SystemTime {
        to_system_time(self.login.authenticated)
    }

    /// Whether it gave a second factor when it logged in.
    pub fn has_second_factor(&self) -> bool {
        self.login.proof == Proof::TwoFactors
    }

    /// Whether it is known by an [API token](super::Auth::token).
    pub fn is_token(&self) -> bool {
        self.login.proof == Proof::Token
    }

    /// This login among those that [`Auth::logins`](super::Auth::logins) lists.
    pub fn login_id(&self) -> LoginId {
        LoginId(self.login.id)
    }

    /// Those whose realms and grants count.
    pub(super) fn in_effect(&self) -> impl Iterator<Item = &Principal> {
        let aliases = if self.assumed().is_empty() { self.aliases() } else { &[] };
        std::iter::once(self.principal()).chain(aliases)
    }
}
