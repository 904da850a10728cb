//! A snapshot of who is logged in.

use std::{sync::Arc, time::SystemTime};

use super::{LoginId, Principal};
use crate::model::{Login, Proof, to_system_time};

/// A snapshot of a [`Subject`](super::Subject)'s login: who is logged in, since when, and how.
#[derive(Debug, Clone)]
pub struct Identity {
    pub(super) login: Arc<Login>,
}

impl Identity {
    /// The principal that checks go by. That is the one that logged in, unless the subject
    /// [runs as](super::Subject::run_as) another.
    pub fn principal(&self) -> &Principal {
        self.login.assumed.last().unwrap_or(&self.login.principal)
    }

    /// The principal that logged in, even while the subject runs as another.
    pub fn real_principal(&self) -> &Principal {
        &self.login.principal
    }

    /// The same user's accounts in other realms that also accepted the credentials. See
    /// [`Strategy`](super::Strategy).
    pub fn aliases(&self) -> &[Principal] {
        &self.login.aliases
    }

    /// The principals that the subject runs as, in the order of the calls to
    /// [`run_as`](super::Subject::run_as).
    pub fn assumed(&self) -> &[Principal] {
        &self.login.assumed
    }

    /// Whether the user logged in during this session. If not, the user is only remembered.
    pub fn is_authenticated(&self) -> bool {
        self.login.is_authenticated()
    }

    /// Whether the user is known from the remember-me cookie alone.
    pub fn is_remembered(&self) -> bool {
        !self.is_authenticated()
    }

    /// When the user last logged in.
    pub fn authenticated_at(&self) -> SystemTime {
        to_system_time(self.login.authenticated)
    }

    /// Whether the user gave a second factor at that login.
    pub fn has_second_factor(&self) -> bool {
        self.login.proof == Proof::TwoFactors
    }

    /// Whether the login is an [API token](super::Auth::token).
    pub fn is_token(&self) -> bool {
        self.login.proof == Proof::Token
    }

    /// The id under which [`Auth::logins`](super::Auth::logins) lists this login.
    pub fn login_id(&self) -> LoginId {
        LoginId(self.login.id)
    }

    /// Those whose realms and grants count.
    pub(super) fn in_effect(&self) -> impl Iterator<Item = &Principal> {
        let aliases = if self.assumed().is_empty() { self.aliases() } else { &[] };
        std::iter::once(self.principal()).chain(aliases)
    }
}
