//! Reads a query, or a urlencoded body, without copying what needs no decoding.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// The decoded value of the first parameter called `name`.
pub(crate) fn parameter<'a>(encoded: &'a [u8], name: &str) -> Option<Cow<'a, [u8]>> {
    encoded.split(|byte| *byte == b'&').find_map(|pair| {
        let mut parts = pair.splitn(2, |byte| *byte == b'=');
        (*decode(parts.next()?) == *name.as_bytes())
            .then(|| decode(parts.next().unwrap_or_default()))
    })
}

fn decode(encoded: &[u8]) -> Cow<'_, [u8]> {
    if !encoded.contains(&b'+') {
        return percent_decode(encoded).into();
    }
    let spaced: Vec<u8> =
        encoded.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    Cow::Owned(percent_decode(&spaced).collect())
}
