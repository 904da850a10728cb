//! The input is a form that another site posts.
#![no_main]

use actix_subsession::Repost;
use actix_web::{App, test::TestRequest, web};
use fuzz::Site;

thread_local! {
    static SITE: Site =
        Site::of(App::new().wrap(Repost::new()).default_service(web::to(async || "reached")));
}

fn unescape(attribute: &str) -> String {
    let mut pieces = attribute.split('&');
    let start = pieces.next().unwrap().to_owned();
    pieces.fold(start, |text, piece| {
        let (code, rest) = piece.strip_prefix('#').unwrap().split_once(';').unwrap();
        format!("{text}{}{rest}", char::from(code.parse::<u8>().unwrap()))
    })
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| SITE.with(|site| {
    let request = TestRequest::post()
        .insert_header(("content-type", "application/x-www-form-urlencoded"))
        .insert_header(("sec-fetch-site", "cross-site"));
    let answer = site.ask(request.set_payload(input.to_vec()));
    let sent: Vec<_> = form_urlencoded::parse(input).into_owned().collect();
    if answer.status != 200 {
        let is_not_text = |text: &String| text.contains(['\0', '\u{fffd}']);
        let is_refused = sent.iter().any(|(name, value)| is_not_text(name) || is_not_text(value));
        assert!(is_refused || sent.len() > 256 || input.len() > 256 * 1024);
        return;
    }
    let page = str::from_utf8(&answer.body).unwrap();
    let fields = page.split("<input type=\"hidden\" name=\"").skip(1).map(|rest| {
        let (name, rest) = rest.split_once("\" value=\"").unwrap();
        (unescape(name), unescape(rest.split_once('"').unwrap().0))
    });
    assert_eq!(fields.collect::<Vec<_>>(), sent);
}));
