//! What subscribers are told: creations, renewals and ends.

use std::{collections::BTreeMap, fmt, sync::Arc, time::SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Attributes, Millis, SessionId, to_system_time, value};
use crate::Error;

/// Why a session ended. It displays and serialises in snake case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EndReason {
    /// `invalidate` or a logout.
    Invalidated,
    /// The session was not used for its idle timeout.
    Idle,
    /// The session reached its [`lifetime`](crate::Builder::lifetime).
    Lifetime,
    /// A child's parent ended.
    ParentEnded,
    /// A child made room for another.
    Evicted,
    /// The session or its login was revoked. [`Session::ended`](crate::Session::ended) also gives
    /// this reason when the handle loses access because the token was replaced.
    Revoked,
    /// The session was in memory only, and the process shut down.
    Shutdown,
    /// The session had ended before [`Session::ended`](crate::Session::ended) was called, and the
    /// reason is no longer known. A reason that only a later release knows is also read as this
    /// one. Events never have it.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for EndReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// What an [`Event`] reports. It displays and serialises in snake case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventKind {
    /// The session was created.
    Created,
    /// The token was replaced through this session.
    Renewed,
    /// The session ended.
    Ended,
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The creation, renewal or end of a session, from [`Sessions::events`](crate::Sessions::events).
#[derive(Clone)]
pub struct Event {
    pub(super) kind: EventKind,
    pub(super) id: SessionId,
    pub(super) at: Millis,
    pub(super) end: Option<(EndReason, Arc<Attributes>)>,
}

impl Event {
    /// What happened.
    pub fn kind(&self) -> EventKind {
        self.kind
    }

    /// The session that it happened to.
    pub fn id(&self) -> &SessionId {
        &self.id
    }

    /// When it took effect.
    pub fn time(&self) -> SystemTime {
        to_system_time(self.at)
    }

    /// Why the session ended; `None` for other kinds.
    pub fn reason(&self) -> Option<EndReason> {
        self.end.as_ref().map(|(reason, _)| *reason)
    }

    /// The last attributes of an ended session; empty for other kinds.
    ///
    /// # Errors
    /// If a value does not fit a [`Value`], as raw JSON with a huge exponent does not.
    pub fn entries(&self) -> Result<BTreeMap<String, Value>, Error> {
        self.end
            .as_ref()
            .map_or(Ok(BTreeMap::new()), |(_, attributes)| value::decode_all(attributes))
    }
}

impl fmt::Debug for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Event")
            .field("kind", &self.kind)
            .field("id", &self.id)
            .field("reason", &self.reason())
            .finish_non_exhaustive()
    }
}
