//! HTTP logic on plain bytes and text.

pub(crate) mod url;
