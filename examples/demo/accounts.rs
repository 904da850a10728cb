//! A realm of accounts with Argon2 password hashes.

use std::collections::HashMap;

use actix_subsession::auth::{Credentials, Grants, Realm, RealmError};
use actix_web::web;
use argon2::{
    Argon2,
    password_hash::{self, PasswordHasher, PasswordVerifier, phc::PasswordHash},
};
use tokio::sync::Semaphore;

/// Each check takes 19 MiB, so a flood of logins has to queue.
static CHECKS: Semaphore = Semaphore::const_new(4);

pub(crate) struct Accounts {
    hashes: HashMap<&'static str, PasswordHash>,
    /// Checked in place of an unknown account's hash, so that the time taken tells nothing.
    decoy: PasswordHash,
}

impl Accounts {
    /// Each account has its name as its password.
    pub(crate) fn named(names: &[&'static str]) -> password_hash::Result<Self> {
        let hash = |password: &str| Argon2::default().hash_password(password.as_bytes());
        let hashes = names.iter().map(|&name| Ok((name, hash(name)?)));
        Ok(Self { hashes: hashes.collect::<password_hash::Result<_>>()?, decoy: hash("")? })
    }
}

impl Realm for Accounts {
    async fn authenticate(&self, given: &Credentials) -> Result<Option<String>, RealmError> {
        let known = self.hashes.get(given.account());
        let (hash, password) = (known.unwrap_or(&self.decoy).clone(), given.secret().to_owned());
        let turn = CHECKS.acquire().await?;
        // On another thread, or every request of this worker would wait for the hash.
        let is_right = web::block(move || {
            let _turn = turn;
            Argon2::default().verify_password(password.as_bytes(), &hash).is_ok()
        });
        Ok((is_right.await? && known.is_some()).then(|| given.account().to_owned()))
    }

    async fn grants(&self, name: &str) -> Result<Grants, RealmError> {
        Ok(match name {
            "manager" => {
                Grants::new().permission("report:*".parse()?).permission("sessions:*".parse()?)
            }
            _ => Grants::new(),
        })
    }
}
