//! The names of a record's fields.

use std::str;

use crate::model::Serial;

pub(super) const FORMAT: u32 = 1;

/// The name of a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Field<'a> {
    Format,
    Parent,
    Child(Serial),
    Attribute(Serial, &'a str),
}

impl<'a> Field<'a> {
    pub(super) fn parse(name: &'a [u8]) -> Option<Self> {
        match str::from_utf8(name).ok()?.split_at_checked(1)? {
            ("f", "") => Some(Self::Format),
            ("p", "") => Some(Self::Parent),
            ("c", serial) => parse_serial(serial).map(Self::Child),
            ("a", rest) => {
                let (serial, name) = rest.split_once(':')?;
                Some(Self::Attribute(parse_serial(serial)?, name))
            }
            _ => None,
        }
    }

    pub(super) fn name(self) -> Vec<u8> {
        match self {
            Self::Format => b"f".into(),
            Self::Parent => b"p".into(),
            Self::Child(serial) => format!("c{serial}").into(),
            Self::Attribute(serial, name) => format!("a{serial}:{name}").into(),
        }
    }
}

/// Only as we write it. A field spelt `c01` would outlive the removal of `c1`, and bring it back.
fn parse_serial(text: &str) -> Option<Serial> {
    text.parse().ok().filter(|_| text == "0" || !text.starts_with(['0', '+']))
}
