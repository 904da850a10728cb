//! The input is the `Origin` of a `POST` to the host `app`.
#![no_main]

use actix_subsession::CrossOriginProtection;
use actix_web::{App, http::header::HeaderValue, test::TestRequest, web};
use fuzz::Site;

thread_local! {
    static SITE: Site = Site::of(
        App::new()
            .wrap(CrossOriginProtection::new().trust_origin("https://partner"))
            .default_service(web::to(async || "ok")),
    );
}

const ALLOWED: [&str; 6] = [
    "http://app",
    "http://app:80",
    "https://app",
    "https://app:443",
    "https://partner",
    "https://partner:443",
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| SITE.with(|site| {
    let Ok(origin) = HeaderValue::from_bytes(input) else { return };
    let request = TestRequest::post().insert_header(("host", "app"));
    let is_allowed = ALLOWED.iter().any(|allowed| allowed.as_bytes().eq_ignore_ascii_case(input));
    let answer = site.ask(request.insert_header(("origin", origin)));
    assert_eq!(answer.status, if is_allowed { 200 } else { 403 });
}));
