//! The session cookie's name and attributes. Only a cookie that browsers accept passes `build`.

use std::time::Duration;

use serde::Deserialize;

use super::de;
use crate::{Error, ErrorKind};

/// Browsers ignore an attribute with a longer value.
const MAX_VALUE_BYTES: usize = 1024;

/// Browsers keep no cookie for longer than 400 days.
const LONGEST_MAX_AGE: Duration = Duration::from_secs(400 * 24 * 3600);

/// When a browser sends the cookie with a request that another site caused.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SameSite {
    /// Never. A page that another site links to sees no session. What it writes joins the browser's
    /// sessions with the next request from the app's own pages.
    Strict,
    /// Only when the browser navigates here with a safe method, as for a link. This is the default.
    #[default]
    Lax,
    /// Always. The app then depends on [`CrossOriginProtection`](crate::CrossOriginProtection)
    /// alone against forged requests.
    None,
}

/// The session cookie. The default is `__Host-session; Path=/; Secure; HttpOnly; SameSite=Lax`.
///
/// A combination that browsers would reject fails at [`start`](crate::Builder::start). In a
/// [`Config`](crate::Config), each field is named like a method; `insecure_http` is a boolean.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct CookieConfig {
    name: Option<String>,
    path: String,
    domain: Option<String>,
    #[serde(deserialize_with = "de::variant")]
    same_site: SameSite,
    #[serde(deserialize_with = "de::flag")]
    http_only: bool,
    #[serde(deserialize_with = "de::flag")]
    partitioned: bool,
    #[serde(deserialize_with = "de::flag")]
    persistent: bool,
    #[serde(deserialize_with = "de::timeout")]
    pub(super) max_age: Option<Duration>,
    #[serde(deserialize_with = "de::flag")]
    insecure_http: bool,
}

impl Default for CookieConfig {
    fn default() -> Self {
        Self {
            name: None,
            path: "/".into(),
            domain: None,
            same_site: SameSite::default(),
            http_only: true,
            partitioned: false,
            persistent: false,
            max_age: None,
            insecure_http: false,
        }
    }
}

impl CookieConfig {
    /// The default cookie.
    pub fn new() -> Self {
        Self::default()
    }

    /// For development over plain HTTP: drops `Secure`, and makes the default name `session`.
    pub fn insecure_http(mut self) -> Self {
        self.insecure_http = true;
        self
    }

    /// Sets the cookie's whole name, including any prefix such as `__Host-`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// The `Path` attribute. A path other than `/` needs a [`name`](Self::name) without `__Host-`.
    pub fn path(mut self, path: impl Into<String>) -> Self {
        self.path = path.into();
        self
    }

    /// The `Domain` attribute, which shares the cookie with subdomains. It needs a name without
    /// `__Host-`.
    pub fn domain(mut self, domain: impl Into<String>) -> Self {
        self.domain = Some(domain.into());
        self
    }

    /// The `SameSite` attribute.
    pub fn same_site(mut self, same_site: SameSite) -> Self {
        self.same_site = same_site;
        self
    }

    /// The `HttpOnly` attribute, which hides the cookie from scripts. Default: on.
    pub fn http_only(mut self, http_only: bool) -> Self {
        self.http_only = http_only;
        self
    }

    /// The `Partitioned` attribute, for an app that other sites embed. Default: off.
    pub fn partitioned(mut self, partitioned: bool) -> Self {
        self.partitioned = partitioned;
        self
    }

    /// Keeps the cookie across restarts of the browser for as long as the session can live, so
    /// that the server's timeouts alone end a session. Default: off, and the browser drops the
    /// cookie when it closes.
    ///
    /// `Max-Age` is then the [`lifetime`](crate::Builder::lifetime), or without one 400 days, the
    /// most that browsers allow. The cookie is sent only with a new token, such as a login's.
    pub fn persistent(mut self, persistent: bool) -> Self {
        self.persistent = persistent;
        self
    }

    /// A fixed `Max-Age` attribute. It counts from each new token, and using the session does not
    /// prolong it. To stay signed in across restarts, use [`persistent`](Self::persistent) instead.
    pub fn max_age(mut self, max_age: impl Into<Option<Duration>>) -> Self {
        self.max_age = max_age.into();
        self
    }

    /// Checks the attributes and formats them, for sessions that live at most `lifetime`.
    pub(crate) fn build(&self, lifetime: Option<Duration>) -> Result<Cookie, Error> {
        let default_name = if self.insecure_http { "session" } else { "__Host-session" };
        let name = self.name.as_deref().unwrap_or(default_name);
        if let Some(fault) = self.syntax_error(name).or_else(|| self.conflict(name)) {
            return Err(Error::new(ErrorKind::Setup, format!("the cookie {name:?} {fault}")));
        }
        let mut attributes = format!("; Path={}", self.path);
        attributes.extend(self.domain.iter().map(|domain| format!("; Domain={domain}")));
        let flags = [
            (!self.insecure_http, "; Secure"),
            (self.http_only, "; HttpOnly"),
            (self.partitioned, "; Partitioned"),
        ];
        attributes.extend(flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, flag)| flag));
        attributes += match self.same_site {
            SameSite::Strict => "; SameSite=Strict",
            SameSite::Lax => "; SameSite=Lax",
            SameSite::None => "; SameSite=None",
        };
        Ok(Cookie {
            name: name.into(),
            attributes,
            max_age: if self.persistent { Some(max_age_for(lifetime)) } else { self.max_age },
            is_secure: !self.insecure_http,
            same_site: self.same_site,
        })
    }

    fn syntax_error(&self, name: &str) -> Option<&'static str> {
        let is_made_of = |text: &str, allows: fn(u8) -> bool| {
            (1..=MAX_VALUE_BYTES).contains(&text.len()) && text.bytes().all(allows)
        };
        let in_token =
            |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
        let in_host = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        let is_label = |label: &str| {
            is_made_of(label, in_host) && !label.starts_with('-') && !label.ends_with('-')
        };
        // Browsers drop a leading dot, but a trailing one matches no usual host.
        let is_host = |domain: &str| {
            domain.len() <= MAX_VALUE_BYTES
                && domain.strip_prefix('.').unwrap_or(domain).split('.').all(is_label)
        };
        if !is_made_of(name, in_token) {
            Some("has a bad name; use 1 to 1,024 letters, digits, `-` or `_`")
        } else if !self.path.starts_with('/')
            || !is_made_of(&self.path, |byte| byte.is_ascii_graphic() && byte != b';')
        {
            Some(
                "has a bad path; start it with `/`, and percent-encode `;`, spaces and all but ASCII",
            )
        } else if self.domain.as_deref().is_some_and(|domain| !is_host(domain)) {
            Some(
                "has a bad domain; give a host name in ASCII, without scheme, port or trailing dot",
            )
        } else if self.max_age.is_some_and(|max_age| max_age.as_secs() == 0) {
            Some("has a max_age under a second; set a longer one, or none")
        } else {
            None
        }
    }

    fn conflict(&self, name: &str) -> Option<&'static str> {
        // Browsers match the prefixes in any case.
        let name = name.to_ascii_lowercase();
        let has_prefix = |prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
        if self.insecure_http && has_prefix(&["__host-", "__secure-", "__http-"]) {
            Some("has a prefix that needs `Secure`; drop the prefix or `insecure_http`")
        } else if has_prefix(&["__host-"]) && (self.domain.is_some() || self.path != "/") {
            Some("can have no domain and no path but `/`; name it `__Secure-session` instead")
        } else if !self.http_only && has_prefix(&["__http-", "__host-http-"]) {
            Some("has a prefix that needs `HttpOnly`; drop the prefix or turn `http_only` on")
        } else if self.insecure_http && (self.same_site == SameSite::None || self.partitioned) {
            Some(
                "needs `Secure` to be `SameSite=None` or `Partitioned`; drop that or `insecure_http`",
            )
        } else if self.persistent && self.max_age.is_some() {
            Some("has both `persistent` and `max_age`, which each set `Max-Age`; drop one")
        } else {
            None
        }
    }
}

/// Rounds up to whole seconds, so that the cookie does not end before the session.
fn max_age_for(lifetime: Option<Duration>) -> Duration {
    let span = lifetime.unwrap_or(LONGEST_MAX_AGE).min(LONGEST_MAX_AGE);
    Duration::from_secs(span.as_secs() + u64::from(span.subsec_nanos() > 0))
}

/// A cookie that browsers accept.
#[derive(Debug, Clone)]
pub(crate) struct Cookie {
    pub(crate) name: String,
    /// All but `Max-Age`, each after `; `.
    pub(crate) attributes: String,
    pub(crate) max_age: Option<Duration>,
    pub(crate) is_secure: bool,
    pub(crate) same_site: SameSite,
}
