//! The client's token, and the hash that the server keeps in its place.

use std::{fmt, num::NonZeroU64};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use subtle::ConstantTimeEq;
use uuid::{Uuid, fmt::Hyphenated};

use super::Key;
use crate::{Error, ErrorKind};

const SECRET_BYTES: usize = 32;
const SECRET_TEXT_BYTES: usize = 43;

/// What a parent is for. A token of one kind never opens a parent of the other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ParentKind {
    /// The sessions of a browser.
    Browser,
    /// Only a browser's remembered logins, one in each child, behind a long-lived token.
    Remember,
}

/// What sets the parent of an API token apart from that of a browser.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct TokenLimits {
    pub(crate) lifetime: NonZeroU64,
    /// The only child that it opens; `None` for any.
    pub(crate) key: Option<Key>,
}

/// The SHA-256 of a secret's text, so no request pays for decoding it. The secret is random, so a
/// fast hash without salt is enough.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Digest(pub(crate) [u8; 32]);

impl Digest {
    /// What is kept for an API token. It then never matches as a cookie, or on a node of a release
    /// that knows nothing of its limits.
    pub(super) fn for_api_token(self) -> Self {
        Self(Sha256::new().chain_update("api token").chain_update(self.0).finalize().into())
    }
}

impl PartialEq for Digest {
    fn eq(&self, other: &Self) -> bool {
        // Whole words: `subtle` pays for an optimisation barrier on each element.
        let words = |digest: &Self| {
            let (words, _) = digest.0.as_chunks::<8>();
            [0, 1, 2, 3].map(|index| u64::from_ne_bytes(words[index]))
        };
        words(self).ct_eq(&words(other)).into()
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Digest(..)")
    }
}

/// What the client holds: `<parent id>.<secret in base64url>`. It has no `Debug` on purpose.
#[derive(Clone)]
pub(crate) struct Token {
    pub(crate) parent: Uuid,
    secret: [u8; SECRET_TEXT_BYTES],
}

impl Token {
    pub(crate) fn generate(parent: Uuid) -> Result<Self, Error> {
        let (mut random, mut secret) = ([0; SECRET_BYTES], [0; SECRET_TEXT_BYTES]);
        getrandom::fill(&mut random).map_err(|cause| {
            Error::caused(
                ErrorKind::Unavailable,
                "the system gave no random bytes",
                cause.to_string(),
            )
        })?;
        URL_SAFE_NO_PAD.encode_slice(random, &mut secret).expect("32 bytes take 43 characters");
        Ok(Self { parent, secret })
    }

    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let (id, rest) = text.split_at_checked(Hyphenated::LENGTH)?;
        let secret: [u8; SECRET_TEXT_BYTES] = rest.strip_prefix(b".")?.try_into().ok()?;
        Some(Self { parent: Uuid::try_parse_ascii(id).ok()?, secret })
    }

    pub(crate) fn hashed(&self) -> HashedToken {
        HashedToken { parent: self.parent, digest: self.digest() }
    }

    pub(crate) fn digest(&self) -> Digest {
        Digest(Sha256::digest(self.secret).into())
    }

    pub(crate) fn reveal(&self) -> String {
        format!("{}.{}", self.parent, String::from_utf8_lossy(&self.secret))
    }
}

/// A presented token, with its secret already hashed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct HashedToken {
    pub(crate) parent: Uuid,
    pub(crate) digest: Digest,
}

impl HashedToken {
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        Token::parse(text).map(|token| token.hashed())
    }

    /// The same text, taken for an API token.
    pub(crate) fn as_api_token(self) -> Self {
        Self { digest: self.digest.for_api_token(), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stored records hold this hash, so it must never change.
    #[test]
    fn a_token_hashes_as_format_1_says() {
        let token = format!("{}.{}", Uuid::max(), "A".repeat(43));
        let credential = HashedToken::parse(token.as_bytes()).unwrap();
        assert_eq!(
            URL_SAFE_NO_PAD.encode(credential.digest.0),
            "DwBzhbb51LfusnSGBa_hqYSgo7-j8BTQnip4TOnlzRo"
        );
    }
}
