//! Who is logged in.

use std::{fmt, iter, sync::Arc};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::{Client, Fingerprint, Millis};

/// What a login counts towards the limits besides its principals.
const LOGIN_BYTES: usize = 152;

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

    /// What a `step` of this principal's login has proved. With the `stamp` in it, the new password
    /// never repeats a login that somebody made with the old one.
    pub(crate) fn fingerprint(&self, step: &str, stamp: Option<Fingerprint>) -> Fingerprint {
        let proved = Fingerprint::of([step, &self.realm, &self.name]);
        stamp.map_or(proved, |stamp| proved.followed_by(stamp))
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.realm.len() + self.name.len()
    }
}

/// Who is logged in on one session.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Login {
    /// The same in each of its roles, so that they are listed and revoked as one.
    pub(crate) id: Uuid,
    pub(crate) principal: Principal,
    /// The same person in the further realms that accepted the credentials.
    pub(crate) aliases: Vec<Principal>,
    /// The run-as stack; the last is in effect.
    pub(crate) assumed: Vec<Principal>,
    pub(crate) authenticated: Millis,
    pub(crate) client: Option<Arc<Client>>,
    pub(crate) role: LoginRole,
    pub(crate) proof: Proof,
    /// A hash of the stamps that its accounts had. `None` if their realms gave none.
    pub(crate) stamp: Option<Fingerprint>,
    /// Until then it may outlive a change of the stamp, because it is making that change itself.
    pub(crate) is_changing_until: Millis,
    /// It is on a parent whose children go by it, as under `LoginOn::Parent`.
    pub(crate) covers_children: bool,
}

/// How a login came about.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Proof {
    OneFactor,
    TwoFactors,
    /// The app issued an API token.
    Token,
}

/// A login that waits for its second factor. It is kept apart from [`Login`], so that nothing can
/// take it for one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct FirstFactor {
    pub(crate) id: Uuid,
    pub(crate) principal: Principal,
    pub(crate) aliases: Vec<Principal>,
    pub(crate) stamp: Option<Fingerprint>,
    pub(crate) remember: bool,
    pub(crate) return_to: Option<String>,
    pub(crate) expires: Millis,
    pub(crate) attempts_left: u32,
    /// The login is complete. Only a repeat of its last step, as from a double click, still sees this.
    pub(crate) is_complete: bool,
}

impl FirstFactor {
    pub(super) fn bytes(&self) -> usize {
        let principals = iter::once(&self.principal).chain(&self.aliases).map(Principal::bytes);
        LOGIN_BYTES + principals.sum::<usize>() + self.return_to.as_deref().map_or(0, str::len)
    }
}

/// Why a session holds a login. `session::remember` explains how the three belong together.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum LoginRole {
    /// The user logged in during this session.
    Authenticated { remembered_in: Option<Uuid> },
    /// The session is the child of a remember-me parent that keeps the login. A stored record may
    /// leave that parent's id out.
    Remembered { parent: Option<Uuid> },
    /// A remembered user came back to this session. The link itself lets nobody in.
    Link { remembered_in: Option<Uuid> },
}

impl Login {
    /// The remember-me parent that keeps this login, if it is remembered.
    pub(crate) fn remembered_in(&self) -> Option<Uuid> {
        match self.role {
            LoginRole::Authenticated { remembered_in } | LoginRole::Link { remembered_in } => {
                remembered_in
            }
            LoginRole::Remembered { parent } => parent,
        }
    }

    pub(crate) fn is_authenticated(&self) -> bool {
        matches!(self.role, LoginRole::Authenticated { .. })
    }

    pub(crate) fn is_link(&self) -> bool {
        matches!(self.role, LoginRole::Link { .. })
    }

    /// What its credentials have proved.
    pub(crate) fn fingerprint(&self) -> Fingerprint {
        self.principal.fingerprint("principal", self.stamp)
    }

    /// Whether the `new` login takes over this one's place under the cap, and its being remembered.
    /// A login that a new stamp has outdated has neither to pass on.
    pub(crate) fn is_continued_by(&self, new: &Self) -> bool {
        let is_outdated = self.aliases == new.aliases
            && self.stamp.zip(new.stamp).is_some_and(|(old, new)| old != new)
            && self.is_changing_until <= new.authenticated;
        self.principal == new.principal && !is_outdated
    }

    /// The real principal, then its aliases.
    pub(crate) fn identities(&self) -> impl Iterator<Item = &Principal> {
        iter::once(&self.principal).chain(&self.aliases)
    }

    pub(super) fn bytes(&self) -> usize {
        LOGIN_BYTES + self.identities().chain(&self.assumed).map(Principal::bytes).sum::<usize>()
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
