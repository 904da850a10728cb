//! The input is a key as each selector would meet it, and a session's id.
#![no_main]

use actix_subsession::{Select, Session, SessionId, Sessions};
use actix_web::{
    http::{Uri, header::HeaderValue},
    test::TestRequest,
};
use fuzz::{Site, check_parameter, is_key};

thread_local! {
    static SITES: [Site; 4] = {
        let sessions = fuzz::start(Sessions::builder());
        let joined = Select::header("x-site").and(Select::header("x-tab"));
        let key = async |session: Session| session.key().unwrap_or_default().to_owned();
        [Select::query("k"), Select::path_segment(1), Select::host(), joined]
            .map(|select| Site::new(sessions.middleware().select(select), key))
    };
}

/// The key, or `None` if it was refused.
fn selected(site: &Site, request: TestRequest) -> Option<String> {
    let answer = site.ask(request);
    assert!(matches!(answer.status, 200 | 400));
    let key = (answer.status == 200).then(|| String::from_utf8(answer.body.into()).unwrap());
    key.inspect(|key| assert!(key.is_empty() || is_key(key)))
}

fn check_uri(text: &str, query: &Site, path: &Site) {
    let target = format!("/{text}");
    let Ok(uri) = target.parse::<Uri>() else { return };
    let answer = query.ask(TestRequest::with_uri(&target));
    check_parameter(uri.query().unwrap_or_default().as_bytes(), answer.status, &answer.body);
    selected(path, TestRequest::with_uri(&target));
}

fn check_host(input: &[u8], site: &Site) {
    let key_of = |host: &[u8]| {
        let host = HeaderValue::from_bytes(host).ok()?;
        selected(site, TestRequest::get().insert_header(("host", host)))
    };
    assert_eq!(key_of(input), key_of(&input.to_ascii_uppercase()));
    if !input.contains(&b':') {
        assert_eq!(key_of(input), key_of(&[input, b":8080"].concat()));
    }
}

/// A joined key gives its parts back, so no two pairs of parts share one.
fn check_join(text: &str, site: &Site) {
    let Some((left, right)) = text.split_once('\n') else { return };
    let (Ok(one), Ok(other)) = (HeaderValue::from_str(left), HeaderValue::from_str(right)) else {
        return;
    };
    let request = TestRequest::get().insert_header(("x-site", one)).insert_header(("x-tab", other));
    if let Some(key) = selected(site, request) {
        let parts = key.split(':').map(|part| part.replace("%3A", ":").replace("%25", "%"));
        assert_eq!(parts.collect::<Vec<_>>(), [left, right]);
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| SITES.with(|[query, path, host, joined]| {
    check_host(input, host);
    let Ok(text) = str::from_utf8(input) else { return };
    check_uri(text, query, path);
    check_join(text, joined);
    if let Ok(id) = text.parse::<SessionId>() {
        assert_eq!(id.to_string().parse::<SessionId>().unwrap(), id);
        assert!(!id.to_string().contains(char::is_control));
    }
}));
