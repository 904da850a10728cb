//! Deserializers for the fields of a [`Config`](super::Config).
//!
//! Environment variables hold only text, and some loaders guess a type for it. So every value is
//! first turned into text, and means the same whichever type the format gave it.

use std::{fmt, time::Duration};

use bytesize::ByteSize;
use serde::{
    Deserialize, Deserializer,
    de::{Error, IntoDeserializer, Visitor, value},
    forward_to_deserialize_any,
};

use super::duration;

pub(super) fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    duration::parse(&text(input, "a span of time such as \"15m\"")?).map_err(Error::custom)
}

/// A duration, or `None` for `"off"`.
pub(super) fn timeout<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    let text = text(input, "a span of time such as \"15m\", or \"off\"")?;
    // YAML 1.1 reads a bare `off` as `false`.
    if is_any_of(&text, &["off", "none", "never", "false"]) {
        return Ok(None);
    }
    duration::parse(&text).map(Some).map_err(Error::custom)
}

pub(super) fn count<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let expected = "a whole number such as 32";
    let text = text(input, expected)?;
    whole_number(&text).ok_or_else(|| mismatch(&text, expected))
}

pub(super) fn bytes<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let expected = "a size such as 4096, \"64KiB\" or \"1.5 MB\"";
    let text = text(input, expected)?;
    let with_unit = || text.parse::<ByteSize>().ok()?.as_u64().try_into().ok();
    whole_number(&text).or_else(with_unit).ok_or_else(|| mismatch(&text, expected))
}

pub(super) fn flag<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    let expected = "true or false";
    match text(input, expected)? {
        text if is_any_of(&text, &["true", "yes", "on", "1"]) => Ok(true),
        text if is_any_of(&text, &["false", "no", "off", "0"]) => Ok(false),
        text => Err(mismatch(&text, expected)),
    }
}

/// An enum's variant, in any case and with any separator between its words.
pub(super) fn variant<'de, D, T>(input: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    let text = text(input, "the name of a choice, as text")?;
    T::deserialize(VariantName(&text)).map_err(Error::custom)
}

/// Takes `1_000` as TOML and Rust do, but not `1,000` or `1.000`, which depend on the locale.
fn whole_number(text: &str) -> Option<usize> {
    text.replace('_', "").parse().ok()
}

fn is_any_of(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| text.eq_ignore_ascii_case(word))
}

fn mismatch<E: Error>(text: &str, expected: &str) -> E {
    E::custom(format!("{text:?} is not {expected}"))
}

/// A string, number or boolean as text, without the spaces around it.
fn text<'de, D: Deserializer<'de>>(input: D, expected: &'static str) -> Result<String, D::Error> {
    input.deserialize_any(TextVisitor { expected })
}

struct TextVisitor {
    expected: &'static str,
}

impl Visitor<'_> for TextVisitor {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.expected)
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.trim().to_owned())
    }

    fn visit_bool<E>(self, flag: bool) -> Result<String, E> {
        Ok(flag.to_string())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_u64<E>(self, number: u64) -> Result<String, E> {
        Ok(number.to_string())
    }

    /// The point stays, so a count of `1.000`, which may have meant a thousand, is refused.
    fn visit_f64<E>(self, number: f64) -> Result<String, E> {
        Ok(format!("{number:?}"))
    }
}

/// Hands an enum's derived `Deserialize` its own spelling of a variant.
struct VariantName<'a>(&'a str);

impl<'de> Deserializer<'de> for VariantName<'_> {
    type Error = value::Error;

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        let letters = |name: &str| name.replace(['_', '-', ' '], "").to_ascii_lowercase();
        let known = variants.iter().copied().find(|variant| letters(variant) == letters(self.0));
        visitor.visit_enum(known.unwrap_or(self.0).into_deserializer())
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
        visitor.visit_str(self.0)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}
