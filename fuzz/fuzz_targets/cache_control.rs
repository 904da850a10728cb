//! The input is the `Cache-Control` of a handler that sets the cookie.
#![no_main]

use actix_subsession::{Error, Session, Sessions};
use actix_web::{HttpRequest, HttpResponse, http::header::HeaderValue, test::TestRequest};
use fuzz::Site;

thread_local! {
    static SITE: Site = Site::new(fuzz::start(Sessions::builder()).middleware(), log_out);
}

async fn log_out(request: HttpRequest, session: Session) -> Result<HttpResponse, Error> {
    session.create().await?;
    session.invalidate().await?;
    let wanted = request.headers().get("x-wanted").unwrap().clone();
    Ok(HttpResponse::Ok().insert_header(("cache-control", wanted)).finish())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| SITE.with(|site| {
    let Ok(wanted) = HeaderValue::from_bytes(input) else { return };
    let answer = site.ask(TestRequest::get().insert_header(("x-wanted", wanted)));
    let sent: Vec<_> = answer.headers.get_all("cache-control").collect();
    let [sent] = sent[..] else { panic!("{sent:?}") };
    let sent = String::from_utf8_lossy(sent.as_bytes()).to_ascii_lowercase();
    assert_eq!(sent.split(',').next(), Some("private"));
    let unquoted = sent.split('"').step_by(2).collect::<Vec<_>>().join("\"");
    assert!(unquoted.split(',').all(|directive| directive.trim_ascii() != "public"));
}));
