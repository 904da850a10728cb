//! A parent's secrets, and the two ways to replace them.
//!
//! An *immediate* renewal closes every earlier token at once. A *login* renewal cannot do that: its
//! response may be lost or sent twice, and the browser would be left without a token for all its
//! other sessions. So the new token is *pending* until it is first presented. Until then the old
//! tokens open the sessions that the login did not touch, and the same login can be repeated.
//!
//! Invariants:
//! - The generation rises with each renewal, and a renewed session's `min_generation` rises with
//!   it. No token of an earlier generation opens that session again, except to repeat its login.
//! - An old token gets a newer generation only by such a repeat, or after the sessions that it
//!   cannot open have ended.
//! - Losing [`LoginRenewal`], as a node of an earlier release does when it rewrites the record,
//!   only closes tokens.

use std::{iter, sync::Arc};

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use uuid::Uuid;

use super::{Digest, Millis, Parent, Serial, StepContext};

/// How many closed secrets are told from unknown ones during the grace period.
const MAX_PREVIOUS_SECRETS: usize = 32;

/// How many old tokens, and how many twins, stay open. Past it the oldest closes.
const MAX_OPEN_SECRETS: usize = 16;

/// How a call replaces the token.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Renewal {
    Immediate,
    /// Without a fingerprint it cannot be repeated.
    Login(Option<Fingerprint>),
}

/// Tells one login from another: a hash of what was proved.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Fingerprint([u8; 16]);

/// It is stored in the form of a UUID.
impl From<Fingerprint> for Uuid {
    fn from(fingerprint: Fingerprint) -> Self {
        Self::from_bytes(fingerprint.0)
    }
}

impl From<Uuid> for Fingerprint {
    fn from(stored: Uuid) -> Self {
        Self(stored.into_bytes())
    }
}

impl Fingerprint {
    /// The first part names the kind of proof, so that no kind can stand in for another.
    pub(crate) fn of<'a>(parts: impl IntoIterator<Item = &'a str>) -> Self {
        let add = |hash: Sha256, part: &str| {
            hash.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
        };
        let hash = parts.into_iter().fold(Sha256::new(), add).finalize();
        Self(std::array::from_fn(|index| hash[index]))
    }

    pub(crate) fn followed_by(self, other: Self) -> Self {
        let hash = Sha256::new().chain_update(self.0).chain_update(other.0).finalize();
        Self(std::array::from_fn(|index| hash[index]))
    }
}

/// A parent's last renewal, if that was for a login.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct LoginRenewal {
    /// The session that logged in.
    pub(crate) serial: Serial,
    pub(crate) fingerprint: Option<Fingerprint>,
    /// The generation that all the old secrets count as.
    pub(crate) old_generation: u32,
    /// Newest first.
    pub(crate) old_secrets: Vec<Digest>,
    /// The further secrets of the present generation that repeats have made, newest first.
    pub(crate) twins: Vec<Digest>,
    pub(crate) delivery: Delivery,
}

/// Whether the client is known to have a login's new token.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Delivery {
    Pending { since: Millis },
    Confirmed { at: Millis },
}

impl Delivery {
    /// Whether it came about less than `renewal_grace` ago.
    pub(super) fn is_recent(self, step: &StepContext<'_>) -> bool {
        let (Self::Pending { since: at } | Self::Confirmed { at }) = self;
        step.is_in_grace(at)
    }
}

impl StepContext<'_> {
    pub(super) fn is_in_grace(&self, since: Millis) -> bool {
        self.now < since.saturating_add(self.policy.renewal_grace)
    }
}

impl Parent {
    /// The last login, if its token has not been presented yet.
    pub(crate) fn pending_token(&self) -> Option<&LoginRenewal> {
        self.login_renewal.as_deref().filter(|it| matches!(it.delivery, Delivery::Pending { .. }))
    }

    /// The secrets of the present generation, newest first.
    pub(super) fn current_secrets(&self) -> impl Iterator<Item = Digest> {
        let twins = self.login_renewal.iter().flat_map(|renewal| &renewal.twins);
        iter::once(self.digest).chain(twins.copied())
    }

    /// Starts a generation with the secret `digest`, for a renewal of the session `serial`.
    pub(super) fn replace_secret(
        &mut self,
        digest: Digest,
        renewal: Renewal,
        serial: Serial,
        step: &mut StepContext<'_>,
    ) {
        let pending = self.pending_token();
        let still_open = pending.iter().flat_map(|pending| &pending.old_secrets).copied();
        let mut replaced: Vec<_> = self.current_secrets().chain(still_open).collect();
        // A parent that this call has created has had no other secret.
        replaced.retain(|secret| *secret != digest);
        let login_renewal = match renewal {
            Renewal::Immediate => None,
            Renewal::Login(fingerprint) => Some(LoginRenewal {
                serial,
                fingerprint,
                old_generation: pending.map_or(self.generation, |it| it.old_generation),
                old_secrets: oldest_and_newest(&replaced),
                twins: Vec::new(),
                delivery: Delivery::Pending { since: step.now },
            }),
        };
        self.note_replaced(&replaced, step);
        self.login_renewal = login_renewal.map(Arc::new);
        self.digest = digest;
        self.generation = self.generation.saturating_add(1);
    }

    /// Adds a secret to the present generation, for a repeat of the last login.
    pub(super) fn add_twin(&mut self, digest: Digest, step: &mut StepContext<'_>) {
        // The newest is the one that an earlier release knows, since a browser most likely has it.
        let earlier = std::mem::replace(&mut self.digest, digest);
        self.note_replaced(&[earlier], step);
        if let Some(renewal) = self.login_renewal.as_mut().map(Arc::make_mut) {
            renewal.twins.insert(0, earlier);
            renewal.twins = oldest_and_newest(&renewal.twins);
            if let Delivery::Pending { since } = &mut renewal.delivery {
                *since = step.now;
            }
        }
    }

    /// The client has the pending token, so the old ones close. Returns whether one was pending.
    pub(super) fn confirm_token(&mut self, step: &mut StepContext<'_>) -> bool {
        let Some(mut renewal) = self.pending_token().cloned() else { return false };
        self.note_replaced(&renewal.old_secrets, step);
        renewal.delivery = Delivery::Confirmed { at: step.now };
        let has_other_secrets = !(renewal.old_secrets.is_empty() && renewal.twins.is_empty());
        self.login_renewal = has_other_secrets.then(|| Arc::new(renewal));
        true
    }

    /// Starts the grace period of `secrets`, in which they get no parent of their own.
    fn note_replaced(&mut self, secrets: &[Digest], step: &mut StepContext<'_>) {
        let earlier = self.previous_secrets.iter().copied();
        let earlier = earlier.filter(|(old, at)| step.is_in_grace(*at) && !secrets.contains(old));
        let all = secrets.iter().map(|secret| (*secret, step.now)).chain(earlier);
        self.previous_secrets = all.take(MAX_PREVIOUS_SECRETS).collect();
        step.changed = true;
    }
}

/// Bounds a list that is ordered newest first. The oldest stays too: if every answer since was
/// lost, it is the one that the browser has.
fn oldest_and_newest(secrets: &[Digest]) -> Vec<Digest> {
    let Some((oldest, newer)) = secrets.split_last() else { return Vec::new() };
    newer.iter().take(MAX_OPEN_SECRETS - 1).chain([oldest]).copied().collect()
}
