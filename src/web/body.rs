//! Looks at the start of a request's body.
//!
//! Invariants: the look is bounded, and the handler still gets every byte, and any error.

use std::pin::Pin;

use actix_web::{
    HttpMessage,
    dev::{Payload, ServiceRequest},
    error::PayloadError,
    http::header,
    web::{Bytes, BytesMut},
};
use futures_util::{Stream, StreamExt, stream};

use crate::http::form::{FormPrefix, MAX_FORM_BYTES, Truncation};

pub(super) fn is_urlencoded(request: &ServiceRequest) -> bool {
    request.content_type().eq_ignore_ascii_case("application/x-www-form-urlencoded")
}

pub(super) fn is_form(request: &ServiceRequest) -> bool {
    is_urlencoded(request) || request.content_type().eq_ignore_ascii_case("multipart/form-data")
}

pub(super) async fn peek_form(request: &mut ServiceRequest) -> FormPrefix {
    let (start, truncation) = peek(request, MAX_FORM_BYTES).await;
    match request.headers().get(header::CONTENT_TYPE).filter(|_| !is_urlencoded(request)) {
        Some(multipart) => FormPrefix::multipart(multipart.as_bytes(), &start, truncation),
        None => FormPrefix::urlencoded(&start, truncation),
    }
}

/// Reads until the body ends or exceeds `limit`, and puts back what it has read.
pub(super) async fn peek(
    request: &mut ServiceRequest,
    limit: usize,
) -> (Bytes, Option<Truncation>) {
    let encoding = request.headers().get(header::CONTENT_ENCODING);
    if encoding.is_some_and(|encoding| !encoding.as_bytes().eq_ignore_ascii_case(b"identity")) {
        return (Bytes::new(), Some(Truncation::Unreadable));
    }
    let (mut rest, mut read, mut failure) = (request.take_payload().fuse(), BytesMut::new(), None);
    let truncation = loop {
        match rest.next().await {
            Some(Ok(chunk)) => read.extend_from_slice(&chunk),
            Some(Err(error)) => {
                failure = Some(Err(error));
                break Some(Truncation::Unreadable);
            }
            None => break None,
        }
        if read.len() > limit {
            break Some(Truncation::TooLong);
        }
    };
    let read = read.freeze();
    let body: Pin<Box<dyn Stream<Item = Result<Bytes, PayloadError>>>> =
        Box::pin(stream::iter([Ok(read.clone())].into_iter().chain(failure)).chain(rest));
    request.set_payload(Payload::from(body));
    (read, truncation)
}
