//! Every setting with its default. [`Builder`](crate::Builder) has a method for each field.

use std::time::Duration;

use serde::Deserialize;

use super::{cookie::CookieConfig, de};
use crate::{
    Birth, WhenFull,
    actor::Settings,
    metrics::Metrics,
    model::{BirthHook, Policy, millis, value::READABLE_DEPTH},
};

const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(24 * 3600);

/// Settings read through serde, for [`Builder::config`](crate::Builder::config).
///
/// Each field is named like a method of [`Builder`](crate::Builder), which explains it and gives
/// its default. An unknown field is an error. Any value may be given as text, so the settings can
/// also come from environment variables.
///
/// | value | examples | refused |
/// |---|---|---|
/// | a duration | `"15m"`, `"1h 30min"`, `"2 Days"`, `"PT30M"` | `1800`, which has no unit; `"30M"`, which could be minutes or months |
/// | no limit, where the method takes `None` | `"off"`, `"none"`, `"never"`, `false` | `null` and `""`, which may be a value left out by mistake |
/// | a number of bytes | `4096`, `"1MiB"` (1,048,576), `"1MB"` or `"1M"` (1,000,000) | |
/// | a count | `32`, `"32"`, `"1_000"` | `"1,000"`, `1.5` |
/// | a switch | `true`, `"true"`, `"yes"`, `"on"`, `1`, and their opposites | |
/// | a choice | `"lax"`, `"Lax"`, `"copy_parent"`, `"CopyParent"` | |
///
/// ```
/// # use actix_subsession::Config;
/// let config: Config = serde_json::from_str(
///     r#"{ "child_idle": "5m", "lifetime": "off", "cookie": { "same_site": "Strict" } }"#,
/// )?;
/// assert!(serde_json::from_str::<Config>(r#"{ "child_idle": "soon" }"#).is_err());
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "de::timeout")]
    pub(crate) child_idle: Option<Duration>,
    #[serde(deserialize_with = "de::timeout")]
    pub(crate) parent_idle: Option<Duration>,
    #[serde(deserialize_with = "de::timeout")]
    pub(crate) lifetime: Option<Duration>,
    #[serde(deserialize_with = "de::duration")]
    pub(crate) remember_for: Duration,
    #[serde(deserialize_with = "de::duration")]
    pub(crate) renewal_grace: Duration,
    #[serde(deserialize_with = "de::timeout")]
    pub(crate) sleep_after: Option<Duration>,
    #[serde(deserialize_with = "de::duration")]
    pub(crate) store_timeout: Duration,
    #[serde(deserialize_with = "de::duration")]
    pub(crate) sweep_interval: Duration,
    #[serde(deserialize_with = "de::duration")]
    pub(crate) shutdown_timeout: Duration,
    #[serde(deserialize_with = "de::variant")]
    pub(crate) birth: Birth,
    #[serde(deserialize_with = "de::variant")]
    pub(crate) when_full: WhenFull,
    #[serde(deserialize_with = "de::bytes")]
    pub(crate) max_key_bytes: usize,
    #[serde(deserialize_with = "de::count")]
    pub(crate) max_children: usize,
    #[serde(deserialize_with = "de::bytes")]
    pub(crate) max_parent_bytes: usize,
    #[serde(deserialize_with = "de::count")]
    pub(crate) max_depth: usize,
    #[serde(deserialize_with = "de::count")]
    pub(crate) max_parents: usize,
    #[serde(deserialize_with = "de::bytes")]
    pub(crate) max_total_bytes: usize,
    #[serde(deserialize_with = "de::count")]
    pub(crate) max_waiting_per_parent: usize,
    #[serde(deserialize_with = "de::count")]
    pub(crate) max_waiting_on_supervisor: usize,
    #[serde(deserialize_with = "de::count")]
    pub(crate) event_buffer: usize,
    #[serde(deserialize_with = "de::count")]
    pub(crate) dedicated_threads: usize,
    pub(crate) cookie: CookieConfig,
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
            sweep_interval: Duration::from_secs(10),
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
    /// The values in the form that the actors use. They must have passed `validate`.
    pub(crate) fn settings(&self, birth_hook: Option<BirthHook>) -> Settings {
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
        Settings {
            policy,
            sleep_after: millis(self.sleep_after),
            max_parents: self.max_parents,
            max_total_bytes: self.max_total_bytes,
            max_waiting_per_parent: self.max_waiting_per_parent,
            max_waiting_on_supervisor: self.max_waiting_on_supervisor,
            event_buffer: self.event_buffer,
            dedicated_threads: self.dedicated_threads,
            store_timeout: self.store_timeout,
            sweep_interval: self.sweep_interval,
            shutdown_timeout: self.shutdown_timeout,
            metrics: Metrics::register(),
        }
    }
}

#[cfg(test)]
pub(crate) fn default_policy() -> Policy {
    Config::default().settings(None).policy
}
