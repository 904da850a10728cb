use std::{fmt, str::FromStr};

use crate::{Error, ErrorKind};

/// A right, such as `doc:read,edit:42`, under the wildcard rules of Apache Shiro.
///
/// `:` separates parts, `,` lists the words of a part, and the word `*` stands for any. Parts that
/// a granted permission leaves off its end count as `*`. Case does not matter unless
/// [`case_sensitive`](Self::case_sensitive) says so, and space around a word is dropped.
///
/// Parsing refuses an empty part or word with `InvalidInput`, since `doc:` must not widen to `doc`.
/// Never parse text that holds a user's input: add that with [`literal`](Self::literal).
///
/// ```
/// # use actix_subsession::auth::Permission;
/// let granted: Permission = "doc:read,edit:42".parse()?;
/// let edit: Permission = "doc:edit".parse()?;
/// assert!(granted.implies(&edit.clone().literal("42")?));
/// assert!(!granted.implies(&edit.literal("42:draft")?));
/// # Ok::<_, actix_subsession::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Permission {
    parts: Vec<Part>,
    is_case_sensitive: bool,
}

#[derive(Debug, Clone)]
enum Part {
    Any,
    Words(Vec<String>),
}

impl Permission {
    /// Adds `word` as one more part, in which `:`, `,` and `*` have no meaning.
    ///
    /// # Errors
    /// `InvalidInput` if it is empty.
    pub fn literal(mut self, word: impl fmt::Display) -> Result<Self, Error> {
        let word = word.to_string();
        if word.is_empty() {
            return Err(empty_part(self.parts.len()));
        }
        self.parts.push(Part::Words(vec![word]));
        Ok(self)
    }

    /// Makes case matter whenever this permission is compared, as the granted or the wanted one.
    /// Use it where two ids may differ in case alone.
    #[must_use]
    pub fn case_sensitive(mut self) -> Self {
        self.is_case_sensitive = true;
        self
    }

    /// Whether holding this permission gives all that `wanted` asks for.
    pub fn implies(&self, wanted: &Self) -> bool {
        let is_exact = self.is_case_sensitive || wanted.is_case_sensitive;
        let is_same = |one: &str, other: &str| {
            one == other || (!is_exact && lower_case(one).eq(lower_case(other)))
        };
        self.parts.iter().enumerate().all(|(index, part)| match (part, wanted.parts.get(index)) {
            (Part::Any, _) => true,
            (Part::Words(held), Some(Part::Words(asked))) => {
                asked.iter().all(|word| held.iter().any(|one| is_same(one, word)))
            }
            (Part::Words(_), Some(Part::Any) | None) => false,
        })
    }
}

fn lower_case(word: &str) -> impl Iterator<Item = char> {
    word.chars().flat_map(char::to_lowercase)
}

fn empty_part(index: usize) -> Error {
    let message = format!("part {} of the permission is empty or lists an empty word", index + 1);
    Error::new(ErrorKind::InvalidInput, message)
}

impl FromStr for Permission {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parts = text.split(':').enumerate().map(|(index, part)| {
            let words = part.split(',').map(str::trim);
            if words.clone().any(str::is_empty) {
                Err(empty_part(index))
            } else if words.clone().any(|word| word == "*") {
                Ok(Part::Any)
            } else {
                Ok(Part::Words(words.map(String::from).collect()))
            }
        });
        Ok(Self { parts: parts.collect::<Result<_, _>>()?, is_case_sensitive: false })
    }
}

impl TryFrom<&str> for Permission {
    type Error = Error;

    fn try_from(text: &str) -> Result<Self, Error> {
        text.parse()
    }
}

impl TryFrom<&String> for Permission {
    type Error = Error;

    fn try_from(text: &String) -> Result<Self, Error> {
        text.parse()
    }
}

/// For people to read. What would have a meaning in a literal part is shown as a `\u{…}` escape, so
/// that parsing the text gives no wildcard, list or further part.
impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self.parts.iter().map(|part| match part {
            Part::Any => "*".into(),
            Part::Words(words) => {
                words.iter().map(|word| escape(word)).collect::<Vec<_>>().join(",")
            }
        });
        f.write_str(&parts.collect::<Vec<_>>().join(":"))
    }
}

fn escape(word: &str) -> String {
    let is_lost_in_parsing = word == "*" || word.trim() != word;
    let show = |char: char| {
        let is_special = matches!(char, ':' | ',')
            || char.is_control()
            || (is_lost_in_parsing && (char == '*' || char.is_whitespace()));
        if is_special { char.escape_unicode().to_string() } else { char.to_string() }
    };
    word.chars().map(show).collect()
}
