//! Who may use which session.

use super::{Digest, EndReason, Key, Kind, Life, Parent, Serial, Turn};

/// Why a caller should be let in.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Proof {
    /// It presents a token.
    Secret(Digest, Kind),
    /// It presented the token of this generation before.
    Generation(u32),
    /// It is the app's own code, which names the parent by id.
    Trusted,
    /// It made the id up just now, and the parent gets this secret if the call writes.
    Founder(Digest, Kind),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Claim {
    pub(crate) proof: Proof,
    /// The child that the handle has seen. No later one with the same key will do.
    pub(crate) child: Option<Serial>,
    /// The call reaches beyond its own session, so an outdated token will not do.
    pub(crate) needs_current_token: bool,
    pub(crate) passive: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Refusal {
    /// The token opens nothing.
    Unknown,
    /// The token was replaced a moment ago, and its successor may be on the way to the browser.
    JustRenewed,
    /// The handle was opened with a token that has since been replaced.
    Superseded,
    Ended(EndReason),
}

impl Parent {
    /// Judges a claim on the session `key`. Returns the child's position if it is alive.
    pub(super) fn admit(
        &self,
        claim: &Claim,
        key: Option<&Key>,
        turn: &Turn<'_>,
    ) -> Result<Option<usize>, Refusal> {
        match (claim.proof, self.life) {
            (Proof::Founder(..), Life::Unborn) => return Ok(None),
            (Proof::Secret(digest, kind), Life::Live) if kind == self.kind => {
                self.check_secret(digest, turn)?
            }
            (Proof::Founder(..) | Proof::Secret(..), _) => return Err(Refusal::Unknown),
            (_, Life::Live) => {}
            (_, life) => {
                return Err(Refusal::Ended(match (claim.child, life) {
                    (Some(serial), _) => self.child_end_reason(serial),
                    (None, Life::Ended(reason, _)) => reason,
                    (None, _) => EndReason::Unknown,
                }));
            }
        }

        let position = key.and_then(|key| self.position(key).ok());
        let node = position.map(|position| &self.children[position].node);
        if let Some(seen) = claim.child
            && node.is_none_or(|node| node.serial != seen)
        {
            return Err(Refusal::Ended(self.child_end_reason(seen)));
        }
        if let Proof::Generation(generation) = claim.proof
            && generation != self.generation
        {
            let keeps_own_child = claim.child.is_some()
                && !claim.needs_current_token
                && node.is_some_and(|node| node.since.max(self.root.since) <= generation);
            if !keeps_own_child {
                return Err(Refusal::Superseded);
            }
        }
        Ok(position)
    }

    fn check_secret(&self, digest: Digest, turn: &Turn<'_>) -> Result<(), Refusal> {
        if digest == self.digest {
            return Ok(());
        }
        let in_grace = |at: u64| turn.now < at.saturating_add(turn.rules.renewal_grace);
        if self.retired.iter().any(|&(old, at)| old == digest && in_grace(at)) {
            Err(Refusal::JustRenewed)
        } else {
            Err(Refusal::Unknown)
        }
    }
}
