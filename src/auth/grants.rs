//! What a principal may do, and the optional cache of it.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use super::{Permission, Principal, realm::Realms};
use crate::{Error, model::Millis};

/// The roles and permissions of one account, as its [`Realm`](super::Realm) gives them.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Grants {
    roles: Vec<String>,
    permissions: Vec<Permission>,
}

impl Grants {
    /// No role and no permission.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a role. Roles are compared exactly, and imply no permission.
    pub fn role(mut self, role: impl Into<String>) -> Self {
        self.roles.push(role.into());
        self
    }

    /// Adds a permission.
    pub fn permission(mut self, permission: Permission) -> Self {
        self.permissions.push(permission);
        self
    }
}

/// The grants of a principal and its aliases.
pub(super) struct EffectiveGrants(pub(super) Vec<Arc<Grants>>);

impl EffectiveGrants {
    pub(super) fn has_role(&self, role: &str) -> bool {
        self.0.iter().flat_map(|grants| &grants.roles).any(|held| held == role)
    }

    pub(super) fn permits(&self, wanted: &Permission) -> bool {
        self.0.iter().flat_map(|grants| &grants.permissions).any(|held| held.implies(wanted))
    }
}

/// Keeps grants for a fixed time. When it is full, those that would expire first go.
pub(super) struct GrantCache {
    pub(super) keep_for: Millis,
    pub(super) capacity: usize,
    state: Mutex<CacheState>,
}

#[derive(Default)]
struct CacheState {
    entries: HashMap<Principal, CacheEntry>,
    by_age: BTreeMap<u64, Principal>,
    insertions: u64,
    invalidations: u64,
}

struct CacheEntry {
    grants: Arc<Grants>,
    expires: Millis,
    insertion: u64,
}

impl GrantCache {
    pub(super) fn new(keep_for: Millis, capacity: usize) -> Self {
        Self { keep_for, capacity, state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, CacheState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) async fn get_or_ask(
        &self,
        principal: &Principal,
        now: Millis,
        realms: &Realms,
    ) -> Result<Arc<Grants>, Error> {
        let invalidations = {
            let state = self.state();
            match state.entries.get(principal) {
                Some(entry) if now < entry.expires => return Ok(entry.grants.clone()),
                _ => state.invalidations,
            }
        };
        let grants = Arc::new(realms.grants(principal).await?);
        let mut state = self.state();
        // An answer that was under way during an invalidation may be the old one.
        if state.invalidations == invalidations {
            state.insert(principal, grants.clone(), now.saturating_add(self.keep_for));
            if state.entries.len() > self.capacity
                && let Some((_, oldest)) = state.by_age.pop_first()
            {
                state.entries.remove(&oldest);
            }
        }
        Ok(grants)
    }

    pub(super) fn invalidate(&self, principal: &Principal) {
        let mut state = self.state();
        state.invalidations += 1;
        state.remove(principal);
    }

    pub(super) fn invalidate_all(&self) {
        let mut state = self.state();
        *state = CacheState { invalidations: state.invalidations + 1, ..CacheState::default() };
    }
}

impl CacheState {
    fn insert(&mut self, principal: &Principal, grants: Arc<Grants>, expires: Millis) {
        self.remove(principal);
        self.insertions += 1;
        let insertion = self.insertions;
        self.by_age.insert(insertion, principal.clone());
        self.entries.insert(principal.clone(), CacheEntry { grants, expires, insertion });
    }

    fn remove(&mut self, principal: &Principal) {
        if let Some(entry) = self.entries.remove(principal) {
            self.by_age.remove(&entry.insertion);
        }
    }
}
