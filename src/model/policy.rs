//! The settings that the model obeys, and the context of one step.

use std::sync::Arc;

use serde::Deserialize;

use super::{Event, Millis, Transaction};
use crate::{Error, ErrorKind};

/// The attributes that a new child starts with.
#[doc(alias = "inherit")]
#[doc(alias = "initial_attributes")]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Birth {
    /// A copy of its parent's attributes. The default.
    #[default]
    CopyParent,
    /// No attributes.
    Empty,
}

/// What happens when a parent with all the children that it may have is asked for another.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WhenFull {
    /// The call fails with 429. The default.
    #[default]
    Refuse,
    /// The child that was used longest ago ends. Whoever can make the browser send requests can
    /// then push out its other children.
    EvictLeastRecentlyUsed,
}

pub(crate) type BirthHook =
    Arc<dyn Fn(&str, &mut Transaction<'_>) -> Result<(), Error> + Send + Sync>;

/// The settings that the model obeys.
#[derive(Clone)]
pub(crate) struct Policy {
    pub(crate) child_idle: Millis,
    pub(crate) parent_idle: Millis,
    pub(crate) lifetime: Millis,
    pub(crate) remember_for: Millis,
    pub(crate) renewal_grace: Millis,
    pub(crate) max_key_bytes: usize,
    pub(crate) max_children: usize,
    pub(crate) max_parent_bytes: usize,
    pub(crate) max_depth: usize,
    pub(crate) when_full: WhenFull,
    pub(crate) birth: Birth,
    pub(crate) birth_hook: Option<BirthHook>,
}

impl Policy {
    pub(crate) fn too_many_bytes(&self) -> Error {
        let message =
            format!("the session would exceed max_parent_bytes ({})", self.max_parent_bytes);
        Error::new(ErrorKind::TooLarge, message)
    }
}

/// One step in a parent's life: what goes in, and the effects that come out.
pub(crate) struct StepContext<'a> {
    pub(crate) policy: &'a Policy,
    pub(crate) now: Millis,
    /// The process has no memory to spare, so nothing may grow.
    pub(crate) memory_is_full: bool,
    /// The step runs on a copy of the parent, which calls `apply_patches` if it is adopted.
    pub(crate) is_tentative: bool,
    pub(crate) events: Vec<Event>,
    /// Something other than a last-access time changed.
    pub(crate) changed: bool,
    pub(crate) logins_changed: bool,
}

impl<'a> StepContext<'a> {
    pub(crate) fn new(policy: &'a Policy, now: Millis) -> Self {
        Self {
            policy,
            now,
            memory_is_full: false,
            is_tentative: false,
            events: Vec::new(),
            changed: false,
            logins_changed: false,
        }
    }
}
