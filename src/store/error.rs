//! The error of a store, which says whether a failed commit may have been applied.

use std::{error::Error, fmt};

type Cause = Box<dyn Error + Send + Sync>;

/// A failed call to a [`Store`](super::Store). Clients never see its text.
#[derive(Debug)]
pub struct StoreError {
    outcome_unknown: bool,
    cause: Cause,
}

impl StoreError {
    /// The call failed and certainly changed nothing.
    pub fn failed(cause: impl Into<Cause>) -> Self {
        Self { outcome_unknown: false, cause: cause.into() }
    }

    /// A commit may or may not have been applied, as when its reply is lost.
    pub fn outcome_unknown(cause: impl Into<Cause>) -> Self {
        Self { outcome_unknown: true, cause: cause.into() }
    }

    /// Whether the call may have changed the record.
    pub fn is_outcome_unknown(&self) -> bool {
        self.outcome_unknown
    }

    /// The backend's own error.
    pub fn cause(&self) -> &(dyn Error + Send + Sync + 'static) {
        &*self.cause
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)
    }
}

impl Error for StoreError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.cause.source()
    }
}
