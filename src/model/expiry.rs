//! When sessions expire. The actor, the supervisor and the stored record all take their deadlines
//! from here.
//!
//! A session ends at its idle timeout, and a child never outlives its parent. A browser's parent
//! also has a lifetime. A remembered login counts from the login, whatever use follows.

use std::num::NonZeroU64;

use super::{
    EndReason, Millis, NEVER, PARENT, Parent, ParentKind, Policy, SessionData, StepContext,
};

/// Which last-access time a deadline counts from.
#[derive(Clone, Copy)]
pub(crate) enum LastAccess {
    /// The one that this process knows.
    Latest,
    /// The one that the store knows, which other nodes go by.
    Saved,
}

impl Parent {
    pub(crate) fn idle_timeout(&self, data: &SessionData, policy: &Policy) -> Millis {
        data.idle.map(NonZeroU64::get).unwrap_or(match (self.kind, data.serial) {
            (ParentKind::Remember, _) => policy.remember_for,
            (ParentKind::Browser, PARENT) => policy.parent_idle,
            (ParentKind::Browser, _) => policy.child_idle,
        })
    }

    fn idle_at(&self, data: &SessionData, policy: &Policy, last_access: LastAccess) -> Millis {
        let since = match (self.kind, &data.login, last_access) {
            (ParentKind::Remember, Some(login), _) => login.authenticated,
            (.., LastAccess::Latest) => data.accessed,
            (.., LastAccess::Saved) => data.saved,
        };
        since.saturating_add(self.idle_timeout(data, policy))
    }

    /// When and why the parent ends if it is not used again.
    pub(crate) fn own_expiry(
        &self,
        policy: &Policy,
        last_access: LastAccess,
    ) -> (Millis, EndReason) {
        let idle_at = self.idle_at(&self.root, policy, last_access);
        let too_old_at = self.root.created.saturating_add(policy.lifetime);
        if self.kind == ParentKind::Browser && too_old_at <= idle_at {
            (too_old_at, EndReason::Lifetime)
        } else {
            (idle_at, EndReason::Idle)
        }
    }

    /// When the session ends if nothing is used again, by its own timeout or with its parent.
    pub(super) fn expiry_of(&self, data: &SessionData, policy: &Policy) -> Millis {
        let own = self.idle_at(data, policy, LastAccess::Latest);
        own.min(self.own_expiry(policy, LastAccess::Latest).0)
    }

    /// When the first of the parent and its children expires.
    pub(crate) fn first_expiry(&self, policy: &Policy, last_access: LastAccess) -> Millis {
        if !self.is_live() {
            return NEVER;
        }
        let children = self.children.iter().map(|it| self.idle_at(&it.data, policy, last_access));
        children.fold(self.own_expiry(policy, last_access).0, Millis::min)
    }

    /// [`first_expiry`](Self::first_expiry) by what this process knows.
    pub(crate) fn next_expiry(&self, policy: &Policy) -> Millis {
        self.first_expiry(policy, LastAccess::Latest)
    }

    /// Ends whatever has expired, with the reasons that a punctual timer would have given.
    pub(crate) fn expire(&mut self, step: &mut StepContext<'_>) {
        if step.now < self.check_at {
            return;
        }
        let policy = step.policy;
        let (own_at, reason) = self.own_expiry(policy, LastAccess::Latest);
        let limit = step.now.min(own_at);
        self.end_children(step, EndReason::Idle, |parent, child| {
            parent.idle_at(&child.data, policy, LastAccess::Latest) <= limit
        });
        if own_at <= step.now {
            self.end(step, reason);
        }
    }
}
