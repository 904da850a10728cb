use std::{fmt, iter, sync::Arc};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::{Client, Millis};

/// An account in a realm. The same name in two realms is two principals.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Principal {
    realm: String,
    name: String,
}

impl Principal {
    /// The account `name` in the realm called `realm`.
    pub fn new(realm: impl Into<String>, name: impl Into<String>) -> Self {
        Self { realm: realm.into(), name: name.into() }
    }

    /// The name of its realm.
    pub fn realm(&self) -> &str {
        &self.realm
    }

    /// Its name within the realm.
    pub fn name(&self) -> &str {
        &self.name
    }
}

/// Who is logged in on one session.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Login {
    /// Shared with the remembered copy, so that the two are listed and revoked as one.
    pub(crate) id: Uuid,
    pub(crate) principal: Principal,
    /// The same person in the further realms that accepted the credentials.
    pub(crate) aliases: Vec<Principal>,
    /// The run-as stack; the last is in effect.
    pub(crate) assumed: Vec<Principal>,
    pub(crate) authenticated: Millis,
    pub(crate) client: Option<Arc<Client>>,
    /// The parent that holds the remembered copy.
    pub(crate) remembered_in: Option<Uuid>,
    /// It only notes that a remembered login uses this session, so that the session ends with that
    /// login and passes to nobody else. It lets nobody in.
    pub(crate) is_link: bool,
}

impl Login {
    /// The real principal, then its aliases.
    pub(crate) fn identities(&self) -> impl Iterator<Item = &Principal> {
        iter::once(&self.principal).chain(&self.aliases)
    }

    pub(super) fn bytes(&self) -> usize {
        let cost = |one: &Principal| size_of::<Principal>() + one.realm.len() + one.name.len();
        size_of::<Self>() + self.identities().chain(&self.assumed).map(cost).sum::<usize>()
    }
}

/// What logins are indexed by: a hash of the principal's name, so that no user's text is in a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PrincipalHash(pub(crate) u128);

impl PrincipalHash {
    pub(crate) fn of(name: &str) -> Self {
        Self(u128::from_be_bytes(std::array::from_fn({
            let hash = Sha256::digest(name);
            move |index| hash[index]
        })))
    }
}

impl fmt::Display for PrincipalHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}
