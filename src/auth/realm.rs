//! Sources of accounts, and how several of them decide on a login.

use std::{error::Error as StdError, fmt, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};

use super::{Account, Grants, Principal, account::AccountState};
use crate::{Error, ErrorKind};

/// Why a realm could not answer. It becomes the cause of a 503, and no client sees it.
pub type RealmError = Box<dyn StdError + Send + Sync>;

/// A source of accounts: a table, a directory, an identity provider.
///
/// Its calls run on the caller's thread, so hash passwords with `web::block`.
pub trait Realm: Send + Sync + 'static {
    /// Returns the account's name if the credentials are right. Always return the same spelling,
    /// whatever the user typed, since logins are listed and revoked by that name.
    ///
    /// Return `None` for an unknown account and for a wrong password, and take the same time for
    /// both.
    ///
    /// By default it accepts nobody, which suits a realm that only
    /// [`login_verified`](super::Subject::login_verified) uses.
    ///
    /// # Errors
    /// Only if the realm cannot answer, as when its database is down. The request then gets a 503.
    fn authenticate(
        &self,
        _credentials: &Credentials,
    ) -> impl Future<Output = Result<Option<String>, RealmError>> + Send {
        async { Ok(None) }
    }

    /// Returns the roles and permissions that the account `name` has now. Return none for an
    /// account that no longer exists. By default no account has any.
    ///
    /// # Errors
    /// Only if the realm cannot answer, as when its database is down. The request then gets a 503.
    fn grants(&self, _name: &str) -> impl Future<Output = Result<Grants, RealmError>> + Send {
        async { Ok(Grants::new()) }
    }

    /// Returns the account `name` as it is now, or `None` if it was deleted or disabled. The logins
    /// of such an account end at their next request.
    ///
    /// A realm that implements this is asked once in each request that checks a login, and that
    /// one answer can give the [stamp](Account::stamp), the [grants](Account::grants) and the
    /// [user](Account::user). By default every account counts as present.
    ///
    /// If the account has a stamp, a login calls [`authenticate`](Self::authenticate) a second time
    /// after it has read the stamp. An old password can then never get the stamp of a new one.
    ///
    /// # Errors
    /// Only if the realm cannot answer, as when its database is down. The request then gets a 503.
    fn account(
        &self,
        _name: &str,
    ) -> impl Future<Output = Result<Option<Account>, RealmError>> + Send {
        async { Ok(Some(Account::placeholder())) }
    }
}

impl<R: Realm> Realm for Arc<R> {
    async fn authenticate(&self, credentials: &Credentials) -> Result<Option<String>, RealmError> {
        R::authenticate(self, credentials).await
    }

    async fn grants(&self, name: &str) -> Result<Grants, RealmError> {
        R::grants(self, name).await
    }

    async fn account(&self, name: &str) -> Result<Option<Account>, RealmError> {
        R::account(self, name).await
    }
}

/// What a user gave to log in. `Debug` shows neither the secret nor the account, since people type
/// one in place of the other.
#[derive(Clone)]
pub struct Credentials {
    account: String,
    secret: String,
    realm: Option<String>,
}

impl Credentials {
    /// An account's name, and its password or other secret.
    pub fn new(account: impl Into<String>, secret: impl Into<String>) -> Self {
        Self { account: account.into(), secret: secret.into(), realm: None }
    }

    /// Has only the realm called `realm` check these credentials. With [`Strategy::All`], every
    /// realm still has to accept them.
    #[must_use]
    pub fn for_realm(mut self, realm: impl Into<String>) -> Self {
        self.realm = Some(realm.into());
        self
    }

    /// The account's name as the user typed it.
    pub fn account(&self) -> &str {
        &self.account
    }

    /// The password or other secret.
    pub fn secret(&self) -> &str {
        &self.secret
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("realm", &self.realm).finish_non_exhaustive()
    }
}

/// How several realms decide on a login. They are asked in the order in which they were added.
///
/// The first realm that accepts gives the principal. The login also has the grants of each further
/// one that accepts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Realms are asked until one accepts. The default.
    #[default]
    FirstSuccess,
    /// All are asked, and one must accept.
    AtLeastOne,
    /// All are asked, and all must accept.
    All,
}

type RealmFuture<'a, T> = BoxFuture<'a, Result<T, RealmError>>;

/// [`Realm`] as an object. Each call starts inside its future, where a panic is caught.
trait AnyRealm: Send + Sync {
    fn authenticate<'a>(&'a self, credentials: &'a Credentials) -> RealmFuture<'a, Option<String>>;
    fn grants<'a>(&'a self, name: &'a str) -> RealmFuture<'a, Grants>;
    fn account<'a>(&'a self, name: &'a str) -> RealmFuture<'a, Option<Account>>;
}

impl<R: Realm> AnyRealm for R {
    fn authenticate<'a>(&'a self, credentials: &'a Credentials) -> RealmFuture<'a, Option<String>> {
        Box::pin(async move { Realm::authenticate(self, credentials).await })
    }

    fn grants<'a>(&'a self, name: &'a str) -> RealmFuture<'a, Grants> {
        Box::pin(async move { Realm::grants(self, name).await })
    }

    fn account<'a>(&'a self, name: &'a str) -> RealmFuture<'a, Option<Account>> {
        Box::pin(async move { Realm::account(self, name).await })
    }
}

pub(super) struct Realms {
    all: Vec<(String, Box<dyn AnyRealm>)>,
    pub(super) strategy: Strategy,
    pub(super) timeout: Duration,
}

impl Realms {
    pub(super) fn new() -> Self {
        Self { all: Vec::new(), strategy: Strategy::default(), timeout: Duration::from_secs(10) }
    }

    pub(super) fn add(&mut self, name: String, realm: impl Realm) {
        self.all.push((name, Box::new(realm)));
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.all.iter().map(|(name, _)| name.as_str())
    }

    pub(super) fn has(&self, realm: &str) -> bool {
        self.names().any(|name| name == realm)
    }

    /// The principal and its aliases.
    pub(super) async fn authenticate(
        &self,
        credentials: &Credentials,
    ) -> Result<(Principal, Vec<Principal>), Error> {
        let only = credentials.realm.as_ref().filter(|_| self.strategy != Strategy::All);
        let (mut accepted, mut outage) = (Vec::new(), None);
        for (name, realm) in &self.all {
            if only.is_some_and(|only| only != name) {
                continue;
            }
            match self.ask(name, realm.authenticate(credentials)).await {
                Ok(account) => {
                    accepted.extend(account.map(|account| Principal::new(name, account)))
                }
                Err(error) => outage = outage.or(Some(error)),
            }
            if self.strategy == Strategy::FirstSuccess && !accepted.is_empty() {
                break;
            }
        }
        let needed = if self.strategy == Strategy::All { self.all.len() } else { 1 };
        if accepted.len() >= needed {
            return Ok((accepted.remove(0), accepted));
        }
        // The realm that did not answer might have accepted.
        Err(outage.unwrap_or_else(wrong_credentials))
    }

    pub(super) async fn grants(&self, principal: &Principal) -> Result<Grants, Error> {
        match self.all.iter().find(|(name, _)| name == principal.realm()) {
            Some((name, realm)) => self.ask(name, realm.grants(principal.name())).await,
            None => Ok(Grants::new()),
        }
    }

    pub(super) async fn account(&self, principal: &Principal) -> Result<AccountState, Error> {
        let Some((name, realm)) = self.all.iter().find(|(name, _)| name == principal.realm())
        else {
            return Ok(AccountState::Unchecked);
        };
        Ok(match self.ask(name, realm.account(principal.name())).await? {
            None => AccountState::Gone,
            Some(account) if account.is_placeholder => AccountState::Unchecked,
            Some(account) => AccountState::Present(account),
        })
    }

    async fn ask<T>(&self, realm: &str, question: RealmFuture<'_, T>) -> Result<T, Error> {
        let mut question = AssertUnwindSafe(question).catch_unwind();
        // Most answers about accounts are there at once, and need no timer.
        let answer = match (&mut question).now_or_never() {
            Some(answer) => Ok(answer),
            None => tokio::time::timeout(self.timeout, question).await,
        };
        let (message, cause) = match answer {
            Ok(Ok(Ok(answer))) => return Ok(answer),
            Ok(Err(_)) => {
                return Err(Error::new(
                    ErrorKind::Panicked,
                    format!("the realm {realm:?} panicked"),
                ));
            }
            Ok(Ok(Err(cause))) => (format!("the realm {realm:?} failed"), cause),
            Err(late) => {
                (format!("the realm {realm:?} did not answer within realm_timeout"), late.into())
            }
        };
        tracing::warn!(%cause, "{message}");
        Err(Error::caused(ErrorKind::Unavailable, message, cause))
    }
}

pub(super) fn wrong_credentials() -> Error {
    Error::new(ErrorKind::Unauthenticated, "the account or its secret is wrong")
}
