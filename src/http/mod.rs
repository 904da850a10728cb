//! The HTTP logic, on plain bytes and text. `web` connects it to actix-web.
//!
//! Invariants: nothing here names a framework's type, does I/O or calls a session, and no input
//! makes it panic.

pub(crate) mod bearer;
pub(crate) mod caching;
pub(crate) mod cookie;
pub(crate) mod form;
pub(crate) mod html;
pub(crate) mod origin;
pub(crate) mod query;
pub(crate) mod repost;
pub(crate) mod request;
pub(crate) mod select;
pub(crate) mod tab_key;
pub(crate) mod url;
