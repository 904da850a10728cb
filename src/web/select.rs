use std::{borrow::Cow, collections::BTreeSet, fmt, str, sync::Arc};

use actix_web::{
    HttpRequest,
    http::{
        Version,
        header::{self, HeaderName, HeaderValue},
    },
};
use percent_encoding::percent_decode;

use super::{
    form::{self, Cut, Form, MAX_FORM_BYTES},
    tabs,
};
use crate::{Error, ErrorKind, model::Key};

/// Picks the child that a request works on. A request without a key works on the parent.
///
/// **A key that the client picks is no trust boundary.** Any request can name any child of its own
/// parent. To keep two systems apart, take the key from what routes the request, with
/// [`fixed`](Self::fixed) on a scope or [`path_segment`](Self::path_segment), and check the login.
///
/// A key that is empty, too long, not UTF-8 or holds a control character is a 400 that names where
/// it came from. It never falls back to the parent or to an alternative.
///
/// ```
/// # use actix_subsession::Select;
/// // `/shop/cart?account=7` works on the child `shop:7`.
/// let site = Select::path_segment(0).allow(["shop", "admin"]);
/// let site_and_account = site.and(Select::header("x-account").or(Select::query("account")));
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Select(Source);

#[derive(Debug, Clone)]
enum Source {
    Query(String),
    Form(String),
    Header(HeaderName),
    PathSegment(usize),
    Host,
    Tab,
    Fixed(String),
    Custom(Closure),
    Or(Vec<Select>),
    And(Vec<Select>),
    Allow(Box<Select>, BTreeSet<String>),
}

type Pick = dyn Fn(&HttpRequest) -> Option<String> + Send + Sync;

#[derive(Clone)]
struct Closure(Arc<Pick>);

impl fmt::Debug for Closure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

impl Select {
    /// The first query parameter called `name`.
    pub fn query(name: impl Into<String>) -> Self {
        Self(Source::Query(name.into()))
    }

    /// The first field called `name` in an urlencoded body. The handler still gets the whole body.
    ///
    /// Only the first 64 KiB are searched; a longer body without the field there is a 413.
    pub fn form(name: impl Into<String>) -> Self {
        Self(Source::Form(name.into()))
    }

    /// The first header called `name`. Responses that use the session vary on it.
    ///
    /// # Panics
    /// If `name` is not a header name.
    pub fn header(name: &str) -> Self {
        Self(Source::Header(super::middleware::header_name(name)))
    }

    /// A segment of the whole path that actix routes on, decoded, counting from 0. Empty segments
    /// do not count.
    pub fn path_segment(index: usize) -> Self {
        Self(Source::PathSegment(index))
    }

    /// The request's host in lower case, without port or trailing dot. Forwarding headers are
    /// ignored, as they are by actix's host guard.
    pub fn host() -> Self {
        Self(Source::Host)
    }

    /// The browser tab, which [`TabScript`](crate::TabScript) and [`Tab`](crate::Tab) name in the
    /// query parameter `_tab`.
    ///
    /// `?_tab=7` gives the key `tab=7`, so no tab can be named like a site. As a part of
    /// [`and`](Self::and), an absent tab is `tab=`. Start no key or part of your own with `tab=`.
    pub fn tab() -> Self {
        Self(Source::Tab)
    }

    /// Always `key`, for a scope that is one system.
    ///
    /// # Panics
    /// If `key` is empty or holds a control character.
    pub fn fixed(key: impl Into<String>) -> Self {
        let key = key.into();
        Key::check(&key, usize::MAX)
            .unwrap_or_else(|fault| panic!("the fixed key {key:?} {fault}"));
        Self(Source::Fixed(key))
    }

    /// What `pick` returns. If it reads a header, add that to the response's `Vary` yourself.
    pub fn custom(pick: impl Fn(&HttpRequest) -> Option<String> + Send + Sync + 'static) -> Self {
        Self(Source::Custom(Closure(Arc::new(pick))))
    }

    /// This key if the request has it, and `other` if not.
    pub fn or(self, other: Self) -> Self {
        Self(Source::Or(vec![self, other]))
    }

    /// This key and `other`, joined by `:`.
    ///
    /// A `:` or `%` inside a part is percent-encoded and an absent part stays empty, so no spelling
    /// of one part can forge another. With every part absent there is no key.
    pub fn and(self, other: Self) -> Self {
        let parts = [self, other].into_iter().flat_map(|side| match side.0 {
            Source::And(parts) => parts,
            source => vec![Self(source)],
        });
        Self(Source::And(parts.collect()))
    }

    /// Makes any key but these a 400.
    pub fn allow(self, keys: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(Source::Allow(Box::new(self), keys.into_iter().map(Into::into).collect()))
    }

    fn sources(&self) -> Vec<&Source> {
        match &self.0 {
            Source::Or(parts) | Source::And(parts) => {
                parts.iter().flat_map(Self::sources).collect()
            }
            Source::Allow(inner, _) => inner.sources(),
            source => vec![source],
        }
    }

    pub(super) fn reads_form(&self) -> bool {
        self.sources().iter().any(|source| matches!(source, Source::Form(_)))
    }

    pub(super) fn headers(&self) -> impl Iterator<Item = &HeaderName> {
        self.sources().into_iter().filter_map(|source| match source {
            Source::Header(name) => Some(name),
            _ => None,
        })
    }

    pub(crate) fn query_parameters(&self) -> impl Iterator<Item = &str> {
        let names = self.sources().into_iter().filter_map(|source| match source {
            Source::Query(name) => Some(name.as_str()),
            _ => None,
        });
        // Always, since a page belongs to its tab even where the login belongs to a site.
        names.chain([tabs::key::PARAMETER])
    }

    pub(super) fn key(
        &self,
        request: &HttpRequest,
        form: &Form,
        max_bytes: usize,
    ) -> Result<Option<Key>, Error> {
        Ok(self.pick(request, form, max_bytes)?.map(|text| Key::stored(&text)))
    }

    fn pick<'a>(
        &'a self,
        request: &'a HttpRequest,
        form: &'a Form,
        max_bytes: usize,
    ) -> Result<Option<Cow<'a, str>>, Error> {
        let bytes = match &self.0 {
            Source::Query(name) => form::parameter(request.query_string().as_bytes(), name),
            Source::Form(name) => match (form::parameter(&form.start, name), form.cut) {
                (None, Some(Cut::TooLong)) => {
                    let message = format!(
                        "{} is not in the first {MAX_FORM_BYTES} bytes of the body",
                        self.origin()
                    );
                    return Err(Error::new(ErrorKind::TooLarge, message));
                }
                (None, Some(Cut::Unreadable)) => {
                    return Err(self.fault("cannot be read from a compressed or broken body"));
                }
                (value, _) => value,
            },
            Source::Header(name) => {
                request.headers().get(name).map(|value| value.as_bytes().into())
            }
            Source::PathSegment(index) => {
                // The router's own form of the path, in which `%2F` and `%25` are still encoded.
                let mut segments =
                    request.match_info().as_str().split('/').filter(|segment| !segment.is_empty());
                segments.nth(*index).map(|segment| percent_decode(segment.as_bytes()).into())
            }
            Source::Host => host(request).map(Cow::Owned),
            Source::Tab => {
                tabs::key::part(request.query_string())?.map(|key| key.into_bytes().into())
            }
            Source::Fixed(key) => Some(key.as_bytes().into()),
            Source::Custom(Closure(pick)) => pick(request).map(|key| key.into_bytes().into()),
            Source::Or(options) => {
                return options
                    .iter()
                    .find_map(|option| option.pick(request, form, max_bytes).transpose())
                    .transpose();
            }
            Source::And(parts) => {
                let picked = parts.iter().map(|part| part.pick(request, form, max_bytes));
                join(parts, &picked.collect::<Result<Vec<_>, _>>()?)
                    .map(|key| key.into_bytes().into())
            }
            Source::Allow(inner, allowed) => {
                return match inner.pick(request, form, max_bytes)? {
                    Some(key) if !allowed.contains(&*key) => {
                        Err(self.fault("is not one of the allowed keys"))
                    }
                    key => Ok(key),
                };
            }
        };
        let Some(bytes) = bytes else { return Ok(None) };
        let text = match bytes {
            Cow::Borrowed(bytes) => str::from_utf8(bytes).ok().map(Cow::Borrowed),
            Cow::Owned(bytes) => String::from_utf8(bytes).ok().map(Cow::Owned),
        };
        let text = text.ok_or_else(|| self.fault("is not UTF-8"))?;
        Key::check(&text, max_bytes).map_err(|fault| self.fault(&fault))?;
        Ok(Some(text))
    }

    fn fault(&self, fault: &str) -> Error {
        Error::new(ErrorKind::InvalidInput, format!("the session key in {} {fault}", self.origin()))
    }

    fn origin(&self) -> String {
        let origins = |parts: &[Self]| parts.iter().map(Self::origin).collect::<Vec<_>>();
        match &self.0 {
            Source::Query(name) => format!("the query parameter `{name}`"),
            Source::Form(name) => format!("the form field `{name}`"),
            Source::Header(name) => format!("the header `{name}`"),
            Source::PathSegment(index) => format!("the path segment {index}"),
            Source::Host => "the host".into(),
            Source::Tab => format!("the query parameter `{}`", tabs::key::PARAMETER),
            Source::Fixed(_) => "the fixed selector".into(),
            Source::Custom(_) => "the custom selector".into(),
            Source::Or(options) => origins(options).join(" or "),
            Source::And(parts) => origins(parts).join(" and "),
            Source::Allow(inner, _) => inner.origin(),
        }
    }
}

fn join(parts: &[Select], picked: &[Option<Cow<'_, str>>]) -> Option<String> {
    let escape = |(part, text): (&Select, &Option<Cow<'_, str>>)| {
        let absent = if matches!(part.0, Source::Tab) { tabs::key::MARK } else { "" };
        text.as_deref().unwrap_or(absent).replace('%', "%25").replace(':', "%3A")
    };
    picked
        .iter()
        .any(Option::is_some)
        .then(|| parts.iter().zip(picked).map(escape).collect::<Vec<_>>().join(":"))
}

fn host(request: &HttpRequest) -> Option<Vec<u8>> {
    let (in_header, in_uri) = (request.headers().get(header::HOST), request.uri().host());
    // Where the two differ, the one that actix's host guard routes on must pick the child.
    let is_routed_on =
        |host: &HeaderValue| request.version() < Version::HTTP_2 && host.to_str().is_ok();
    let authority = match in_header {
        Some(host) if in_uri.is_none() || is_routed_on(host) => host.as_bytes(),
        _ => in_uri?.as_bytes(),
    };
    let after_user = authority.rsplit(|byte| *byte == b'@').next().unwrap_or(authority);
    // A colon inside the brackets of an IPv6 address starts no port.
    let port = after_user
        .iter()
        .rposition(|byte| matches!(byte, b':' | b']'))
        .filter(|at| after_user[*at] == b':');
    let name = &after_user[..port.unwrap_or(after_user.len())];
    Some(name.strip_suffix(b".").unwrap_or(name).to_ascii_lowercase())
}
