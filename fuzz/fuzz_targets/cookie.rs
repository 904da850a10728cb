//! The input is `Cookie` headers, one a line, in which `$` stands for a live token.
#![no_main]

use actix_web::{http::header::HeaderValue, test::TestRequest};
use fuzz::Guarded;

thread_local! {
    static SITE: Guarded = Guarded::new(|middleware| middleware);
}

const NAME: &str = "__Host-session";

fn with_cookies(lines: &[u8]) -> Option<TestRequest> {
    lines.split(|byte| *byte == b'\n').try_fold(TestRequest::get(), |request, line| {
        Some(request.append_header(("cookie", HeaderValue::from_bytes(line).ok()?)))
    })
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| SITE.with(|site| {
    let lines = input.split(|byte| *byte == b'$').collect::<Vec<_>>().join(site.token.as_bytes());
    let Some(request) = with_cookies(&lines) else { return };
    let text = String::from_utf8_lossy(&lines);
    let pairs = text.split([';', ',', '\n']).filter_map(|pair| pair.split_once('='));
    let ours: Vec<_> = pairs.filter(|(name, _)| name.trim_ascii() == NAME).collect();
    if site.opens(request) {
        assert!(ours.iter().any(|(_, value)| value.trim_ascii().trim_matches('"') == site.token));
    }
    // No neighbour hides a good cookie, but for more under our own name than are tried.
    if ours.len() < 4 {
        let followed = [&lines, format!("; {NAME}={}", site.token).as_bytes()].concat();
        assert!(site.opens(with_cookies(&followed).unwrap()));
    }
}));
