//! The public builder of selectors. `http::select` evaluates them.

use std::sync::Arc;

use actix_web::HttpRequest;

use super::request::header_name;
use crate::{
    http::select::{Closure, Selector},
    model::Key,
};

/// Picks the child that a request works on. A request without a key works on the parent.
///
/// **A key is not a credential.** If the client picks the key, any request can name any child of
/// its own parent. To keep two sites apart, take the key from what routes the request, with
/// [`fixed`](Self::fixed) on a scope or with [`path_segment`](Self::path_segment), and check the
/// login.
///
/// A key that is empty, too long, not UTF-8 or has a control character gets a 400, whose message
/// names where the key came from. Such a request never falls back to the parent or to another
/// selector.
///
/// ```
/// # use actix_subsession::Select;
/// // `/shop/cart?account=7` works on the child `shop:7`.
/// let site = Select::path_segment(0).allow(["shop", "admin"]);
/// let site_and_account = site.and(Select::header("x-account").or(Select::query("account")));
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Select(pub(super) Selector<HttpRequest>);

impl Select {
    /// The first query parameter called `name`.
    pub fn query(name: impl Into<String>) -> Self {
        Self(Selector::Query(name.into()))
    }

    /// The first field called `name` in a urlencoded or multipart body. The handler still gets the
    /// whole body.
    ///
    /// Only the first 64 KiB are searched; a longer body without the field there is a 413. So put
    /// the field before any file, or give an upload its key in the query or a header, with
    /// [`or`](Self::or).
    pub fn form(name: impl Into<String>) -> Self {
        Self(Selector::Form(name.into()))
    }

    /// The first header called `name`. Responses that use the session vary on it.
    ///
    /// # Panics
    /// If `name` is not a header name.
    pub fn header(name: &str) -> Self {
        Self(Selector::Header(header_name(name)))
    }

    /// A segment of the whole path that actix routes on, decoded, counting from 0. Empty segments
    /// do not count.
    pub fn path_segment(index: usize) -> Self {
        Self(Selector::PathSegment(index))
    }

    /// The request's host in lower case, without port or trailing dot. Forwarding headers are
    /// ignored, as they are by actix's host guard.
    pub fn host() -> Self {
        Self(Selector::Host)
    }

    /// The browser tab, which [`TabScript`](crate::TabScript) and [`Tab`](crate::Tab) name in the
    /// query parameter `_tab`.
    ///
    /// `?_tab=7` gives the key `tab=7`, so no tab can be named like a site. As a part of
    /// [`and`](Self::and), an absent tab is `tab=`. Start no key or part of your own with `tab=`.
    pub fn tab() -> Self {
        Self(Selector::Tab)
    }

    /// Always `key`, for a scope that is one site.
    ///
    /// # Panics
    /// If `key` is empty or holds a control character.
    pub fn fixed(key: impl Into<String>) -> Self {
        let key = key.into();
        Key::check(&key, usize::MAX)
            .unwrap_or_else(|fault| panic!("the fixed key {key:?} {fault}"));
        Self(Selector::Fixed(key))
    }

    /// What `pick` returns. If it reads a header, add that to the response's `Vary` yourself.
    pub fn custom(pick: impl Fn(&HttpRequest) -> Option<String> + Send + Sync + 'static) -> Self {
        Self(Selector::Custom(Closure(Arc::new(pick))))
    }

    /// This key if the request has it, and `other` if not.
    pub fn or(self, other: Self) -> Self {
        let options = [self, other].into_iter().flat_map(|side| match side.0 {
            Selector::Or(options) => options,
            selector => vec![selector],
        });
        Self(Selector::Or(options.collect()))
    }

    /// This key and `other`, joined by `:`.
    ///
    /// A `:` or `%` inside a part is percent-encoded and an absent part stays empty, so no spelling
    /// of one part can forge another. With every part absent there is no key.
    pub fn and(self, other: Self) -> Self {
        let parts = [self, other].into_iter().flat_map(|side| match side.0 {
            Selector::And(parts) => parts,
            selector => vec![selector],
        });
        Self(Selector::And(parts.collect()))
    }

    /// Allows only these keys. Any other key gets a 400.
    pub fn allow(self, keys: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(Selector::Allow(Box::new(self.0), keys.into_iter().map(Into::into).collect()))
    }
}
