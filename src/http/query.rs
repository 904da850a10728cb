//! Reads a query, or a urlencoded body, without copying what needs no decoding.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// The decoded value of the first parameter called `name`.
pub(crate) fn parameter<'a>(encoded: &'a [u8], name: &str) -> Option<Cow<'a, [u8]>> {
    pairs(encoded).find(|(found, _)| *decode(found) == *name.as_bytes()).map(|(_, it)| decode(it))
}

/// Each name and value, still encoded.
pub(crate) fn pairs(encoded: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    encoded.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty()).map(|pair| {
        let mut parts = pair.splitn(2, |byte| *byte == b'=');
        (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
    })
}

pub(crate) fn decode(encoded: &[u8]) -> Cow<'_, [u8]> {
    if !encoded.contains(&b'+') {
        return percent_decode(encoded).into();
    }
    let spaced: Vec<u8> =
        encoded.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    Cow::Owned(percent_decode(&spaced).collect())
}
