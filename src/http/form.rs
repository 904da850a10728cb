//! Finds a field in the start of a form's body.
//!
//! Invariant: a field that was cut short is never returned.

use std::{borrow::Cow, convert::Infallible};

use futures_util::{FutureExt, stream};

use super::query;

/// How far into a body a selector looks.
pub(crate) const MAX_FORM_BYTES: usize = 64 * 1024;

/// Why only a part of a body was read.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Truncation {
    TooLong,
    /// It is compressed, malformed, or broke off.
    Unreadable,
}

/// The whole fields at the start of a request's body.
#[derive(Default)]
pub(crate) struct FormPrefix {
    fields: FormFields,
    truncation: Option<Truncation>,
}

#[derive(Default)]
enum FormFields {
    #[default]
    None,
    Urlencoded(Vec<u8>),
    /// The names and values of the parts that are not files.
    Multipart(Vec<(String, Vec<u8>)>),
}

impl FormPrefix {
    pub(crate) fn urlencoded(body: &[u8], truncation: Option<Truncation>) -> Self {
        let last_separator = || body.iter().take(MAX_FORM_BYTES + 1).rposition(|it| *it == b'&');
        let whole = truncation.map_or(body.len(), |_| last_separator().unwrap_or(0));
        Self { fields: FormFields::Urlencoded(body[..whole].to_vec()), truncation }
    }

    pub(crate) fn multipart(
        content_type: &[u8],
        body: &[u8],
        truncation: Option<Truncation>,
    ) -> Self {
        let mut fields = Vec::new();
        let start = body[..body.len().min(MAX_FORM_BYTES)].to_vec();
        // The parser is asynchronous, but never waits for input that is in memory.
        let is_whole = body.is_empty()
            || matches!(read_parts(content_type, start, &mut fields).now_or_never(), Some(Ok(())));
        let truncation = truncation.or((!is_whole).then_some(Truncation::Unreadable));
        Self { fields: FormFields::Multipart(fields), truncation }
    }

    /// The first field called `name`. An error if it may be in the part that was not read.
    pub(crate) fn field(&self, name: &str) -> Result<Option<Cow<'_, [u8]>>, Truncation> {
        let value = match &self.fields {
            FormFields::None => None,
            FormFields::Urlencoded(encoded) => query::parameter(encoded, name),
            FormFields::Multipart(fields) => {
                fields.iter().find(|(found, _)| found == name).map(|(_, value)| value.into())
            }
        };
        match (value, self.truncation) {
            (None, Some(truncation)) => Err(truncation),
            (value, _) => Ok(value),
        }
    }

    /// Whether this is a multipart body that may have the field `name` in the part that was not read.
    pub(crate) fn is_upload_without(&self, name: &str) -> bool {
        matches!(self.fields, FormFields::Multipart(_)) && self.field(name).is_err()
    }
}

async fn read_parts(
    content_type: &[u8],
    body: Vec<u8>,
    fields: &mut Vec<(String, Vec<u8>)>,
) -> multer::Result<()> {
    let boundary = multer::parse_boundary(String::from_utf8_lossy(content_type))?;
    let mut parts = multer::Multipart::new(stream::iter([Ok::<_, Infallible>(body)]), boundary);
    while let Some(part) = parts.next_field().await? {
        if let (Some(name), None) = (part.name().map(str::to_owned), part.file_name()) {
            fields.push((name, part.bytes().await?.into()));
        }
    }
    Ok(())
}
