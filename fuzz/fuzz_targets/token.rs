//! The input edits a live token: where to cut, how much, and what to put there.
#![no_main]

use actix_web::{http::header::HeaderValue, test::TestRequest};
use fuzz::Guarded;

thread_local! {
    static SITE: Guarded = Guarded::new(|middleware| middleware.token_header("x-session"));
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| SITE.with(|site| {
    let [start, length, replacement @ ..] = input else { return };
    let mut token = site.token.clone().into_bytes();
    let start = usize::from(*start) % (token.len() + 1);
    let end = token.len().min(start + usize::from(*length));
    token.splice(start..end, replacement.iter().copied());
    let Ok(value) = HeaderValue::from_bytes(&token) else { return };

    let opens = site.opens(TestRequest::get().append_header(("x-session", value)));
    let (id, secret) = site.token.split_once('.').unwrap();
    let is_the_token = |text: &str| {
        let parts = text.trim_ascii().trim_matches('"').split_once('.');
        parts.is_some_and(|parts| parts.0.eq_ignore_ascii_case(id) && parts.1 == secret)
    };
    assert!(opens || token != site.token.as_bytes());
    assert!(!opens || String::from_utf8_lossy(&token).split(';').any(is_the_token));
}));
