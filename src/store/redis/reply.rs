//! Reads the server's replies. No error quotes one, as it may hold session data.

use std::time::{Duration, SystemTime};

use redis::Value;
use uuid::Uuid;

use super::layout::{BadTag, VERSION_FIELD, VersionTag, unescape};
use crate::store::{Fields, Loaded, StoreError};

pub(super) fn malformed() -> StoreError {
    StoreError::failed("Redis sent a reply of an unexpected shape")
}

pub(super) fn array(value: Value) -> Result<Vec<Value>, StoreError> {
    match value {
        Value::Array(items) => Ok(items),
        _ => Err(malformed()),
    }
}

pub(super) fn tuple<const N: usize>(value: Value) -> Result<[Value; N], StoreError> {
    array(value)?.try_into().map_err(|_| malformed())
}

pub(super) fn bytes(value: Value) -> Result<Vec<u8>, StoreError> {
    match value {
        Value::BulkString(bytes) => Ok(bytes),
        _ => Err(malformed()),
    }
}

pub(super) fn strings(value: Value) -> Result<Vec<Vec<u8>>, StoreError> {
    array(value)?.into_iter().map(bytes).collect()
}

/// The reply to `TIME`.
pub(super) fn time(value: Value) -> Result<SystemTime, StoreError> {
    let (seconds, micros): (u64, u32) = redis::from_redis_value(value).map_err(|_| malformed())?;
    Duration::from_secs(seconds)
        .checked_add(Duration::from_micros(micros.into()))
        .and_then(|elapsed| SystemTime::UNIX_EPOCH.checked_add(elapsed))
        .ok_or_else(malformed)
}

/// The reply to `HGETALL` on a record.
pub(super) fn whole(id: Uuid, value: Value) -> Result<Loaded, StoreError> {
    let mut items = match value {
        Value::ServerError(error) if error.code() == "WRONGTYPE" => return Ok(corrupt(id)),
        Value::Array(items) if items.is_empty() => return Ok(Loaded::Missing),
        value => array(value)?.into_iter(),
    };
    let mut tag = Err(BadTag::Corrupt);
    let mut fields = Fields::new();
    while let (Some(name), Some(value)) = (items.next(), items.next()) {
        let (name, value) = (bytes(name)?, bytes(value)?);
        if name == VERSION_FIELD.as_bytes() {
            tag = VersionTag::parse(&value);
        } else if let Some(name) = unescape(name) {
            fields.insert(name, value);
        }
    }
    match tag {
        Ok(version) => Ok(Loaded::Whole(version, fields)),
        Err(BadTag::Corrupt) => Ok(corrupt(id)),
        Err(BadTag::NewerLayout) => Err(StoreError::failed(format!(
            "session {id} is in a newer Redis key layout than this release knows"
        ))),
    }
}

/// What `difference` in `history.lua` returns; an empty array if there is none.
pub(super) fn difference(id: Uuid, value: Value) -> Result<Loaded, StoreError> {
    let mut parts = array(value)?.into_iter();
    match (parts.next(), parts.next(), parts.next()) {
        (None, ..) => Ok(Loaded::Unchanged),
        (Some(hash), None, _) => whole(id, hash),
        (Some(tag), Some(names), Some(values)) => {
            let version = VersionTag::parse(&bytes(tag)?).map_err(|_| malformed())?;
            let changes = strings(names)?
                .into_iter()
                .zip(array(values)?)
                .filter_map(|(name, value)| Some((unescape(name)?, bytes(value).ok())));
            Ok(Loaded::Changes(version, changes.collect()))
        }
        _ => Err(malformed()),
    }
}

fn corrupt(id: Uuid) -> Loaded {
    tracing::warn!(%id, "a session's Redis key is corrupt and counts as absent");
    Loaded::Missing
}
