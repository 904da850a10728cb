//! The kinds of call, and the one table of what each may do.

use crate::model::{Fingerprint, Renewal};

/// What a call is for. [`CallKind::traits`] says what follows from it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum CallKind {
    /// Reads the handle's own session.
    Read,
    /// Reads the parent's list of children.
    ReadChildren,
    /// Reads what a login would find, with the access that a repeat of this login has.
    ReadForLogin(Fingerprint),
    /// Changes what a login has begun, with the same access.
    WriteForLogin(Fingerprint),
    /// Writes only if it finds something to change, as a removal does.
    WriteIfPresent,
    /// Writes, and creates the session if need be.
    Write,
    /// The same, but it counts as a read if it turns out to write nothing.
    Transact,
    /// Creates a sibling.
    Fork,
    /// Writes, then replaces the token in the same step.
    Renew(Renewal),
    /// May end the session, after which the request may start a fresh one.
    End,
    /// Stays in the actor until access is denied.
    Watch,
}

pub(super) struct CallTraits {
    pub(super) writes: Writes,
    /// It reaches beyond the handle's own session, so a token that was replaced will not do.
    pub(super) needs_current_token: bool,
    pub(super) token_change: TokenChange,
    /// It is answered only once access is denied.
    pub(super) waits: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Writes {
    /// Within a request, the cached parent can answer without asking a shared store again.
    Never,
    /// Without a parent, a dry run tells whether one has to be created.
    Sometimes,
    /// Without a parent, it goes straight to creating one.
    Usually,
}

/// What a call may do to a token that the request already has.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum TokenChange {
    None,
    Replace,
    Remove,
}

impl CallKind {
    pub(super) const fn traits(self) -> CallTraits {
        use {TokenChange as Token, Writes::*};
        let (writes, needs_current_token, token_change, waits) = match self {
            Self::Read => (Never, false, Token::None, false),
            Self::ReadChildren | Self::ReadForLogin(_) => (Never, true, Token::None, false),
            Self::WriteIfPresent => (Sometimes, false, Token::None, false),
            Self::WriteForLogin(_) => (Sometimes, true, Token::None, false),
            Self::Write | Self::Transact => (Usually, false, Token::None, false),
            Self::Fork => (Usually, true, Token::None, false),
            Self::Renew(_) => (Usually, true, Token::Replace, false),
            Self::End => (Sometimes, false, Token::Remove, false),
            Self::Watch => (Sometimes, false, Token::None, true),
        };
        CallTraits { writes, needs_current_token, token_change, waits }
    }

    /// The renewal that the call makes or prepares.
    pub(super) fn renewal(self) -> Option<Renewal> {
        match self {
            Self::Renew(renewal) => Some(renewal),
            Self::ReadForLogin(fingerprint) | Self::WriteForLogin(fingerprint) => {
                Some(Renewal::Login(Some(fingerprint)))
            }
            _ => None,
        }
    }

    pub(super) fn is_login(self) -> bool {
        matches!(self.renewal(), Some(Renewal::Login(_)))
    }

    pub(super) fn only_reads(self) -> bool {
        self.traits().writes == Writes::Never
    }

    pub(super) fn renews(self) -> bool {
        self.traits().token_change == TokenChange::Replace
    }
}
