//! The input is the text of one setting, and is tried as each kind of value.
#![no_main]

use actix_subsession::Config;
use serde_json::json;

fn read(name: &str, text: &str) -> Option<String> {
    serde_json::from_value::<Config>(json!({ name: text })).ok().map(|config| format!("{config:?}"))
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    for name in ["lifetime", "remember_for", "max_children", "max_total_bytes", "when_full"] {
        // What is accepted means the same in lower case, and with spaces around it.
        if let Some(config) = read(name, text) {
            assert_eq!(read(name, &format!(" {} ", text.to_ascii_lowercase())), Some(config));
        }
    }
});
