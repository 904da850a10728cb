//! Parameters in a query or an urlencoded body.

use std::{borrow::Cow, pin::Pin};

use actix_web::{
    HttpMessage,
    dev::{Payload, ServiceRequest},
    error::PayloadError,
    http::header,
    web::{Bytes, BytesMut},
};
use futures_util::{Stream, StreamExt, stream};
use percent_encoding::percent_decode;

/// How far into a body a selector looks.
pub(super) const MAX_FORM_BYTES: usize = 64 * 1024;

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

/// The start of a request's urlencoded body.
#[derive(Default)]
pub(super) struct Form {
    /// Whole parameters only.
    pub(super) start: Bytes,
    /// Why the rest was not read.
    pub(super) cut: Option<Cut>,
}

#[derive(Clone, Copy)]
pub(super) enum Cut {
    TooLong,
    /// It is compressed, or it broke off.
    Unreadable,
}

impl Form {
    pub(super) fn is_in(request: &ServiceRequest) -> bool {
        request.content_type().eq_ignore_ascii_case("application/x-www-form-urlencoded")
    }

    /// Reads the start of the body and puts it back, so that the handler gets all of it.
    pub(super) async fn peek(request: &mut ServiceRequest) -> Self {
        let encoding = request.headers().get(header::CONTENT_ENCODING);
        if encoding.is_some_and(|encoding| !encoding.as_bytes().eq_ignore_ascii_case(b"identity")) {
            return Self { start: Bytes::new(), cut: Some(Cut::Unreadable) };
        }
        let (mut rest, mut read, mut failure) =
            (request.take_payload().fuse(), BytesMut::new(), None);
        let cut = loop {
            match rest.next().await {
                Some(Ok(chunk)) => read.extend_from_slice(&chunk),
                Some(Err(error)) => {
                    failure = Some(Err(error));
                    break Some(Cut::Unreadable);
                }
                None => break None,
            }
            if read.len() > MAX_FORM_BYTES {
                break Some(Cut::TooLong);
            }
        };
        let read = read.freeze();
        let whole = match cut {
            Some(_) => {
                read.iter().take(MAX_FORM_BYTES + 1).rposition(|byte| *byte == b'&').unwrap_or(0)
            }
            None => read.len(),
        };
        let start = read.slice(..whole);
        let body: Pin<Box<dyn Stream<Item = Result<Bytes, PayloadError>>>> =
            Box::pin(stream::iter([Ok(read)].into_iter().chain(failure)).chain(rest));
        request.set_payload(Payload::from(body));
        Self { start, cut }
    }
}
