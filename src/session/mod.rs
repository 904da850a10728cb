//! The handles that apps use, and what the handles of one request share.
//!
//! A [`Session`] turns each of its methods into one call on the parent's actor. The call is planned
//! from the request's [`RequestState`], runs in the actor against the model, and reports back what
//! it saw and did, so that the response carries the right token.
//!
//! Invariants:
//! - No session data lives here. The only lock guards what one request knows about its token.
//! - A request changes its token in at most one call at a time, and only before its response is sent.
//! - Nothing here names an actix-web type.

mod attributes;
mod call;
mod call_kind;
mod cross_site;
mod detach;
mod flash;
mod handle;
mod lifecycle;
mod manager;
mod plan;
mod remember;
mod request_state;
mod revoke;
mod view;

pub(crate) use call_kind::CallKind;
pub(crate) use cross_site::CookieSlot;
pub use handle::Session;
pub use manager::Sessions;
pub(crate) use plan::TokenUpdate;
pub(crate) use request_state::{ClientInfo, RequestState};
pub(crate) use revoke::CONCURRENT_CALLS;
