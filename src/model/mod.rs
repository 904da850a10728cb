//! The rules of sessions, as plain data and functions.
//!
//! A [`Parent`] holds one browser's sessions. A call is admitted by `access`, and then works on its
//! session through a [`SessionMut`]. The time comes in, and events go out, in a [`StepContext`].
//!
//! Invariants:
//! - There is no I/O, clock or actor here, so every rule can be tested with a table.
//! - A change checks everything before it touches anything. An error or a panic leaves no trace.

mod access;
mod attributes;
mod event;
mod expiry;
mod flash;
mod id;
mod info;
mod login;
mod parent;
mod policy;
mod renewal;
mod search;
mod session_mut;
mod time;
mod token;
mod transaction;
pub(crate) mod value;

pub(crate) use access::{AccessDenied, AccessRequest, Authority};
use access::{Admission, Standing};
pub(crate) use attributes::Attributes;
pub use event::{EndReason, Event, EventKind};
pub(crate) use expiry::{LastAccess, Timeouts};
pub use flash::{Flash, FlashLevel};
pub use id::SessionId;
pub(crate) use id::{Key, PARENT, Serial, new_parent_id};
pub use info::Info;
pub(crate) use info::{Client, MAX_AGENT_BYTES};
pub use login::Principal;
pub(crate) use login::{FirstFactor, Login, LoginRole, PrincipalHash, Proof};
pub(crate) use parent::{Child, Lifecycle, Parent, SessionData, Transient, Usage};
pub use policy::{Birth, WhenFull};
pub(crate) use policy::{BirthHook, Policy, StepContext};
pub(crate) use renewal::{Delivery, Fingerprint, LoginRenewal, Renewal};
pub(crate) use session_mut::{CallOutcome, SessionMut};
pub(crate) use time::{Millis, NEVER, millis, to_millis, to_system_time};
pub(crate) use token::{Digest, HashedToken, ParentKind, Token, TokenLimits};
pub use transaction::Transaction;
