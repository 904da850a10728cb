//! A realm of accounts with Argon2 password hashes.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use actix_subsession::auth::{Account, Credentials, Grants, Realm, RealmError};
use actix_web::web;
use argon2::{
    Argon2,
    password_hash::{self, PasswordHasher, PasswordVerifier, phc::PasswordHash},
};
use tokio::sync::Semaphore;

/// Each hash takes 19 MiB, so a flood of logins has to queue.
static HASHERS: Semaphore = Semaphore::const_new(4);

/// What handlers get to know of an account.
pub(crate) struct User {
    pub(crate) name: String,
}

pub(crate) struct Accounts {
    /// It stands for the app's table of accounts.
    hashes: Mutex<HashMap<String, PasswordHash>>,
    /// Checked in place of an unknown account's hash, so that the time taken tells nothing.
    decoy: PasswordHash,
}

impl Accounts {
    /// Each account has its name as its password.
    pub(crate) fn named(names: &[&str]) -> password_hash::Result<Self> {
        // A real table keeps its random salts. With new ones, each start would change the stamps.
        let hash = |name: &str| {
            Argon2::default()
                .hash_password_with_salt(name.as_bytes(), format!("salt of {name}").as_bytes())
        };
        let hashes = names.iter().map(|&name| Ok((name.to_owned(), hash(name)?)));
        Ok(Self {
            hashes: Mutex::new(hashes.collect::<password_hash::Result<_>>()?),
            decoy: hash("")?,
        })
    }

    pub(crate) async fn set_password(
        &self,
        name: &str,
        password: String,
    ) -> Result<(), RealmError> {
        let hash = with_argon2(move |argon2| argon2.hash_password(password.as_bytes())).await??;
        self.hashes().insert(name.to_owned(), hash);
        Ok(())
    }

    fn hashes(&self) -> MutexGuard<'_, HashMap<String, PasswordHash>> {
        self.hashes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// On another thread, or every request of this worker would wait for the hash.
async fn with_argon2<T: Send + 'static>(
    work: impl FnOnce(Argon2<'_>) -> T + Send + 'static,
) -> Result<T, RealmError> {
    let permit = HASHERS.acquire().await?;
    let hashing = web::block(move || {
        let _permit = permit;
        work(Argon2::default())
    });
    Ok(hashing.await?)
}

impl Realm for Accounts {
    async fn authenticate(&self, given: &Credentials) -> Result<Option<String>, RealmError> {
        let known = self.hashes().get(given.account()).cloned();
        let is_known = known.is_some();
        let (hash, password) =
            (known.unwrap_or_else(|| self.decoy.clone()), given.secret().to_owned());
        let is_right =
            with_argon2(move |argon2| argon2.verify_password(password.as_bytes(), &hash).is_ok());
        Ok((is_right.await? && is_known).then(|| given.account().to_owned()))
    }

    async fn account(&self, name: &str) -> Result<Option<Account>, RealmError> {
        let Some(hash) = self.hashes().get(name).map(PasswordHash::to_string) else {
            return Ok(None);
        };
        let grants = match name {
            "manager" => {
                Grants::new().permission("report:*".parse()?).permission("sessions:*".parse()?)
            }
            "auditor" => Grants::new().permission("report:read".parse()?),
            _ => Grants::new(),
        };
        let account = Account::new().stamp(hash).grants(grants).user(User { name: name.into() });
        Ok(Some(account.second_factor(name == "auditor")))
    }
}
