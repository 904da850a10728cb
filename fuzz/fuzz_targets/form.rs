//! The input is the size of the chunks, whether to pad the body up to the limit, and a form.
#![no_main]

use std::pin::Pin;

use actix_subsession::{Select, Session, Sessions};
use actix_web::{dev::Payload, error::PayloadError, test::TestRequest, web::Bytes};
use futures_util::{Stream, stream};
use fuzz::{Site, check_parameter};

const SEARCHED: usize = 64 * 1024;

thread_local! {
    static SITE: Site = Site::new(
        fuzz::start(Sessions::builder()).middleware().select(Select::form("k")),
        async |session: Session, body: Bytes| {
            [session.key().unwrap_or_default().as_bytes(), b"\n", &body].concat()
        },
    );
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| SITE.with(|site| {
    let [chunk_size, padding, form @ ..] = input else { return };
    let padding = match padding {
        0..16 => [vec![b'x'; SEARCHED - usize::from(*padding)], b"&".into()].concat(),
        _ => Vec::new(),
    };
    let body = [&padding, form].concat();
    let chunks = padding.chunks(SEARCHED).chain(form.chunks(usize::from(*chunk_size) + 1));
    let chunks: Vec<_> = chunks.map(|chunk| Ok(Bytes::copy_from_slice(chunk))).collect();
    let payload: Pin<Box<dyn Stream<Item = Result<Bytes, PayloadError>>>> =
        Box::pin(stream::iter(chunks));
    let request =
        TestRequest::post().insert_header(("content-type", "application/x-www-form-urlencoded"));

    let answer = site.post(request, Payload::from(payload));
    match answer.status {
        200 => {
            let key = answer.body.split(|byte| *byte == b'\n').next().unwrap();
            assert!(answer.body[key.len() + 1..] == body, "the handler gets the whole body");
            check_parameter(form, 200, key);
        }
        413 => assert!(body.len() > SEARCHED),
        status => check_parameter(form, status, b""),
    }
}));
