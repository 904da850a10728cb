//! Finds a field in the start of a form's body.
//!
//! Invariant: a field that was cut short is never returned.

use std::borrow::Cow;

use super::query;

/// How far into a body a selector looks.
pub(crate) const MAX_FORM_BYTES: usize = 64 * 1024;

/// Why only a part of a body was read.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Truncation {
    TooLong,
    /// It is compressed, or it broke off.
    Unreadable,
}

/// The whole fields at the start of a request's body.
#[derive(Default)]
pub(crate) struct FormPrefix {
    urlencoded: Vec<u8>,
    truncation: Option<Truncation>,
}

impl FormPrefix {
    pub(crate) fn urlencoded(body: &[u8], truncation: Option<Truncation>) -> Self {
        let last_separator = || body.iter().take(MAX_FORM_BYTES + 1).rposition(|it| *it == b'&');
        let whole = truncation.map_or(body.len(), |_| last_separator().unwrap_or(0));
        Self { urlencoded: body[..whole].to_vec(), truncation }
    }

    /// The first field called `name`. An error if it may be in the part that was not read.
    pub(crate) fn field(&self, name: &str) -> Result<Option<Cow<'_, [u8]>>, Truncation> {
        match (query::parameter(&self.urlencoded, name), self.truncation) {
            (None, Some(truncation)) => Err(truncation),
            (value, _) => Ok(value),
        }
    }
}
