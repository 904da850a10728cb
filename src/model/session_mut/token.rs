//! What a call can do to the token, and what an old token may do to a pending login.

use super::SessionMut;
use crate::{
    Error,
    model::{
        AccessDenied, Digest, EndReason, EventKind, Key, PARENT, Renewal, SessionData, Standing,
    },
};

impl SessionMut<'_, '_> {
    /// Gives the parent the secret `digest`, and closes this session to earlier tokens.
    pub(crate) fn renew(&mut self, digest: Digest) -> Result<(), Error> {
        self.create()?;
        let serial = self.data().map_or(PARENT, |data| data.serial);
        if self.standing == Standing::Repeat {
            self.parent.add_twin(digest, self.step);
        } else {
            self.end_hidden();
            let renewal = self.renewal_of(serial);
            self.parent.replace_secret(digest, renewal, serial, self.step);
        }
        self.standing = Standing::Current;
        let generation = self.parent.generation;
        // The session may now hold a login of the app's own, which no other login may prolong.
        let lifetime_start = self.data().and_then(|data| self.parent.lifetime_start_of(data));
        let data = self.data_mut();
        (data.min_generation, data.lifetime_start) = (generation, lifetime_start);
        self.parent.recount(self.step.policy);
        if !self.outcome.created_parent {
            let data = self.position.map_or(&self.parent.root, |at| &self.parent.children[at].data);
            self.parent.emit(self.step, EventKind::Renewed, self.key, data, None);
        }
        self.outcome.generation = Some(generation);
        self.outcome.renewed = true;
        Ok(())
    }

    /// The token of a repeat opens all that the pending token does. So a login can be repeated only
    /// if it is the only one that the old tokens are kept from.
    fn renewal_of(&self, serial: u32) -> Renewal {
        match (self.access.renewal, self.parent.pending_token()) {
            (Some(Renewal::Login(fingerprint)), Some(pending))
                if self.standing == Standing::Current
                    && (pending.serial, pending.fingerprint) != (serial, fingerprint) =>
            {
                Renewal::Login(None)
            }
            (renewal, _) => renewal.unwrap_or(Renewal::Immediate),
        }
    }

    /// For a client that is known to have the token without presenting it.
    pub(crate) fn confirm_token(&mut self) {
        self.parent.confirm_token(self.step);
    }

    /// Whether the call repeats the last login with a token from before it.
    pub(crate) fn is_repeat(&self) -> bool {
        self.standing == Standing::Repeat
    }

    /// The generation that the caller's token counts as.
    pub(super) fn generation(&self) -> u32 {
        match self.standing {
            Standing::Old { generation } => generation,
            Standing::Current | Standing::Repeat => self.parent.generation,
        }
    }

    /// The parent, without a key, and the children that are not hidden from the caller.
    pub(crate) fn visible_sessions(&self) -> impl Iterator<Item = (Option<&Key>, &SessionData)> {
        self.parent.sessions().filter(|(_, data)| !self.standing.hides(data))
    }

    pub(super) fn has_hidden(&self) -> bool {
        self.parent.children.iter().any(|child| self.standing.hides(&child.data))
    }

    /// The response of the login is probably still on its way during the grace period. After that
    /// it counts as lost, and the old token may take the login's place.
    pub(super) fn check_login_is_lost(&self) -> Result<(), Error> {
        match self.parent.pending_token() {
            Some(pending) if pending.delivery.is_recent(self.step) => {
                Err(AccessDenied::JustRenewed.into())
            }
            _ => Ok(()),
        }
    }

    /// Ends the children that the caller's old token does not open.
    pub(super) fn end_hidden(&mut self) {
        let standing = self.standing;
        while let Some(at) = self.parent.children.iter().position(|it| standing.hides(&it.data)) {
            self.parent.remove_child(self.step, at, EndReason::Revoked);
        }
        self.parent.recount(self.step.policy);
        self.locate();
    }

    /// Goes before the end of a session. A logout must not seem to have worked while it leaves a
    /// login alive that its token does not open.
    pub(crate) fn prepare_to_end(&mut self) -> Result<(), Error> {
        let is_in_the_way = |key| self.position.is_none() && self.parent.position(key).is_ok();
        if self.key.map_or_else(|| self.has_hidden(), is_in_the_way) {
            self.check_login_is_lost()?;
            self.end_hidden();
        }
        Ok(())
    }
}
