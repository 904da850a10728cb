//! Values to and from JSON text.

use std::{collections::BTreeMap, io};

use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{Attributes, Policy};
use crate::{Error, ErrorKind};

/// The deepest nesting that `serde_json` reads back.
pub(crate) const READABLE_DEPTH: usize = 127;

/// With some of its features, `serde_json` does not read an object that starts like this as one.
const RESERVED_KEY: &str = r#"{"$serde_json::private::"#;

/// Most values fit, and are spared growing the buffer piece by piece.
const FIRST_CAPACITY: usize = 120;

pub(crate) fn encode<T: Serialize + ?Sized>(
    name: &str,
    value: &T,
    policy: &Policy,
) -> Result<String, Error> {
    let mut writer = Bounded {
        policy,
        json: Vec::with_capacity(FIRST_CAPACITY),
        depth: 0,
        state: JsonState::Outside,
        error: None,
    };
    let written = serde_json::to_writer(&mut writer, value);
    if let Some(error) = writer.error {
        return Err(error);
    }
    let unwritable = |cause: Box<dyn std::error::Error + Send + Sync>| {
        let message = format!("the attribute {} cannot be written as JSON", quote(name));
        Error::caused(ErrorKind::Value, message, cause)
    };
    written.map_err(|cause| unwritable(cause.into()))?;
    let json = String::from_utf8(writer.json).map_err(|cause| unwritable(cause.into()))?;
    if json.contains(RESERVED_KEY) {
        let message = format!("the attribute {} has a key that serde_json reserves", quote(name));
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(json)
}

pub(crate) fn decode<T: DeserializeOwned>(
    name: &str,
    json: Option<&str>,
) -> Result<Option<T>, Error> {
    json.map(|json| parse(name, json)).transpose()
}

pub(crate) fn decode_all(attributes: &Attributes) -> Result<BTreeMap<String, Value>, Error> {
    attributes.iter().map(|(name, json)| Ok((name.to_owned(), parse(name, json)?))).collect()
}

fn parse<T: DeserializeOwned>(name: &str, json: &str) -> Result<T, Error> {
    serde_json::from_str(json).map_err(|cause| {
        let message = format!("the attribute {} does not hold the type asked for", quote(name));
        Error::caused(ErrorKind::Value, message, cause)
    })
}

/// A name may be a user's text of any length.
fn quote(name: &str) -> String {
    format!("{:?}", name.chars().take(80).collect::<String>())
}

/// Stops the serializer at the first byte past a limit, before it can exhaust memory or the stack.
struct Bounded<'a> {
    policy: &'a Policy,
    json: Vec<u8>,
    depth: usize,
    state: JsonState,
    error: Option<Error>,
}

#[derive(Clone, Copy)]
enum JsonState {
    Outside,
    InString,
    AfterBackslash,
}

impl Bounded<'_> {
    fn check(&mut self, bytes: &[u8]) -> Result<(), Error> {
        if self.json.len() + bytes.len() > self.policy.max_parent_bytes {
            return Err(self.policy.too_many_bytes());
        }
        // A string's text comes in runs without quotes or escapes, and is most of a value.
        if matches!(self.state, JsonState::InString)
            && memchr::memchr2(b'"', b'\\', bytes).is_none()
        {
            return Ok(());
        }
        for byte in bytes {
            match (self.state, byte) {
                (JsonState::Outside, b'"') | (JsonState::AfterBackslash, _) => {
                    self.state = JsonState::InString
                }
                (JsonState::InString, b'\\') => self.state = JsonState::AfterBackslash,
                (JsonState::InString, b'"') => self.state = JsonState::Outside,
                (JsonState::Outside, b'[' | b'{') if self.depth == self.policy.max_depth => {
                    let message =
                        format!("the value is nested deeper than max_depth ({})", self.depth);
                    return Err(Error::new(ErrorKind::TooLarge, message));
                }
                (JsonState::Outside, b'[' | b'{') => self.depth += 1,
                (JsonState::Outside, b']' | b'}') => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
        }
        Ok(())
    }
}

impl io::Write for Bounded<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Err(error) = self.check(bytes) {
            self.error = Some(error);
            return Err(io::ErrorKind::InvalidData.into());
        }
        self.json.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
