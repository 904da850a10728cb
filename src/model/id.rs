//! The names of sessions: keys, serials and public ids.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use smol_str::SmolStr;
use uuid::Uuid;

use crate::{Error, ErrorKind};

/// Tells a parent's children apart, past ones included: they are numbered from 1 as they are created.
pub(crate) type Serial = u32;

/// The serial that stands for the parent itself.
pub(crate) const PARENT: Serial = 0;

/// The name of a child within its parent.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Key(SmolStr);

impl Key {
    /// Checks `text`. The error completes the sentence "the key …".
    pub(crate) fn check(text: &str, max_bytes: usize) -> Result<(), String> {
        if text.is_empty() {
            Err("is empty".into())
        } else if text.len() > max_bytes {
            Err(format!("is longer than max_key_bytes ({max_bytes})"))
        } else if text.chars().any(char::is_control) {
            Err("holds a control character".into())
        } else {
            Ok(())
        }
    }

    pub(crate) fn new(text: &str, max_bytes: usize) -> Result<Self, Error> {
        match Self::check(text, max_bytes) {
            Ok(()) => Ok(Self(text.into())),
            Err(fault) => {
                Err(Error::new(ErrorKind::InvalidInput, format!("the session key {fault}")))
            }
        }
    }

    /// For a key that was checked when it was stored, under the limits of that time.
    pub(crate) fn stored(text: &str) -> Self {
        Self(text.into())
    }

    /// Where a parent's own login is remembered. No real key holds a control character.
    pub(crate) fn of_remembered_parent() -> Self {
        Self("\u{1}".into())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

pub(crate) fn new_parent_id() -> Uuid {
    parent_of(Uuid::new_v4())
}

/// A parent's last 32 bits follow from its other 96, and a child's differ from them by its serial.
/// So a child's id leads to its parent without an index.
fn parent_of(uuid: Uuid) -> Uuid {
    let high = uuid.as_u128() >> 32;
    let low = (high ^ (high >> 32) ^ (high >> 64)) as u32;
    Uuid::from_u128(high << 32 | u128::from(low))
}

/// The public id of a session: a UUID for a parent, `<key>_<uuid>` for a child.
///
/// It never changes, is never used again, opens nothing over HTTP, and is safe to log.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId {
    pub(crate) parent: Uuid,
    pub(crate) child: Option<(Key, Serial)>,
}

impl SessionId {
    pub(crate) fn of_parent(parent: Uuid) -> Self {
        Self { parent, child: None }
    }

    /// The id of the parent; for a parent, its own.
    pub fn parent(&self) -> Self {
        Self::of_parent(self.parent)
    }

    /// A child's key; `None` for a parent.
    pub fn key(&self) -> Option<&str> {
        self.child.as_ref().map(|(key, _)| key.as_str())
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.child {
            None => self.parent.fmt(f),
            Some((key, serial)) => {
                let uuid = Uuid::from_u128(self.parent.as_u128() ^ u128::from(*serial));
                write!(f, "{}_{uuid}", key.as_str())
            }
        }
    }
}

impl fmt::Debug for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SessionId").field(&self.to_string()).finish()
    }
}

impl FromStr for SessionId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (key, uuid) =
            text.rsplit_once('_').map_or((None, text), |(key, uuid)| (Some(key), uuid));
        let uuid = Uuid::try_parse(uuid).map_err(|cause| {
            Error::caused(ErrorKind::InvalidInput, "a session id is a UUID or <key>_<UUID>", cause)
        })?;
        let Some(key) = key else { return Ok(Self::of_parent(uuid)) };
        let parent = parent_of(uuid);
        let serial = (parent.as_u128() ^ uuid.as_u128()) as Serial;
        Ok(Self { parent, child: Some((Key::new(key, usize::MAX)?, serial)) })
    }
}

impl Serialize for SessionId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for SessionId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}
