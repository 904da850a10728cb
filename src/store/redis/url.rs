//! Reads the URL of a server.
//!
//! Every option is obeyed or refused by name, never ignored. No error repeats a value from the URL,
//! as any part of a mistyped one may be a password.

use redis::{ConnectionAddr, IntoConnectionInfo, ProtocolVersion, RedisConnectionInfo};

use super::endpoint::Address;

const TCP_OPTIONS: &[&str] = &["db", "ssl", "tls", "protocol"];
const UNIX_OPTIONS: &[&str] = &["db", "user", "pass", "protocol"];

pub(super) struct ServerUrl {
    pub(super) address: Address,
    pub(super) settings: RedisConnectionInfo,
    pub(super) uses_tls: bool,
}

impl ServerUrl {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        check_password_is_encoded(text)?;
        let mut url =
            redis::parse_redis_url(text).ok_or("its scheme, host or port is not valid")?;
        let options: Vec<(String, String)> = url.query_pairs().into_owned().collect();
        url.set_query(None);
        let has_database = !url.path().trim_matches('/').is_empty();
        let info = url.into_connection_info().map_err(|error| error.to_string())?;
        let (address, uses_tls) = match info.addr().clone() {
            ConnectionAddr::Tcp(host, port) => (Address::Tcp(host, port), false),
            ConnectionAddr::TcpTls { host, port, .. } => (Address::Tcp(host, port), true),
            ConnectionAddr::Unix(path) => (Address::Unix(path), false),
            _ => return Err("its scheme is not supported".into()),
        };
        let is_tcp = matches!(address, Address::Tcp(..));
        let settings = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP2);
        let mut parsed = Self { address, settings: settings.set_skip_set_lib_name(), uses_tls };

        // What the scheme, the path or an earlier option has said, which an option may only repeat.
        let mut database = (is_tcp && has_database).then(|| parsed.settings.db());
        let mut tls = uses_tls.then_some(true);
        let known = if is_tcp { TCP_OPTIONS } else { UNIX_OPTIONS };
        for (name, value) in &options {
            let expected = |what| format!("its option `{name}` must be {what}");
            let agrees = match name.as_str() {
                name if !known.contains(&name) => return Err(unknown_option(name, value, known)),
                "db" => {
                    let number = value.parse::<u32>().map_err(|_| expected("a number"))?.into();
                    parsed.settings = parsed.settings.set_db(number);
                    *database.get_or_insert(number) == number
                }
                "ssl" | "tls" => {
                    parsed.uses_tls = boolean(value).ok_or_else(|| expected("true or false"))?;
                    *tls.get_or_insert(parsed.uses_tls) == parsed.uses_tls
                }
                "user" => {
                    parsed.settings = parsed.settings.set_username(value);
                    true
                }
                "pass" => {
                    parsed.settings = parsed.settings.set_password(value);
                    true
                }
                // Either is accepted, since the store does the same on both.
                _ if ["2", "3", "resp2", "resp3"].contains(&value.as_str()) => true,
                _ => return Err(expected("resp2 or resp3")),
            };
            if !agrees {
                return Err(format!("its option `{name}` contradicts the rest of it"));
            }
        }
        Ok(parsed)
    }
}

/// Any of these would cut a password short, and its first part would be shown as the port.
fn check_password_is_encoded(text: &str) -> Result<(), String> {
    let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
    let is_before_at = |mark| rest.split_once(mark).is_some_and(|(_, after)| after.contains('@'));
    let (mark, encoded) = if text.ends_with("#insecure") {
        return Err("`#insecure` is not supported; see `RedisStore::root_certificates`".into());
    } else if text.contains('#') {
        ('#', "%23")
    } else if is_before_at('?') {
        ('?', "%3F")
    } else if is_before_at('/') && !scheme.ends_with("unix") && !text.starts_with("unix:") {
        ('/', "%2F")
    } else {
        return Ok(());
    };
    Err(format!("a `{mark}` in a password must be percent-encoded, as {encoded}"))
}

fn boolean(value: &str) -> Option<bool> {
    match value.to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" => Some(true),
        "false" | "0" | "no" => Some(false),
        _ => None,
    }
}

/// Names the option only if it looks like one, and not like a stray secret.
fn unknown_option(name: &str, value: &str, known: &[&str]) -> String {
    let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    let known = known.join(", ");
    if is_word && name.len() <= 32 && !value.is_empty() {
        format!("its option `{name}` is unknown; the known ones are {known}")
    } else {
        format!("its query is not like `name=value`; the known options are {known}")
    }
}
