//! Finds the key of the child that a request works on.
//!
//! Invariants: a malformed key is an error, and never falls back to the parent or to an
//! alternative. No spelling of one part of a joined key can forge another part.

use std::{borrow::Cow, collections::BTreeSet, fmt, sync::Arc};

use percent_encoding::percent_decode;

use super::{
    form::{FormPrefix, MAX_FORM_BYTES, Truncation},
    query,
    request::Request,
    tab_key,
};
use crate::{Error, ErrorKind, model::Key};

/// Each variant is described at the method of [`Select`](crate::Select) that makes it.
#[derive(Debug, Clone)]
pub(crate) enum Selector<R: Request> {
    Query(String),
    Form(String),
    Header(R::HeaderName),
    PathSegment(usize),
    Host,
    Tab,
    Fixed(String),
    Custom(Closure<R>),
    Or(Vec<Self>),
    And(Vec<Self>),
    Allow(Box<Self>, BTreeSet<String>),
}

type Pick<R> = dyn Fn(&R) -> Option<String> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Closure<R>(pub(crate) Arc<Pick<R>>);

impl<R> fmt::Debug for Closure<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

impl<R: Request> Selector<R> {
    fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::Or(parts) | Self::And(parts) => parts.iter().flat_map(Self::leaves).collect(),
            Self::Allow(inner, _) => inner.leaves(),
            leaf => vec![leaf],
        }
    }

    /// Whether it has a key only if the client has named one.
    fn is_explicit(&self) -> bool {
        self.leaves()
            .iter()
            .all(|leaf| matches!(leaf, Self::Query(_) | Self::Header(_) | Self::Tab))
    }

    pub(crate) fn reads_form(&self) -> bool {
        self.leaves().iter().any(|leaf| matches!(leaf, Self::Form(_)))
    }

    pub(crate) fn headers(&self) -> impl Iterator<Item = &R::HeaderName> {
        self.leaves().into_iter().filter_map(|leaf| match leaf {
            Self::Header(name) => Some(name),
            _ => None,
        })
    }

    pub(crate) fn query_parameters(&self) -> impl Iterator<Item = &str> {
        let names = self.leaves().into_iter().filter_map(|leaf| match leaf {
            Self::Query(name) => Some(name.as_str()),
            _ => None,
        });
        // Always, since a page belongs to its tab even where the login belongs to a site.
        names.chain([tab_key::PARAMETER])
    }

    pub(crate) fn key(
        &self,
        request: &R,
        form: &FormPrefix,
        max_bytes: usize,
    ) -> Result<Option<Key>, Error> {
        Ok(self.pick(request, form, max_bytes)?.map(|text| Key::stored(&text)))
    }

    fn pick<'a>(
        &'a self,
        request: &'a R,
        form: &'a FormPrefix,
        max_bytes: usize,
    ) -> Result<Option<Cow<'a, str>>, Error> {
        let bytes = match self {
            Self::Query(name) => query::parameter(request.query().as_bytes(), name),
            Self::Form(name) => match form.field(name) {
                Err(Truncation::TooLong) => {
                    let message = format!(
                        "{} is not in the first {MAX_FORM_BYTES} bytes of the body",
                        self.describe()
                    );
                    return Err(Error::new(ErrorKind::TooLarge, message));
                }
                Err(Truncation::Unreadable) => {
                    return Err(self.invalid("cannot be read from a compressed or broken body"));
                }
                Ok(value) => value,
            },
            Self::Header(name) => request.header(name).map(Cow::Borrowed),
            Self::PathSegment(index) => {
                let mut segments =
                    request.routed_path().split('/').filter(|segment| !segment.is_empty());
                segments.nth(*index).map(|segment| percent_decode(segment.as_bytes()).into())
            }
            Self::Host => request.routed_authority().map(|it| host_name(it).into()),
            Self::Tab => tab_key::part(request.query())?.map(|key| key.into_bytes().into()),
            Self::Fixed(key) => Some(key.as_bytes().into()),
            Self::Custom(Closure(pick)) => pick(request).map(|key| key.into_bytes().into()),
            Self::Or(options) => {
                let pick = |option: &'a Self| option.pick(request, form, max_bytes).transpose();
                let mut options = options.iter();
                while let Some(option) = options.next() {
                    // A long upload may have its key in the URL or a header in place of a field.
                    if matches!(option, Self::Form(name) if form.is_upload_without(name))
                        && let Some(key) =
                            options.clone().filter(|it| it.is_explicit()).find_map(pick)
                    {
                        return key.map(Some);
                    }
                    if let Some(key) = pick(option) {
                        return key.map(Some);
                    }
                }
                None
            }
            Self::And(parts) => {
                let picked = parts.iter().map(|part| part.pick(request, form, max_bytes));
                join(parts, &picked.collect::<Result<Vec<_>, _>>()?)
                    .map(|key| key.into_bytes().into())
            }
            Self::Allow(inner, allowed) => {
                return match inner.pick(request, form, max_bytes)? {
                    Some(key) if !allowed.contains(&*key) => {
                        Err(self.invalid("is not one of the allowed keys"))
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
        let text = text.ok_or_else(|| self.invalid("is not UTF-8"))?;
        Key::check(&text, max_bytes).map_err(|fault| self.invalid(&fault))?;
        Ok(Some(text))
    }

    fn invalid(&self, fault: &str) -> Error {
        Error::new(
            ErrorKind::InvalidInput,
            format!("the session key in {} {fault}", self.describe()),
        )
    }

    fn describe(&self) -> String {
        let described = |parts: &[Self]| parts.iter().map(Self::describe).collect::<Vec<_>>();
        match self {
            Self::Query(name) => format!("the query parameter `{name}`"),
            Self::Form(name) => format!("the form field `{name}`"),
            Self::Header(name) => format!("the header `{name}`"),
            Self::PathSegment(index) => format!("the path segment {index}"),
            Self::Host => "the host".into(),
            Self::Tab => format!("the query parameter `{}`", tab_key::PARAMETER),
            Self::Fixed(_) => "the fixed selector".into(),
            Self::Custom(_) => "the custom selector".into(),
            Self::Or(options) => described(options).join(" or "),
            Self::And(parts) => described(parts).join(" and "),
            Self::Allow(inner, _) => inner.describe(),
        }
    }
}

fn join<R: Request>(parts: &[Selector<R>], picked: &[Option<Cow<'_, str>>]) -> Option<String> {
    let escape = |(part, text): (&Selector<R>, &Option<Cow<'_, str>>)| {
        let absent = if matches!(part, Selector::Tab) { tab_key::MARK } else { "" };
        text.as_deref().unwrap_or(absent).replace('%', "%25").replace(':', "%3A")
    };
    picked
        .iter()
        .any(Option::is_some)
        .then(|| parts.iter().zip(picked).map(escape).collect::<Vec<_>>().join(":"))
}

/// In lower case, without user, port or trailing dot.
fn host_name(authority: &[u8]) -> Vec<u8> {
    let after_user = authority.rsplit(|byte| *byte == b'@').next().unwrap_or(authority);
    // A colon inside the brackets of an IPv6 address starts no port.
    let port = after_user
        .iter()
        .rposition(|byte| matches!(byte, b':' | b']'))
        .filter(|at| after_user[*at] == b':');
    let name = &after_user[..port.unwrap_or(after_user.len())];
    name.strip_suffix(b".").unwrap_or(name).to_ascii_lowercase()
}
