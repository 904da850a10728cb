//! Messages that a session shows once.

use serde::{Deserialize, Serialize};

/// How a [`Flash`] should be shown. It displays and serialises in lower case, which suits a CSS class.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FlashLevel {
    /// An action has worked.
    Success,
    /// Something needs the user's attention.
    Warning,
    /// An action has failed.
    Error,
    /// Plain information. A level that only a later release knows is read as this too.
    #[serde(other)]
    Info,
}

impl std::fmt::Display for FlashLevel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// A message for the next page, from [`Session::take_flashes`](crate::Session::take_flashes).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flash {
    pub(crate) level: FlashLevel,
    pub(crate) text: String,
}

impl Flash {
    /// How it should be shown.
    pub fn level(&self) -> FlashLevel {
        self.level
    }

    /// The message as plain text. Escape it in a page.
    pub fn text(&self) -> &str {
        &self.text
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.text.len()
    }
}
