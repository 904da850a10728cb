//! The JSON of the fields `p` and `c<serial>`. These types are the stored format: they mirror the
//! model so that the model can change without them.

use std::{num::NonZeroU64, sync::Arc};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use uuid::Uuid;

use super::login::{StoredClient, StoredFirstFactor, StoredLogin};
use crate::model::{
    Child, Delivery, Digest, EndReason, Fingerprint, Flash, FlashLevel, Key, Lifecycle,
    LoginRenewal, Millis, Parent, ParentKind, Serial, SessionData, Timeouts, TokenLimits,
    Transient,
};

#[derive(Serialize, Deserialize)]
pub(super) struct ParentHead {
    kind: StoredKind,
    secret_hash: Hash,
    generation: u32,
    births: Serial,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    watched: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    retired: Vec<(Hash, Millis)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    renewal: Option<StoredRenewal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_login: Option<NonZeroU64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_lifetime: Option<NonZeroU64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_key: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    cross_site: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    departed: Vec<(Serial, EndReason)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ended: Option<(EndReason, Millis)>,
    /// `child_idle`, `parent_idle`, `lifetime` and `remember_for`.
    #[serde(skip_serializing_if = "Option::is_none")]
    timeouts: Option<[Millis; 4]>,
    session: SessionHead,
}

impl ParentHead {
    pub(super) fn of(parent: &Parent, timeouts: Timeouts) -> Self {
        let Timeouts { child_idle, parent_idle, lifetime, remember_for } = timeouts;
        Self {
            timeouts: parent.is_live().then_some([child_idle, parent_idle, lifetime, remember_for]),
            kind: match parent.kind {
                ParentKind::Browser => StoredKind::Browser,
                ParentKind::Remember => StoredKind::Remember,
            },
            secret_hash: Hash(parent.digest),
            generation: parent.generation,
            births: parent.last_serial,
            watched: parent.watched,
            retired: parent
                .previous_secrets
                .iter()
                .map(|&(digest, at)| (Hash(digest), at))
                .collect(),
            renewal: parent.login_renewal.as_deref().map(StoredRenewal::of),
            last_login: NonZeroU64::new(parent.last_login),
            token_lifetime: parent.api_token.as_ref().map(|token| token.lifetime),
            token_key: parent
                .api_token
                .as_ref()
                .and_then(|it| Some(it.key.as_ref()?.as_str().into())),
            cross_site: parent.is_cross_site,
            departed: parent.ended_children.to_vec(),
            ended: match parent.lifecycle {
                Lifecycle::Ended(reason, at) => Some((reason, at)),
                Lifecycle::Live | Lifecycle::NotCreated => None,
            },
            session: SessionHead::of(&parent.root),
        }
    }

    pub(super) fn restore(self, parent: &mut Parent) {
        parent.kind = match self.kind {
            StoredKind::Browser => ParentKind::Browser,
            StoredKind::Remember => ParentKind::Remember,
        };
        parent.digest = self.secret_hash.0;
        parent.generation = self.generation;
        parent.last_serial = self.births;
        parent.watched = self.watched;
        parent.previous_secrets = self.retired.into_iter().map(|(hash, at)| (hash.0, at)).collect();
        parent.login_renewal = self.renewal.map(StoredRenewal::restore);
        parent.last_login = self.last_login.map_or(0, NonZeroU64::get);
        let key = self.token_key.as_deref().map(Key::stored);
        parent.api_token =
            self.token_lifetime.map(|lifetime| Arc::new(TokenLimits { lifetime, key }));
        parent.is_cross_site = self.cross_site;
        parent.ended_children = self.departed.into();
        parent.lifecycle =
            self.ended.map_or(Lifecycle::Live, |(reason, at)| Lifecycle::Ended(reason, at));
        parent.former_timeouts =
            self.timeouts.map(|[child_idle, parent_idle, lifetime, remember_for]| {
                Box::new(Timeouts { child_idle, parent_idle, lifetime, remember_for })
            });
        self.session.restore(&mut parent.root, parent.kind);
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum StoredKind {
    Browser,
    Remember,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ChildHead {
    pub(super) key: String,
    pub(super) session: SessionHead,
}

impl ChildHead {
    pub(super) fn of(child: &Child) -> Self {
        Self { key: child.key.as_str().into(), session: SessionHead::of(&child.data) }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct SessionHead {
    since: u32,
    created: Millis,
    accessed: Millis,
    #[serde(skip_serializing_if = "Option::is_none")]
    idle: Option<NonZeroU64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lifetime_start: Option<NonZeroU64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    login: Option<StoredLogin>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client: Option<StoredClient>,
    #[serde(skip_serializing_if = "Option::is_none")]
    first_factor: Option<StoredFirstFactor>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    flashes: Vec<(FlashLevel, String)>,
}

impl SessionHead {
    fn of(data: &SessionData) -> Self {
        let transient = data.transient.as_deref();
        let flashes = transient.iter().flat_map(|transient| &transient.flashes);
        Self {
            first_factor: transient
                .and_then(|it| it.first_factor.as_ref())
                .map(StoredFirstFactor::of),
            flashes: flashes.map(|flash| (flash.level, flash.text.clone())).collect(),
            since: data.min_generation,
            created: data.created,
            accessed: data.accessed,
            idle: data.idle,
            lifetime_start: data.lifetime_start,
            login: data.login.as_deref().map(StoredLogin::of),
            client: data.client.as_deref().map(StoredClient::of),
        }
    }

    pub(super) fn restore(self, data: &mut SessionData, kind: ParentKind) {
        data.min_generation = self.since;
        data.created = self.created;
        data.accessed = self.accessed;
        data.saved = self.accessed;
        data.idle = self.idle;
        data.lifetime_start = self.lifetime_start;
        data.login = self.login.map(|login| login.restore(kind));
        data.client = self.client.map(StoredClient::restore);
        let flashes = self.flashes.into_iter().map(|(level, text)| Flash { level, text }).collect();
        let first_factor = self.first_factor.map(StoredFirstFactor::restore);
        data.transient = Transient { first_factor, flashes }.into_shared();
    }
}

#[derive(Serialize, Deserialize)]
struct StoredRenewal {
    serial: Serial,
    #[serde(skip_serializing_if = "Option::is_none")]
    fingerprint: Option<Uuid>,
    old_generation: u32,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    old: Vec<Hash>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    twins: Vec<Hash>,
    at: Millis,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    confirmed: bool,
}

impl StoredRenewal {
    fn of(renewal: &LoginRenewal) -> Self {
        let (at, confirmed) = match renewal.delivery {
            Delivery::Pending { since } => (since, false),
            Delivery::Confirmed { at } => (at, true),
        };
        Self {
            serial: renewal.serial,
            fingerprint: renewal.fingerprint.map(Fingerprint::into),
            old_generation: renewal.old_generation,
            old: renewal.old_secrets.iter().copied().map(Hash).collect(),
            twins: renewal.twins.iter().copied().map(Hash).collect(),
            at,
            confirmed,
        }
    }

    fn restore(self) -> Arc<LoginRenewal> {
        let (at, digests) = (self.at, |all: Vec<Hash>| all.into_iter().map(|it| it.0).collect());
        Arc::new(LoginRenewal {
            serial: self.serial,
            fingerprint: self.fingerprint.map(Fingerprint::from),
            old_generation: self.old_generation,
            old_secrets: digests(self.old),
            twins: digests(self.twins),
            delivery: if self.confirmed {
                Delivery::Confirmed { at }
            } else {
                Delivery::Pending { since: at }
            },
        })
    }
}

struct Hash(Digest);

impl Serialize for Hash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&URL_SAFE_NO_PAD.encode(self.0.0))
    }
}

impl<'de> Deserialize<'de> for Hash {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = URL_SAFE_NO_PAD.decode(String::deserialize(deserializer)?).ok();
        let hash = bytes.and_then(|bytes| bytes.try_into().ok()).map(|bytes| Self(Digest(bytes)));
        hash.ok_or_else(|| de::Error::custom("not 32 bytes in base64url"))
    }
}
