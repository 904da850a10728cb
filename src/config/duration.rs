//! Durations as people type them: `"15m"`, `"1h 30min"`, `"2 Days"` or ISO 8601's `"PT30M"`.
//!
//! humantime knows the units. This module refuses what it would read in a way that the writer may
//! not have meant.

use std::{iter, time::Duration};

const MINUTES_OR_MONTHS: &str = "`M` is ambiguous; write `min` for minutes or `months` for months";

/// The duration that `text` names, or what is wrong with it.
pub(super) fn parse(text: &str) -> Result<Duration, String> {
    if text == "0" {
        return Ok(Duration::ZERO);
    }
    let total = match text.to_ascii_uppercase().strip_prefix('P') {
        Some(iso) => parse_iso(iso),
        None => sum(terms(text).map(|(number, unit)| match unit {
            "M" => Err(MINUTES_OR_MONTHS.into()),
            _ => parse_term(number, &unit.to_ascii_lowercase()),
        })),
    };
    total.map_err(|cause| format!("{text:?} is not a span of time such as \"15m\": {cause}"))
}

/// Reads what follows the `P`.
fn parse_iso(text: &str) -> Result<Duration, String> {
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let date = terms(date).map(|(number, unit)| match unit {
        // The standard says months, but `P30M` is a common slip for `PT30M`.
        "M" => Err("`M` before `T` is ambiguous; write \"PT30M\" or \"30 months\"".into()),
        _ => parse_term(number, &unit.to_ascii_lowercase()),
    });
    sum(date
        .chain(terms(time).map(|(number, unit)| parse_term(number, &unit.to_ascii_lowercase()))))
}

/// Splits `"1h 30 min"` into `("1", "h")` and `("30", "min")`. Either part may be empty.
fn terms(mut text: &str) -> impl Iterator<Item = (&str, &str)> {
    iter::from_fn(move || {
        let (number, rest) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let unit_end = rest.find(|c: char| !c.is_alphabetic()).unwrap_or(rest.len());
        let (number, unit) = (number.trim(), &rest[..unit_end]);
        text = &rest[unit_end..];
        (!number.is_empty() || !unit.is_empty()).then_some((number, unit))
    })
}

fn parse_term(number: &str, unit: &str) -> Result<Duration, String> {
    if number.is_empty() {
        return Err(format!("there is no number before {unit:?}"));
    }
    if !number.chars().all(|c| c.is_ascii_digit() || c == '.' || c.is_whitespace()) {
        return Err(format!("{number:?} is not a number such as 15 or 1.5"));
    }
    if unit.is_empty() {
        return Err(format!("add a unit, as in \"{number}s\" or \"{number}min\""));
    }
    // humantime skips spaces, which suits `1 800s` but would make 130 minutes of `1 30m`.
    if number.split_whitespace().skip(1).any(|group| group.len() != 3) {
        return Err(format!("{number:?} is ambiguous; give each number its unit"));
    }
    humantime::parse_duration(&format!("{number}{unit}")).map_err(|cause| cause.to_string())
}

fn sum(terms: impl Iterator<Item = Result<Duration, String>>) -> Result<Duration, String> {
    let total = terms.reduce(|a, b| a?.checked_add(b?).ok_or_else(|| "it is too long".into()));
    total.unwrap_or_else(|| Err("it is empty".into()))
}
