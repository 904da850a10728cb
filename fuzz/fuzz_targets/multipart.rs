//! The input is a multipart body with the boundary `b`.
#![no_main]

use actix_subsession::{Select, Session, Sessions};
use actix_web::{test::TestRequest, web::Bytes};
use fuzz::{Answer, Site};

thread_local! {
    static SITE: Site = Site::new(
        fuzz::start(Sessions::builder()).middleware().select(Select::form("k")),
        async |session: Session, body: Bytes| {
            [session.key().unwrap_or_default().as_bytes(), b"\n", &body].concat()
        },
    );
}

fn upload(site: &Site, body: &[u8]) -> Answer {
    let content_type = ("content-type", "multipart/form-data; boundary=b");
    site.ask(TestRequest::post().insert_header(content_type).set_payload(body.to_vec()))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| SITE.with(|site| {
    let answer = upload(site, input);
    match answer.body.iter().position(|byte| *byte == b'\n') {
        Some(end) if answer.status == 200 => assert!(answer.body[end + 1..] == *input),
        _ => assert!(matches!(answer.status, 400 | 413)),
    }
    // Nothing that follows the field changes the key.
    let field = b"--b\r\nContent-Disposition: form-data; name=\"k\"\r\n\r\na\r\n--b\r\n";
    let body = [field, input].concat();
    assert!(upload(site, &body).body == [b"a\n", &body[..]].concat());
}));
