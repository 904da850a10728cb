//! When sessions expire. The actor, the supervisor and the stored record all take their deadlines
//! from here.
//!
//! A session ends at its idle timeout, and a child never outlives its parent. A remembered login
//! counts from the login, whatever use follows.
//!
//! A browser's parent also has a lifetime, which counts from its creation or from the last login in
//! any of its sessions. So that one login never prolongs another, a session that has logged in or
//! was renewed has a lifetime of its own. A child without one shares that of the parent's own
//! session, since it may share that login.
//!
//! Expired is final: a record names the timeouts that it was stored under, and what has passed those
//! ends even on a node with longer ones.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use super::{
    Attributes, EndReason, Millis, NEVER, PARENT, Parent, ParentKind, Policy, SessionData,
    StepContext,
};

/// Which last-access time a deadline counts from.
#[derive(Clone, Copy)]
pub(crate) enum LastAccess {
    /// The one that this process knows.
    Latest,
    /// The one that the store knows, which other nodes go by.
    Saved,
}

/// The settings by which sessions expire.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Timeouts {
    pub(crate) child_idle: Millis,
    pub(crate) parent_idle: Millis,
    pub(crate) lifetime: Millis,
    pub(crate) remember_for: Millis,
}

impl Policy {
    pub(crate) fn timeouts(&self) -> Timeouts {
        let Self { child_idle, parent_idle, lifetime, remember_for, .. } = *self;
        Timeouts { child_idle, parent_idle, lifetime, remember_for }
    }

    fn shortened_to(&self, other: Timeouts) -> Self {
        Self {
            child_idle: self.child_idle.min(other.child_idle),
            parent_idle: self.parent_idle.min(other.parent_idle),
            lifetime: self.lifetime.min(other.lifetime),
            remember_for: self.remember_for.min(other.remember_for),
            ..self.clone()
        }
    }
}

impl Parent {
    pub(crate) fn idle_timeout(&self, data: &SessionData, policy: &Policy) -> Millis {
        let own = data.idle.map(NonZeroU64::get);
        match (self.kind, data.serial) {
            (ParentKind::Remember, _) => own.unwrap_or(NEVER).min(policy.remember_for),
            (ParentKind::Browser, PARENT) => own.unwrap_or(policy.parent_idle),
            (ParentKind::Browser, _) => own.unwrap_or(policy.child_idle),
        }
    }

    fn idle_at(&self, data: &SessionData, policy: &Policy, last_access: LastAccess) -> Millis {
        let since = match (self.kind, &data.login, last_access) {
            (ParentKind::Remember, Some(login), _) => login.authenticated,
            (.., LastAccess::Latest) => data.accessed,
            (.., LastAccess::Saved) => data.saved,
        };
        since.saturating_add(self.idle_timeout(data, policy))
    }

    /// When the lifetime that the session goes by began. `None` in a parent without a lifetime.
    pub(super) fn lifetime_start_of(&self, data: &SessionData) -> Option<NonZeroU64> {
        let start = self.own_start(data).unwrap_or_else(|| self.lifetime_start());
        NonZeroU64::new(start).filter(|_| self.kind == ParentKind::Browser)
    }

    fn lifetime(&self, policy: &Policy) -> Millis {
        self.api_token.as_ref().map_or(policy.lifetime, |token| token.lifetime.get())
    }

    fn lifetime_start(&self) -> Millis {
        let starts = self.sessions().filter_map(|(_, data)| data.own_start());
        starts.fold(self.root.created.max(self.last_login), Millis::max)
    }

    fn own_start(&self, data: &SessionData) -> Option<Millis> {
        data.own_start().or(self.root.own_start())
    }

    /// When the session reaches a lifetime other than that of the whole parent.
    fn too_old_at(&self, data: &SessionData, policy: &Policy) -> Millis {
        self.own_start(data).map_or(NEVER, |start| start.saturating_add(self.lifetime(policy)))
    }

    /// When the session ends by its own timeouts.
    fn deadline(&self, data: &SessionData, policy: &Policy, last_access: LastAccess) -> Millis {
        self.idle_at(data, policy, last_access).min(self.too_old_at(data, policy))
    }

    /// When and why the parent ends if it is not used again.
    pub(crate) fn own_expiry(
        &self,
        policy: &Policy,
        last_access: LastAccess,
    ) -> (Millis, EndReason) {
        let idle_at = self.idle_at(&self.root, policy, last_access);
        let too_old_at = self.lifetime_start().saturating_add(self.lifetime(policy));
        if self.kind == ParentKind::Browser && too_old_at <= idle_at {
            (too_old_at, EndReason::Lifetime)
        } else {
            (idle_at, EndReason::Idle)
        }
    }

    /// When the session ends if nothing is used again, by its own timeout or with its parent.
    pub(super) fn expiry_of(&self, data: &SessionData, policy: &Policy) -> Millis {
        let own = self.deadline(data, policy, LastAccess::Latest);
        own.min(self.own_expiry(policy, LastAccess::Latest).0)
    }

    /// When the first of the parent and its children expires.
    pub(crate) fn first_expiry(&self, policy: &Policy, last_access: LastAccess) -> Millis {
        if !self.is_live() {
            return NEVER;
        }
        let sessions = self.sessions().map(|(_, data)| self.deadline(data, policy, last_access));
        sessions.fold(self.own_expiry(policy, last_access).0, Millis::min)
    }

    /// [`first_expiry`](Self::first_expiry) by what this process knows.
    pub(crate) fn next_expiry(&self, policy: &Policy) -> Millis {
        self.first_expiry(policy, LastAccess::Latest)
    }

    /// Ends whatever has expired, with the reasons that a punctual timer would have given.
    pub(crate) fn expire(&mut self, step: &mut StepContext<'_>) {
        match self.former_timeouts.take() {
            // What outlives this goes by the present timeouts from now on.
            Some(former) if self.is_live() => {
                self.expire_by(&step.policy.shortened_to(*former), step)
            }
            _ if step.now < self.check_at => {}
            _ => self.expire_by(step.policy, step),
        }
    }

    fn expire_by(&mut self, policy: &Policy, step: &mut StepContext<'_>) {
        let (own_at, reason) = self.own_expiry(policy, LastAccess::Latest);
        let limit = step.now.min(own_at);
        // A lifetime that ends with the parent's is reported as the parent's.
        let is_too_old = |at: Millis| at <= step.now && at < own_at;
        let reasons = self.children.iter().map(|child| {
            let idle_at = self.idle_at(&child.data, policy, LastAccess::Latest);
            let too_old_at = self.too_old_at(&child.data, policy);
            if too_old_at <= idle_at && is_too_old(too_old_at) {
                Some(EndReason::Lifetime)
            } else {
                (idle_at <= limit).then_some(EndReason::Idle)
            }
        });
        let mut reasons = reasons.collect::<Vec<_>>().into_iter();
        let root_is_too_old = is_too_old(self.too_old_at(&self.root, policy));
        self.end_children(step, |_| reasons.next().flatten());
        if root_is_too_old {
            self.empty_root(step);
        }
        if own_at <= step.now {
            self.end(step, reason);
        }
    }

    /// The parent's own session cannot end while a child with a later login lives on. It loses all
    /// that it holds instead.
    fn empty_root(&mut self, step: &mut StepContext<'_>) {
        step.logins_changed |= self.root.login.take().is_some();
        (self.root.attributes, self.root.lifetime_start) = (Attributes::none(), None);
        self.root.transient = None;
        step.changed = true;
        self.recount(step.policy);
    }
}

impl SessionData {
    /// An earlier release stores a login without a start of its lifetime.
    fn own_start(&self) -> Option<Millis> {
        let login = self.login.as_ref().filter(|login| login.is_authenticated());
        self.lifetime_start.map(NonZeroU64::get).max(login.map(|login| login.authenticated))
    }
}
