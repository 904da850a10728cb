use std::borrow::Cow;

use super::{PathPattern, Require};
use crate::{Error, ErrorKind};

/// URL rules, as a middleware to `wrap` inside the session middleware. The first rule whose pattern
/// matches decides, and a path that none matches gets a 403.
///
/// Patterns are held against the whole path in the form that actix routes on: decoded, except for
/// `%2F`, `%25` and `%2B`. Since a `NormalizePath` may yet change it, the request must also pass
/// with its repeated and trailing slashes dropped. A `.` or `..` segment, which no browser sends,
/// gets a 400.
///
/// ```
/// # use actix_subsession::auth::{Require, Rules};
/// let rules = Rules::new()
///     .path("/login", Require::anonymous())
///     .path("/admin/**", Require::authenticated().role("admin"))
///     .path("/**", Require::authenticated_or_remembered());
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Rules(Vec<(PathPattern, Require)>);

impl Rules {
    /// No rule yet, which denies everything.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a rule after the others.
    ///
    /// # Panics
    /// If `pattern` is no [`PathPattern`].
    pub fn path(mut self, pattern: &str, require: Require) -> Self {
        self.0.push((pattern.parse().unwrap_or_else(|error| panic!("{error}")), require));
        self
    }

    /// The rule for the path as it is, and the rule for its normal form if that is another.
    pub(super) fn demands_on(&self, path: &str) -> Result<[Option<&Require>; 2], Error> {
        if path.split('/').any(|segment| matches!(segment, "." | "..")) {
            return Err(Error::new(ErrorKind::InvalidInput, "the path has a `.` or `..` segment"));
        }
        let normal = normal_form(path);
        let as_it_is = self.0.iter().position(|(pattern, _)| pattern.matches(path));
        let as_normal = self.0.iter().position(|(pattern, _)| pattern.matches_trimmed(&normal));
        let (one, other) = as_it_is
            .zip(as_normal)
            .ok_or_else(|| Error::new(ErrorKind::Forbidden, "no rule allows this path"))?;
        Ok([Some(&self.0[one].1), (other != one).then(|| &self.0[other].1)])
    }
}

/// What all of `NormalizePath`'s results have in common.
fn normal_form(path: &str) -> Cow<'_, str> {
    if !path.contains("//") && !path.ends_with('/') {
        return path.into();
    }
    let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
    format!("/{}", segments.join("/")).into()
}
