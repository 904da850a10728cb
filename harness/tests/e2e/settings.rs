//! Settings that the `config` crate loads from files and from a real process's environment.

use std::{fs, process::Command};

use harness::process::example_binary;

const TOML: &str = r#"
child_idle = "PT30M"
lifetime = "Off"
max_children = 32
max_parent_bytes = "1MiB"
when_full = "EvictLeastRecentlyUsed"

[cookie]
name = "2024"
same_site = "Strict"
persistent = true
"#;

const JSON: &str = r#"{
    "child_idle": "30m", "lifetime": "off", "max_children": 32, "max_parent_bytes": 1048576,
    "when_full": "evict_least_recently_used",
    "cookie": { "name": "2024", "same_site": "strict", "persistent": true }
}"#;

const VARIABLES: [(&str, &str); 8] = [
    ("SESSION__CHILD_IDLE", "30 Minutes"),
    ("SESSION__LIFETIME", "OFF"),
    ("SESSION__MAX_CHILDREN", "32"),
    ("SESSION__MAX_PARENT_BYTES", "1024 KiB"),
    ("SESSION__WHEN_FULL", "EVICT_LEAST_RECENTLY_USED"),
    ("SESSION__COOKIE__NAME", "2024"),
    ("SESSION__COOKIE__SAME_SITE", "STRICT"),
    ("SESSION__COOKIE__PERSISTENT", "true"),
];

const GUESS_TYPES: (&str, &str) = ("GUESS_TYPES", "1");

/// What the app printed: its settings, or why it refused them.
fn start(file: Option<(&str, &str)>, variables: &[(&str, &str)]) -> Result<String, String> {
    let directory = tempfile::tempdir().unwrap();
    let mut app = Command::new(example_binary("print-settings"));
    if let Some((name, text)) = file {
        fs::write(directory.path().join(name), text).unwrap();
        app.arg(directory.path().join(name));
    }
    let output = app.env_clear().envs(variables.iter().copied()).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn toml_json_and_environment_variables_give_the_same_settings() {
    let wanted = start(Some(("app.json", JSON)), &[]);
    assert!(wanted.as_ref().unwrap().contains("max_children: 32,"));
    assert_eq!(start(Some(("app.toml", TOML)), &[]), wanted);
    let from_windows = format!("\u{feff}{}", TOML.replace('\n', "\r\n"));
    assert_eq!(start(Some(("app.toml", &from_windows)), &[]), wanted);
    assert_eq!(start(None, &VARIABLES), wanted);
    assert_eq!(start(None, &[&VARIABLES[..], &[GUESS_TYPES]].concat()), wanted);
}

#[test]
fn a_wrong_variable_is_named_with_a_hint() {
    for (variable, value, key, hint) in [
        ("SESSION__LIFETIME", "1800", "lifetime", "add a unit, as in \"1800s\""),
        ("SESSION__LIFETIME", "", "lifetime", "it is empty"),
        ("SESSION__CHILD_IDLE", "1h 30M", "child_idle", "ambiguous"),
        ("SESSION__MAX_CHILDREN", "1.000", "max_children", "not a whole number"),
        ("SESSION__COOKIE__SAME_SITE", "Loose", "same_site", "`strict`, `lax`, `none`"),
    ] {
        for variables in [&[(variable, value)][..], &[(variable, value), GUESS_TYPES]] {
            let message = start(None, variables).unwrap_err();
            assert!(message.contains(key) && message.contains(hint), "{message}");
        }
    }
}
