//! The settings, as data and as a builder.

mod builder;
mod cookie;
mod span;

use std::time::Duration;

pub use builder::Builder;
pub(crate) use cookie::Cookie;
pub use cookie::{CookieConfig, SameSite};
use serde::Deserialize;

use crate::{
    Birth, Error, ErrorKind, WhenFull,
    actor::Settings,
    metrics::Metrics,
    model::{BirthHook, Policy, millis, value::READABLE_DEPTH},
};

const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(24 * 3600);

/// Settings read through serde, for [`Builder::config`].
///
/// Each field is named and explained like a method of [`Builder`], and has the same default. A span
/// of time is text such as `"15m"` or `"1h 30m"`, and `"off"` where the method takes `None`.
/// An unknown field is an error.
///
/// ```
/// # use actix_subsession::Config;
/// let config: Config = serde_json::from_str(
///     r#"{ "child_idle": "5m", "lifetime": "off", "cookie": { "same_site": "strict" } }"#,
/// )?;
/// assert!(serde_json::from_str::<Config>(r#"{ "child_idle": "soon" }"#).is_err());
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "span::optional")]
    child_idle: Option<Duration>,
    #[serde(deserialize_with = "span::optional")]
    parent_idle: Option<Duration>,
    #[serde(deserialize_with = "span::optional")]
    lifetime: Option<Duration>,
    #[serde(deserialize_with = "span::required")]
    remember_for: Duration,
    #[serde(deserialize_with = "span::required")]
    renewal_grace: Duration,
    #[serde(deserialize_with = "span::optional")]
    sleep_after: Option<Duration>,
    #[serde(deserialize_with = "span::required")]
    store_timeout: Duration,
    #[serde(deserialize_with = "span::required")]
    shutdown_timeout: Duration,
    birth: Birth,
    when_full: WhenFull,
    max_key_bytes: usize,
    max_children: usize,
    max_parent_bytes: usize,
    max_depth: usize,
    max_parents: usize,
    max_total_bytes: usize,
    max_waiting_per_parent: usize,
    max_waiting_on_supervisor: usize,
    event_buffer: usize,
    dedicated_threads: usize,
    cookie: CookieConfig,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            child_idle: Some(15 * MINUTE),
            parent_idle: Some(40 * MINUTE),
            lifetime: Some(DAY),
            remember_for: 30 * DAY,
            renewal_grace: Duration::from_secs(10),
            sleep_after: Some(MINUTE),
            store_timeout: Duration::from_secs(2),
            shutdown_timeout: Duration::from_secs(30),
            birth: Birth::default(),
            when_full: WhenFull::default(),
            max_key_bytes: 128,
            max_children: 256,
            max_parent_bytes: 1 << 20,
            max_depth: READABLE_DEPTH,
            max_parents: 1_000_000,
            max_total_bytes: 2 << 30,
            max_waiting_per_parent: 1024,
            max_waiting_on_supervisor: 65_536,
            event_buffer: 16_384,
            dedicated_threads: 0,
            cookie: CookieConfig::default(),
        }
    }
}

impl Config {
    fn check(&self) -> Result<(), Error> {
        let switchable = [
            ("child_idle", self.child_idle),
            ("parent_idle", self.parent_idle),
            ("lifetime", self.lifetime),
        ];
        if let Some((name, _)) = switchable.iter().find(|(_, span)| *span == Some(Duration::ZERO)) {
            return Err(bad(format!(
                "{name} is zero; set a longer time, or `None` (\"off\") for no limit"
            )));
        }
        let required = [
            ("remember_for", self.remember_for),
            ("store_timeout", self.store_timeout),
            ("shutdown_timeout", self.shutdown_timeout),
        ];
        if let Some((name, _)) = required.iter().find(|(_, span)| span.is_zero()) {
            return Err(bad(format!("{name} is zero; set a longer time")));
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
                Err(bad(format!("{name} is {value}; set it to at least {}", allowed.start())))
            }
            Some((name, value, allowed)) => {
                Err(bad(format!("{name} is {value}; set it to at most {}", allowed.end())))
            }
            None => Ok(()),
        }
    }

    fn settings(&self, birth_hook: Option<BirthHook>) -> Result<Settings, Error> {
        self.check()?;
        let policy = Policy {
            child_idle: millis(self.child_idle),
            parent_idle: millis(self.parent_idle),
            lifetime: millis(self.lifetime),
            remember_for: millis(self.remember_for),
            renewal_grace: millis(self.renewal_grace),
            max_key_bytes: self.max_key_bytes,
            max_children: self.max_children,
            max_parent_bytes: self.max_parent_bytes,
            max_depth: self.max_depth,
            when_full: self.when_full,
            birth: self.birth,
            birth_hook,
        };
        Ok(Settings {
            policy,
            sleep_after: millis(self.sleep_after),
            max_parents: self.max_parents,
            max_total_bytes: self.max_total_bytes,
            max_waiting_per_parent: self.max_waiting_per_parent,
            max_waiting_on_supervisor: self.max_waiting_on_supervisor,
            event_buffer: self.event_buffer,
            dedicated_threads: self.dedicated_threads,
            store_timeout: self.store_timeout,
            shutdown_timeout: self.shutdown_timeout,
            metrics: Metrics::register(),
        })
    }
}

#[cfg(test)]
pub(crate) fn default_policy() -> Policy {
    Config::default().settings(None).unwrap().policy
}

fn bad(message: impl Into<std::borrow::Cow<'static, str>>) -> Error {
    Error::new(ErrorKind::Setup, message)
}
