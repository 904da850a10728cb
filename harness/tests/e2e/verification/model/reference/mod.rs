//! What the promises say that each call answers.
//!
//! It is made of plain maps, with no actor, store, sleep or timer. Of the library it uses only the
//! names of errors and of reasons for an end.

mod access;
mod handle;
mod logins;
mod parent;
mod sessions;
mod tokens;

pub(super) use self::{
    handle::{CookieChange, Handle},
    parent::Event,
    sessions::Reference,
    tokens::Token,
};
