//! The rules of sessions as plain data and functions. Time comes in as an argument and effects go
//! out in a [`Turn`].

mod access;
mod attributes;
mod event;
mod id;
mod info;
mod login;
mod parent;
mod rules;
mod search;
mod time;
mod token;
mod transaction;
pub(crate) mod value;
mod visit;

pub(crate) use access::{Claim, Proof, Refusal};
pub(crate) use attributes::Attributes;
pub use event::{EndReason, Event, EventKind};
pub use id::SessionId;
pub(crate) use id::{Key, PARENT, Serial, new_parent_id};
pub(crate) use info::Client;
pub use info::Info;
pub use login::Principal;
pub(crate) use login::{Login, LoginTerm};
pub(crate) use parent::{Child, Life, Node, Parent, Tally};
pub use rules::{Birth, WhenFull};
pub(crate) use rules::{BirthHook, Rules, Turn};
pub(crate) use time::{Millis, NEVER, millis, to_millis, to_system_time};
pub(crate) use token::{Credential, Digest, Kind, Token};
pub use transaction::Transaction;
pub(crate) use visit::{Observed, Visit};
