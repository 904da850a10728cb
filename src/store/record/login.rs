//! The JSON of the logins and clients inside a session's head. These types are the stored format.

use std::{net::IpAddr, num::NonZeroU64, sync::Arc};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::{
    Client, Fingerprint, FirstFactor, Login, LoginRole, Millis, ParentKind, Principal, Proof,
};

/// A realm and a name.
type StoredPrincipal = (String, String);

fn store(principal: &Principal) -> StoredPrincipal {
    (principal.realm().to_owned(), principal.name().to_owned())
}

fn restore((realm, name): StoredPrincipal) -> Principal {
    Principal::new(realm, name)
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredLogin {
    id: Uuid,
    principal: StoredPrincipal,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    aliases: Vec<StoredPrincipal>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    assumed: Vec<StoredPrincipal>,
    authenticated: Millis,
    #[serde(skip_serializing_if = "Option::is_none")]
    client: Option<StoredClient>,
    #[serde(skip_serializing_if = "Option::is_none")]
    remembered_in: Option<Uuid>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    recalled: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    second_factor: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    token: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    stamp: Option<Uuid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    changing_until: Option<NonZeroU64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    covers_children: bool,
}

impl StoredLogin {
    pub(super) fn of(login: &Login) -> Self {
        Self {
            id: login.id,
            principal: store(&login.principal),
            aliases: login.aliases.iter().map(store).collect(),
            assumed: login.assumed.iter().map(store).collect(),
            authenticated: login.authenticated,
            client: login.client.as_deref().map(StoredClient::of),
            remembered_in: login.remembered_in(),
            recalled: login.is_link(),
            second_factor: login.proof == Proof::TwoFactors,
            token: login.proof == Proof::Token,
            stamp: login.stamp.map(Fingerprint::into),
            changing_until: NonZeroU64::new(login.is_changing_until),
            covers_children: login.covers_children,
        }
    }

    pub(super) fn restore(self, kind: ParentKind) -> Arc<Login> {
        let remembered_in = self.remembered_in;
        let role = match kind {
            _ if self.recalled => LoginRole::Link { remembered_in },
            ParentKind::Browser => LoginRole::Authenticated { remembered_in },
            ParentKind::Remember => LoginRole::Remembered { parent: remembered_in },
        };
        Arc::new(Login {
            id: self.id,
            principal: restore(self.principal),
            aliases: self.aliases.into_iter().map(restore).collect(),
            assumed: self.assumed.into_iter().map(restore).collect(),
            authenticated: self.authenticated,
            client: self.client.map(StoredClient::restore),
            role,
            proof: match (self.token, self.second_factor) {
                (true, _) => Proof::Token,
                (false, true) => Proof::TwoFactors,
                (false, false) => Proof::OneFactor,
            },
            stamp: self.stamp.map(Fingerprint::from),
            is_changing_until: self.changing_until.map_or(0, NonZeroU64::get),
            covers_children: self.covers_children,
        })
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredClient {
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    agent: Option<Box<str>>,
}

impl StoredClient {
    pub(super) fn of(client: &Client) -> Self {
        Self { address: client.address, agent: client.agent.clone() }
    }

    pub(super) fn restore(self) -> Arc<Client> {
        Arc::new(Client { address: self.address, agent: self.agent })
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredFirstFactor {
    id: Uuid,
    principal: StoredPrincipal,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    aliases: Vec<StoredPrincipal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stamp: Option<Uuid>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    remember: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    return_to: Option<String>,
    expires: Millis,
    attempts_left: u32,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    complete: bool,
}

impl StoredFirstFactor {
    pub(super) fn of(first: &FirstFactor) -> Self {
        Self {
            id: first.id,
            principal: store(&first.principal),
            aliases: first.aliases.iter().map(store).collect(),
            stamp: first.stamp.map(Fingerprint::into),
            remember: first.remember,
            return_to: first.return_to.clone(),
            expires: first.expires,
            attempts_left: first.attempts_left,
            complete: first.is_complete,
        }
    }

    pub(super) fn restore(self) -> FirstFactor {
        FirstFactor {
            id: self.id,
            principal: restore(self.principal),
            aliases: self.aliases.into_iter().map(restore).collect(),
            stamp: self.stamp.map(Fingerprint::from),
            remember: self.remember,
            return_to: self.return_to,
            expires: self.expires,
            attempts_left: self.attempts_left,
            is_complete: self.complete,
        }
    }
}
