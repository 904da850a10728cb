//! The settings as data: their defaults, how they are read from text, and which are valid.
//!
//! Text that could mean two things is refused, never guessed at. All other checks wait until the
//! start, so that settings from code and from a file get the same ones.

mod cookie;
mod de;
mod duration;
mod fields;
mod validate;

pub(crate) use cookie::Cookie;
pub use cookie::{CookieConfig, SameSite};
pub use fields::Config;
#[cfg(test)]
pub(crate) use fields::default_policy;
