//! What a realm says of an account now, and what follows for its logins.
//!
//! A login keeps a hash of the stamps that its accounts had. Each check of the login compares that
//! with the present ones, and ends the login if they differ or an account is gone.
//!
//! Invariant: nothing cached ends a login. The realm is asked again, and the login is read after
//! that, since it may have made the change itself meanwhile.

use std::{any::Any, fmt, iter, sync::Arc};

use super::{Auth, Grants, Principal, Subject, cache::RequestAccounts};
use crate::{
    EndReason, Error, ErrorKind,
    model::{Fingerprint, Login},
    session::CallKind,
};

/// An account as it is now, from [`Realm::account`](super::Realm::account).
#[derive(Clone, Default)]
#[must_use]
pub struct Account {
    pub(super) grants: Option<Arc<Grants>>,
    stamp: Option<Fingerprint>,
    user: Option<Arc<dyn Any + Send + Sync>>,
    needs_second_factor: bool,
    /// It comes from a realm that does not implement `account`.
    pub(super) is_placeholder: bool,
}

impl Account {
    /// An account that exists, with no stamp, no user value and no second factor. Its roles and
    /// permissions come from [`Realm::grants`](super::Realm::grants).
    pub fn new() -> Self {
        Self::default()
    }

    pub(super) fn placeholder() -> Self {
        Self { is_placeholder: true, ..Self::new() }
    }

    /// Sets the roles and permissions, so that [`Realm::grants`](super::Realm::grants) need not be
    /// called.
    pub fn grants(mut self, grants: Grants) -> Self {
        (self.grants, self.is_placeholder) = (Some(Arc::new(grants)), false);
        self
    }

    /// A text that changes whenever the account's logins should end, such as its password's hash.
    /// Only a hash of it is stored.
    ///
    /// When the stamp changes, each login and API token of the account ends at its next request.
    /// Only a login that made the change through [`Subject::change_account`] stays. A login that
    /// was made before the realm gave stamps takes the first stamp that it sees.
    pub fn stamp(mut self, stamp: impl AsRef<str>) -> Self {
        self.stamp = Some(Fingerprint::of(["stamp", stamp.as_ref()]));
        self.is_placeholder = false;
        self
    }

    /// The app's own value for the account, which handlers take as a
    /// [`CurrentUser`](super::CurrentUser).
    pub fn user(mut self, user: impl Any + Send + Sync) -> Self {
        self.user = Some(Arc::new(user));
        self.is_placeholder = false;
        self
    }

    /// Whether a login needs a second factor. If so, only [`Subject::begin_login`] and
    /// [`Subject::begin_login_verified`] can log the account in.
    pub fn second_factor(mut self, is_needed: bool) -> Self {
        (self.needs_second_factor, self.is_placeholder) = (is_needed, false);
        self
    }
}

impl fmt::Debug for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Account")
            .field("grants", &self.grants)
            .field("second_factor", &self.needs_second_factor)
            .finish_non_exhaustive()
    }
}

/// A realm's answer about one account.
#[derive(Clone)]
pub(super) enum AccountState {
    /// The realm does not tell.
    Unchecked,
    Gone,
    Present(Account),
}

/// What a look at an account is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lookup {
    Cached,
    /// The same, and the answer has the grants.
    Grants,
    /// No cache may answer.
    Fresh,
}

/// What the realms say of all the accounts of one login together.
#[derive(Clone, Copy, Default)]
pub(super) struct Accounts {
    pub(super) stamp: Option<Fingerprint>,
    pub(super) needs_second_factor: bool,
}

impl Auth {
    pub(super) async fn account(
        &self,
        principal: &Principal,
        lookup: Lookup,
        request: Option<&RequestAccounts>,
    ) -> Result<AccountState, Error> {
        let (realms, cache) = (&self.0.realms, self.0.cache.as_ref());
        let now = || self.0.sessions.engine().now();
        let in_request = request.and_then(|request| request.get(self, principal));
        let known =
            in_request.or_else(|| cache?.get(principal, now())).filter(|_| lookup != Lookup::Fresh);
        let lacks_grants = |state: &AccountState| match state {
            AccountState::Present(account) => lookup == Lookup::Grants && account.grants.is_none(),
            AccountState::Unchecked => lookup == Lookup::Grants,
            AccountState::Gone => false,
        };
        let with_grants = async |state| {
            if !lacks_grants(&state) {
                return Ok(state);
            }
            let account =
                if let AccountState::Present(account) = state { account } else { Account::new() };
            Ok(AccountState::Present(account.grants(realms.grants(principal).await?)))
        };
        let asking = async { with_grants(realms.account(principal).await?).await };
        let state = match (known, cache) {
            (Some(known), _) if !lacks_grants(&known) => return Ok(known),
            (Some(known), Some(cache)) => cache.add_grants(principal, with_grants(known)).await?,
            (Some(known), None) => with_grants(known).await?,
            (None, Some(cache)) => cache.fill(principal, now(), asking).await?,
            (None, None) => asking.await?,
        };
        if let Some(request) = request.filter(|_| !matches!(state, AccountState::Unchecked)) {
            request.insert(self, principal, state.clone());
        }
        Ok(state)
    }

    pub(super) fn has_stamp_of(&self, login: &Login, accounts: Accounts) -> bool {
        accounts.stamp.is_none()
            || accounts.stamp == login.stamp
            || self.0.sessions.engine().now() < login.is_changing_until
    }

    /// Whether a new stamp will end the login at its next request. It may never make one.
    pub(super) async fn is_outdated(
        &self,
        login: &Login,
        asked: &RequestAccounts,
    ) -> Result<bool, Error> {
        if login.stamp.is_none() {
            return Ok(false);
        }
        let is_asked = login.identities().all(|principal| asked.get(self, principal).is_some());
        let lookup = if is_asked { Lookup::Cached } else { Lookup::Fresh };
        let accounts = self.accounts(&login.principal, &login.aliases, lookup, Some(asked)).await?;
        Ok(accounts.is_some_and(|accounts| !self.has_stamp_of(login, accounts)))
    }

    /// `None` if one of the accounts is gone.
    pub(super) async fn accounts(
        &self,
        principal: &Principal,
        aliases: &[Principal],
        lookup: Lookup,
        request: Option<&RequestAccounts>,
    ) -> Result<Option<Accounts>, Error> {
        let mut all = Accounts::default();
        for principal in iter::once(principal).chain(aliases) {
            match self.account(principal, lookup, request).await? {
                AccountState::Gone => return Ok(None),
                AccountState::Unchecked => {}
                AccountState::Present(account) => {
                    all.needs_second_factor |= account.needs_second_factor;
                    all.stamp = match (all.stamp, account.stamp) {
                        (Some(earlier), Some(stamp)) => Some(earlier.followed_by(stamp)),
                        (earlier, stamp) => earlier.or(stamp),
                    };
                }
            }
        }
        Ok(Some(all))
    }
}

impl Subject {
    /// Whether the login's accounts still stand behind it. If not, it ends.
    pub(super) async fn check_accounts(&self, login: &Login) -> Result<bool, Error> {
        let is_current = |accounts| self.auth.has_stamp_of(login, accounts);
        if self.accounts_of(login, Lookup::Cached).await?.is_some_and(is_current) {
            return Ok(true);
        }
        let (is_valid, outcome) = match self.accounts_of(login, Lookup::Fresh).await? {
            Some(accounts) if is_current(accounts) => return Ok(true),
            Some(accounts) if login.stamp.is_none() => {
                (true, self.restamp(login, accounts.stamp).await)
            }
            accounts => match self.read_again(login).await {
                Ok(Some(held))
                    if accounts.is_some_and(|accounts| {
                        held.stamp != login.stamp || self.auth.has_stamp_of(&held, accounts)
                    }) =>
                {
                    return Ok(true);
                }
                Ok(Some(_)) => {
                    (false, self.login_session().end_and_forget(EndReason::Revoked).await)
                }
                gone => (false, gone.map(drop)),
            },
        };
        // The answer stands, and the next request tries again.
        if let Err(error) = outcome {
            tracing::debug!(login = %login.id, %error, "a login could not follow its account");
        }
        Ok(is_valid)
    }

    /// The login as its session holds it now, on any node.
    async fn read_again(&self, login: &Login) -> Result<Option<Arc<Login>>, Error> {
        let session = self.login_session();
        let session = if login.is_authenticated() { session } else { session.remembered() };
        // Unlike a read, this kind of call always asks a shared store.
        let (session, kind) = (session.passive(), CallKind::WriteIfPresent);
        let held = session.call_or(kind, |it| Ok(it.login().cloned()), |_| Ok(None)).await?;
        Ok(held.filter(|held| held.id == login.id))
    }

    pub(super) async fn accounts_of(
        &self,
        login: &Login,
        lookup: Lookup,
    ) -> Result<Option<Accounts>, Error> {
        self.auth.accounts(&login.principal, &login.aliases, lookup, self.request_accounts()).await
    }

    pub(super) async fn restamp(
        &self,
        login: &Login,
        stamp: Option<Fingerprint>,
    ) -> Result<(), Error> {
        self.update_login(login, move |held| (held.stamp, held.is_changing_until) = (stamp, 0))
            .await
    }

    /// Changes the login in every place that holds it.
    pub(super) async fn update_login(
        &self,
        login: &Login,
        change: impl Fn(&mut Login) + Copy + Send + 'static,
    ) -> Result<(), Error> {
        let id = login.id;
        let update = move |held: &Login| {
            let mut updated = (held.id == id).then(|| held.clone())?;
            change(&mut updated);
            Some(updated)
        };
        self.session.sessions().update_logins(login.principal.name(), update).await
    }

    /// The value that the realm gave as the [`user`](Account::user) of the principal in effect,
    /// authenticated or only remembered. `None` if no one is logged in.
    ///
    /// # Errors
    /// `Setup` if the realm gave no user, or one that is not a `T`.
    pub async fn user<T: Any + Send + Sync>(&self) -> Result<Option<Arc<T>>, Error> {
        let Some(identity) = self.identity().await? else { return Ok(None) };
        let principal = identity.principal();
        let user =
            match self.auth.account(principal, Lookup::Cached, self.request_accounts()).await? {
                AccountState::Gone => return Ok(None),
                AccountState::Unchecked => None,
                AccountState::Present(account) => account.user,
            };
        user.and_then(|user| user.downcast().ok()).map(Some).ok_or_else(|| {
            let (realm, wanted) = (principal.realm(), std::any::type_name::<T>());
            let message = format!(
                "the realm {realm:?} gave no user of the type {wanted}; implement `Realm::account` \
                 and pass one to `Account::user`"
            );
            Error::new(ErrorKind::Setup, message)
        })
    }
}
