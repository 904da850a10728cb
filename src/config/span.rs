//! Spans of time as text.

use std::time::Duration;

use serde::{Deserialize, Deserializer, de::Error};

pub(super) fn required<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    parse(&String::deserialize(deserializer)?)
}

pub(super) fn optional<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Duration>, D::Error> {
    match String::deserialize(deserializer)?.as_str() {
        "off" => Ok(None),
        text => parse(text).map(Some),
    }
}

fn parse<E: Error>(text: &str) -> Result<Duration, E> {
    humantime::parse_duration(text).map_err(|cause| {
        E::custom(format!("{text:?} is not a span of time such as \"15m\": {cause}"))
    })
}
