use std::{fmt, str::FromStr};

use crate::{Error, ErrorKind};

/// A pattern for paths in the style of Ant, such as `/docs/**/*.pdf`.
///
/// `?` is one character and `*` any number, both within a segment. A segment `**` is any number of
/// segments, so `/admin/**` also matches `/admin`. Case and every slash matter. Matching takes at
/// most the path's length times the pattern's.
///
/// Parsing fails with `InvalidInput` for a pattern that does not start with `/`, an empty segment
/// before the last, `**` inside a segment, and actix's `{name}`. None of these would mean what it
/// seems to.
///
/// ```
/// # use actix_subsession::auth::PathPattern;
/// let pattern: PathPattern = "/docs/**/*.pdf".parse()?;
/// assert!(pattern.matches("/docs/2026/q1/report.pdf"));
/// assert!(!pattern.matches("/docs/report.pdf/raw"));
/// # Ok::<_, actix_subsession::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PathPattern(String);

impl PathPattern {
    /// Whether the whole of `path` matches. The path is not decoded or normalised.
    pub fn matches(&self, path: &str) -> bool {
        matches(&self.0, path)
    }

    /// Whether `path` fits, and still would after a `NormalizePath` or a proxy had tidied it.
    pub(crate) fn matches_however_normalized(&self, path: &str) -> bool {
        let is_tidy = !path.contains("//") && !has_dot_segment(path);
        is_tidy && self.matches(path) && self.matches_but_for_trailing_slash(path)
    }

    /// The same as [`matches`](Self::matches), as if neither the pattern nor the path ended in a
    /// slash.
    pub(super) fn matches_but_for_trailing_slash(&self, path: &str) -> bool {
        matches(trim_slash(&self.0), trim_slash(path))
    }
}

pub(super) fn has_dot_segment(path: &str) -> bool {
    path.split('/').any(|segment| matches!(segment, "." | ".."))
}

fn trim_slash(path: &str) -> &str {
    path.strip_suffix('/').filter(|rest| !rest.is_empty()).unwrap_or(path)
}

fn matches(pattern: &str, path: &str) -> bool {
    fits(pattern.split('/'), path.split('/'), "**", |pattern, segment| {
        fits(pattern.chars(), segment.chars(), '*', |wanted, char| wanted == '?' || wanted == char)
    })
}

/// Matches a sequence in which `star` stands for any run of items.
///
/// After a mismatch only the last star takes one item more: whatever an earlier star could take,
/// the last one can too. So no element is ever compared with the same item twice.
fn fits<T: PartialEq + Copy>(
    mut pattern: impl Iterator<Item = T> + Clone,
    mut items: impl Iterator<Item = T> + Clone,
    star: T,
    accepts: impl Fn(T, T) -> bool,
) -> bool {
    let mut after_star = None;
    loop {
        let element = pattern.next();
        if element == Some(star) {
            after_star = Some((pattern.clone(), items.clone()));
            continue;
        }
        match (element, items.next(), &mut after_star) {
            (element, None, _) => return element.is_none(),
            (Some(element), Some(item), _) if accepts(element, item) => {}
            (_, _, None) => return false,
            (_, _, Some((rest, untaken))) => {
                untaken.next();
                (pattern, items) = (rest.clone(), untaken.clone());
            }
        }
    }
}

impl FromStr for PathPattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let fault = if !text.starts_with('/') {
            "does not start with `/`"
        } else if text.contains("//") {
            "has an empty segment"
        } else if text.split('/').any(|segment| segment != "**" && segment.contains("**")) {
            "has `**` inside a segment; give it a segment of its own, or use `*`"
        } else if text.contains(['{', '}']) {
            "has a brace; write `*` for a route's `{name}`"
        } else {
            return Ok(Self(text.into()));
        };
        Err(Error::new(ErrorKind::InvalidInput, format!("the path pattern {text:?} {fault}")))
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
