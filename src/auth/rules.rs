//! Finds the requirements for a path. `web::guard` makes a middleware of them.
//!
//! Invariant: no spelling of a path reaches a route under a weaker rule than its usual spelling.

use std::borrow::Cow;

use super::{PathPattern, Require, pattern::has_dot_segment};
use crate::{Error, ErrorKind};

/// URL rules, as a middleware to `wrap` inside the session middleware. The first rule whose pattern
/// matches decides, and a path that none matches gets a 403.
///
/// Each pattern is matched against the whole path, in the form that actix routes on: decoded,
/// except for `%2F`, `%25` and `%2B`. A `NormalizePath` may still change the path, so the request
/// must also pass with its repeated slashes merged, and without a trailing slash. A `.` or `..`
/// segment, which no browser sends, gets a 400.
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
    /// An empty list, which refuses every request.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a rule after the others.
    ///
    /// # Panics
    /// If `pattern` is not a valid [`PathPattern`].
    pub fn path(mut self, pattern: &str, require: Require) -> Self {
        self.0.push((pattern.parse().unwrap_or_else(|error| panic!("{error}")), require));
        self
    }

    /// The rules for the path as it is and as a `NormalizePath` may yet make it; usually just one.
    pub(crate) fn requirements_for(&self, path: &str) -> Result<Vec<&Require>, Error> {
        if has_dot_segment(path) {
            return Err(Error::new(ErrorKind::InvalidInput, "the path has a `.` or `..` segment"));
        }
        let merged = merge_slashes(path);
        let mut found = vec![
            self.first(|pattern| pattern.matches(path))?,
            self.first(|pattern| pattern.matches_but_for_trailing_slash(&merged))?,
        ];
        if merged != path {
            found.push(self.first(|pattern| pattern.matches(&merged))?);
        }
        found.dedup();
        Ok(found.into_iter().map(|index| &self.0[index].1).collect())
    }

    fn first(&self, matches: impl Fn(&PathPattern) -> bool) -> Result<usize, Error> {
        let index = self.0.iter().position(|(pattern, _)| matches(pattern));
        index.ok_or_else(|| Error::new(ErrorKind::Forbidden, "no rule allows this path"))
    }
}

fn merge_slashes(path: &str) -> Cow<'_, str> {
    if !path.contains("//") {
        return path.into();
    }
    let mut chars: Vec<_> = path.chars().collect();
    chars.dedup_by(|one, other| (*one, *other) == ('/', '/'));
    chars.into_iter().collect()
}
