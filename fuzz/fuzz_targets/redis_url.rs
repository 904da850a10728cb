//! The input is what follows a password in a Redis URL. No error may show that password.
#![no_main]

use actix_subsession::store::{RedisStore, Store};
use futures_util::FutureExt;

const PASSWORD: &str = "hunter2hunter2";

libfuzzer_sys::fuzz_target!(|input: &str| {
    // A certificate that is none fails every URL that parses, before anything is connected to.
    let open = |url: String| {
        let mut store = RedisStore::new(url).root_certificates("none");
        store.open().now_or_never().expect("it does no I/O").unwrap_err().to_string()
    };
    open(input.to_owned());
    let error = open(format!("redis://user:{PASSWORD}{input}@127.0.0.1"));
    assert!(input.contains("hunter") || !error.contains(PASSWORD), "{error}");
});
