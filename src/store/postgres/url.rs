//! Splits a connection string into its options, in either of the two forms that libpq reads.
//!
//! A mistyped string can put its password anywhere, so an error never quotes the string.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

/// Values by the name of their option. A name holds only ASCII letters, digits, `_`, `-` and `.`.
pub(super) type RawOptions = BTreeMap<String, String>;

type Parsed<T> = Result<T, &'static str>;

const STRAY_AT: &str = "it has an `@` out of place; percent-encode any `@`, `/` or `?` in the user, the password and the options";
const NOT_A_PAIR: &str = "it is neither a `postgres://` URL nor a list of `name=value`; \
                          put a value that has spaces in single quotes";

/// Of two values for one option, the later one stands.
pub(super) fn parse(text: &str) -> Parsed<RawOptions> {
    let text = text.trim();
    let url = ["postgres://", "postgresql://"].iter().find_map(|scheme| text.strip_prefix(scheme));
    let options = url.map_or_else(|| parse_pairs(text), parse_url)?;
    if options.values().any(|value| value.contains('\0')) {
        return Err("it has a zero byte");
    }
    // The server would repeat such a value in its refusal.
    if options.iter().any(|(name, value)| name != "password" && value.contains("password=")) {
        return Err("it has `password=` inside another value; write `?` before the first option \
                    and `&` between options");
    }
    Ok(options)
}

fn parse_url(url: &str) -> Parsed<RawOptions> {
    let (location, query) = url.split_once('?').unwrap_or((url, ""));
    let (authority, database) = location.split_once('/').unwrap_or((location, ""));
    let (login, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let pairs = || query.split('&').filter(|pair| !pair.is_empty());

    // A raw `/` or `?` cuts a password short, and its parts would pass for a port or an option.
    let may_have_at =
        |pair: &str| ["user=", "password="].iter().any(|start| pair.starts_with(start));
    if database.contains('@') || pairs().any(|pair| pair.contains('@') && !may_have_at(pair)) {
        return Err(STRAY_AT);
    }

    let servers = servers.split(',').map(split_port).collect::<Parsed<Vec<_>>>()?;
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.into_iter().unzip();
    let mut options = RawOptions::new();
    for (name, value) in [
        ("user", user),
        ("password", password),
        ("host", &hosts.join(",")),
        ("port", &ports.join(",")),
        ("dbname", database),
    ] {
        if !value.is_empty() {
            options.insert(name.into(), decode(value)?);
        }
    }
    for pair in pairs() {
        let (name, value) = (pair.split_once('=').filter(|(name, _)| is_name(name)))
            .ok_or("an option after its `?` is not `name=value`")?;
        options.insert(name.into(), decode(value)?);
    }
    Ok(options)
}

fn split_port(server: &str) -> Parsed<(&str, &str)> {
    let Some(bracketed) = server.strip_prefix('[') else {
        return Ok(server.split_once(':').unwrap_or((server, "")));
    };
    let split = bracketed.split_once("]:").or_else(|| Some((bracketed.strip_suffix(']')?, "")));
    split.ok_or("an IPv6 address in it is not `[address]` or `[address]:port`")
}

fn decode(text: &str) -> Parsed<String> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(is_escape) {
        return Err("it has a `%` without two hexadecimal digits; write a percent sign as `%25`");
    }
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| "it has percent-encoded bytes that are not UTF-8")
}

fn parse_pairs(mut text: &str) -> Parsed<RawOptions> {
    let mut options = RawOptions::new();
    while !text.is_empty() {
        let (name, rest) = text.split_once('=').ok_or(NOT_A_PAIR)?;
        let name = Some(name.trim_end()).filter(|name| is_name(name)).ok_or(NOT_A_PAIR)?;
        let (value, rest) = take_value(rest.trim_start())?;
        options.insert(name.into(), value);
        text = rest.trim_start();
    }
    Ok(options)
}

/// Returns the value at the start of `text`, and what follows it.
fn take_value(text: &str) -> Parsed<(String, &str)> {
    let quoted = text.strip_prefix('\'');
    let (mut value, mut rest) = (String::new(), quoted.unwrap_or(text).chars());
    loop {
        match rest.next() {
            Some('\\') => value.extend(rest.next()),
            Some('\'') if quoted.is_some() => break,
            None if quoted.is_some() => return Err("a quote in it is not closed"),
            Some(next) if quoted.is_some() || !next.is_ascii_whitespace() => value.push(next),
            _ => break,
        }
    }
    Ok((value, rest.as_str()))
}

fn is_name(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> String {
        let options = parse(text).unwrap();
        options.iter().map(|(name, value)| format!("{name}<{value}>")).collect()
    }

    #[test]
    fn both_forms_give_their_options() {
        for (text, options) in [
            ("postgres://", ""),
            ("postgresql://u:p%2F:@w@h:1/d", "dbname<d>host<h>password<p/:@w>port<1>user<u>"),
            ("postgres://[::1]:1,b,[::2]/d", "dbname<d>host<::1,b,::2>port<1,,>"),
            ("postgres://%2Frun%2Fpg/d\n", "dbname<d>host</run/pg>"),
            (
                "postgres://h?host=/run&user=a@b&options=x%3D1+2",
                "host</run>options<x=1+2>user<a@b>",
            ),
            (
                r"host = h password='a \'b\\' user=c\ d port=''",
                r"host<h>password<a 'b\>port<>user<c d>",
            ),
        ] {
            assert_eq!(shown(text), options);
        }
    }

    #[test]
    fn a_password_that_spills_over_is_refused() {
        for text in [
            "postgres://u:12/34@h/d",
            "postgres://u:12?a=b@h/d",
            "postgres://u:100%@h/d",
            "postgres://u:%00@h/d",
            "postgresql+driver://u:p@h/d?a=b",
            "password=two words",
            "password=two words host=h",
            "password='open",
            "postgres://h/d&password=p",
            "postgres://h/d?user=u?password=p",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
