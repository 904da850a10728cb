//! Checks of the settings at the start: an error for a value that cannot work, and a warning for
//! one that another setting keeps from taking effect.

use std::time::Duration;

use humantime::format_duration;

use super::fields::Config;
use crate::{Error, ErrorKind, model::value::READABLE_DEPTH};

impl Config {
    /// Refuses a value that cannot work, and says what to set instead.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        let optional = [
            ("child_idle", self.child_idle),
            ("parent_idle", self.parent_idle),
            ("lifetime", self.lifetime),
        ];
        if let Some((name, _)) = optional.iter().find(|(_, span)| *span == Some(Duration::ZERO)) {
            return Err(invalid(format!(
                "{name} is zero; set a longer time, or `None` (\"off\") for no limit"
            )));
        }
        let required = [
            ("remember_for", self.remember_for),
            ("store_timeout", self.store_timeout),
            ("sweep_interval", self.sweep_interval),
            ("shutdown_timeout", self.shutdown_timeout),
        ];
        if let Some((name, _)) = required.iter().find(|(_, span)| span.is_zero()) {
            return Err(invalid(format!("{name} is zero; set a longer time")));
        }
        let counts = [
            ("max_key_bytes", self.max_key_bytes, 1..=65_536),
            ("max_children", self.max_children, 1..=1 << 20),
            ("max_parent_bytes", self.max_parent_bytes, 256..=1 << 30),
            ("max_depth", self.max_depth, 1..=READABLE_DEPTH),
            ("max_parents", self.max_parents, 1..=usize::MAX),
            ("max_total_bytes", self.max_total_bytes, 1..=usize::MAX),
            ("max_waiting_per_parent", self.max_waiting_per_parent, 1..=1 << 30),
            ("max_waiting_on_supervisor", self.max_waiting_on_supervisor, 1..=usize::MAX),
            ("event_buffer", self.event_buffer, 1..=1 << 24),
            ("dedicated_threads", self.dedicated_threads, 0..=1024),
        ];
        match counts.into_iter().find(|(_, value, allowed)| !allowed.contains(value)) {
            Some((name, value, allowed)) if value < *allowed.start() => {
                Err(invalid(format!("{name} is {value}; set it to at least {}", allowed.start())))
            }
            Some((name, value, allowed)) => {
                Err(invalid(format!("{name} is {value}; set it to at most {}", allowed.end())))
            }
            None => Ok(()),
        }
    }

    /// A message for each time that another one cuts short. Each names both settings.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        let child_idle = ("child_idle", self.child_idle);
        let parent_idle = ("parent_idle", self.parent_idle);
        let lifetime = ("lifetime", self.lifetime);
        let child = capped(child_idle, parent_idle, "a child ends with its parent");
        // A child is compared with the nearest limit above it, so that it gets one warning.
        let idle = if self.parent_idle.is_some() { parent_idle } else { child_idle };
        let idle = capped(idle, lifetime, "a session ends at its lifetime");
        [child, idle, self.max_age_warning()].into_iter().flatten()
    }

    fn max_age_warning(&self) -> Option<String> {
        let max_age = self.cookie.max_age?;
        let (cookie, lifetime) = (("cookie.max_age", Some(max_age)), ("lifetime", self.lifetime));
        if self.lifetime.is_some_and(|lifetime| lifetime <= max_age) {
            return capped(cookie, lifetime, "a session ends at its lifetime");
        }
        Some(format!(
            "{} is shorter than {}, so the browser drops the cookie of a session that is still in \
             use; set cookie.persistent instead, and the server's timeouts decide",
            describe(cookie),
            describe(lifetime),
        ))
    }
}

/// A setting's name, and its time or `None` for no limit.
type Timeout = (&'static str, Option<Duration>);

/// A timeout that is off leaves the end to the others on purpose, so it is never capped.
fn capped(timeout: Timeout, cap: Timeout, reason: &str) -> Option<String> {
    (timeout.1? > cap.1?).then(|| {
        format!(
            "{} is longer than {}, and {reason}; raise {} or lower {}",
            describe(timeout),
            describe(cap),
            cap.0,
            timeout.0,
        )
    })
}

fn describe((name, time): Timeout) -> String {
    match time {
        Some(time) => format!("{name} ({})", format_duration(time)),
        None => format!("{name} (off)"),
    }
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::Setup, message)
}
