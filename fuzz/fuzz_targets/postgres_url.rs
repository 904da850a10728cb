//! The input is a connection string. Its options must survive being written out in either form.
#![no_main]

// The public way to this parser would connect to whatever host the input names.
#[path = "../../src/store/postgres/url.rs"]
mod url;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

libfuzzer_sys::fuzz_target!(|input: &str| {
    let Ok(options) = url::parse(input) else { return };
    let (mut pairs, mut url) = (String::new(), String::from("postgres://?"));
    for (name, value) in &options {
        pairs += &format!("{name}='{}' ", value.replace('\\', r"\\").replace('\'', r"\'"));
        url += &format!("{name}={}&", utf8_percent_encode(value, NON_ALPHANUMERIC));
    }
    assert_eq!(url::parse(&pairs).as_ref(), Ok(&options));
    assert_eq!(url::parse(&url), Ok(options));
});
