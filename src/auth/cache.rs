//! The caches of what realms say about accounts: one for each request, and an optional one for the
//! process.
//!
//! Invariant: they hold nothing of a session, and their locks are never held across an `await`.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use super::{Auth, Principal, account::AccountState};
use crate::{Error, model::Millis};

/// What one request has been told, shared by its guards and extractors.
#[derive(Clone, Default)]
pub(crate) struct RequestAccounts(Arc<Mutex<Vec<(Auth, Principal, AccountState)>>>);

impl RequestAccounts {
    fn entries(&self) -> MutexGuard<'_, Vec<(Auth, Principal, AccountState)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn get(&self, auth: &Auth, principal: &Principal) -> Option<AccountState> {
        let entries = self.entries();
        let found = entries
            .iter()
            .rfind(|(of, whose, _)| Arc::ptr_eq(&of.0, &auth.0) && whose == principal);
        found.map(|(.., state)| state.clone())
    }

    pub(super) fn insert(&self, auth: &Auth, principal: &Principal, state: AccountState) {
        let mut entries = self.entries();
        entries.retain(|(of, whose, _)| !(Arc::ptr_eq(&of.0, &auth.0) && whose == principal));
        entries.push((auth.clone(), principal.clone(), state));
    }
}

/// Keeps accounts for a fixed time. When it is full, those that would expire first go.
pub(super) struct AccountCache {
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
    account: AccountState,
    expires: Millis,
    insertion: u64,
}

impl AccountCache {
    pub(super) fn new(keep_for: Millis, capacity: usize) -> Self {
        Self { keep_for, capacity, state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, CacheState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn get(&self, principal: &Principal, now: Millis) -> Option<AccountState> {
        let state = self.state();
        state
            .entries
            .get(principal)
            .filter(|entry| now < entry.expires)
            .map(|it| it.account.clone())
    }

    /// Waits for the realm's `answer`, and keeps it.
    pub(super) async fn fill(
        &self,
        principal: &Principal,
        now: Millis,
        answer: impl Future<Output = Result<AccountState, Error>>,
    ) -> Result<AccountState, Error> {
        let keep = |state: &mut CacheState, account: &AccountState| {
            if matches!(account, AccountState::Unchecked) {
                return;
            }
            state.insert(principal, account.clone(), now.saturating_add(self.keep_for));
            if state.entries.len() > self.capacity
                && let Some((_, oldest)) = state.by_age.pop_first()
            {
                state.entries.remove(&oldest);
            }
        };
        self.keep_unless_invalidated(answer, keep).await
    }

    /// Waits for an `answer` in which only the grants are new, and adds those to the account's entry.
    /// The entry keeps its expiry, since the rest of it is no newer than before.
    pub(super) async fn add_grants(
        &self,
        principal: &Principal,
        answer: impl Future<Output = Result<AccountState, Error>>,
    ) -> Result<AccountState, Error> {
        let keep = |state: &mut CacheState, account: &AccountState| {
            if let Some(entry) = state.entries.get_mut(principal)
                && let (AccountState::Present(kept), AccountState::Present(new)) =
                    (&mut entry.account, account)
            {
                kept.grants.clone_from(&new.grants);
            }
        };
        self.keep_unless_invalidated(answer, keep).await
    }

    /// An answer that was under way during an invalidation may be the old one, so it is not kept.
    async fn keep_unless_invalidated(
        &self,
        answer: impl Future<Output = Result<AccountState, Error>>,
        keep: impl FnOnce(&mut CacheState, &AccountState),
    ) -> Result<AccountState, Error> {
        let invalidations = self.state().invalidations;
        let account = answer.await?;
        let mut state = self.state();
        if state.invalidations == invalidations {
            keep(&mut state, &account);
        }
        Ok(account)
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
    fn insert(&mut self, principal: &Principal, account: AccountState, expires: Millis) {
        self.remove(principal);
        self.insertions += 1;
        let insertion = self.insertions;
        self.by_age.insert(insertion, principal.clone());
        self.entries.insert(principal.clone(), CacheEntry { account, expires, insertion });
    }

    fn remove(&mut self, principal: &Principal) {
        if let Some(entry) = self.entries.remove(principal) {
            self.by_age.remove(&entry.insertion);
        }
    }
}
