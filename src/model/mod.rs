//! The rules of sessions as plain data and functions. Time comes in as an argument and effects go
//! out in a [`StepContext`].

mod access;
mod attributes;
mod event;
mod id;
mod info;
mod login;
mod parent;
mod policy;
mod search;
mod session_mut;
mod time;
mod token;
mod transaction;
pub(crate) mod value;

pub(crate) use access::{AccessDenied, AccessRequest, Authority};
pub(crate) use attributes::Attributes;
pub use event::{EndReason, Event, EventKind};
pub use id::SessionId;
pub(crate) use id::{Key, PARENT, Serial, new_parent_id};
pub(crate) use info::Client;
pub use info::Info;
pub use login::Principal;
pub(crate) use login::{Login, PrincipalHash};
pub(crate) use parent::{Child, Lifecycle, Parent, SessionData, Usage};
pub use policy::{Birth, WhenFull};
pub(crate) use policy::{BirthHook, Policy, StepContext};
pub(crate) use session_mut::{CallOutcome, SessionMut};
pub(crate) use time::{Millis, NEVER, millis, to_millis, to_system_time};
pub(crate) use token::{Digest, HashedToken, ParentKind, Token};
pub use transaction::Transaction;
