//! What an error of the driver means for the statement that met it.

use std::{error::Error as _, fmt, iter};

use tokio_postgres::{
    Error,
    error::{DbError, Severity, SqlState},
};

use crate::store::StoreError;

/// Why a statement gave no rows.
#[derive(Debug, Clone)]
pub(super) enum Failure {
    /// It was not sent, or was rolled back.
    Refused(String),
    /// It was not sent, since no server took a connection.
    Unreachable(String),
    /// It changed nothing, and may work on a new connection.
    Unserved(String),
    /// The connection broke, so it may have been committed, or may yet be.
    Lost(String),
}

impl Failure {
    pub(super) fn read_only() -> Self {
        Self::Unserved("the server is a standby, or read-only".into())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        // Errors of a connection, a shutdown or the system can follow the commit.
        let is_rollback = |error: &DbError| {
            let code = error.code().code();
            error.parsed_severity() == Some(Severity::Error)
                && !["08", "40003", "57P", "58", "XX"].iter().any(|class| code.starts_with(class))
        };
        match error.as_db_error() {
            Some(error) if *error.code() == SqlState::READ_ONLY_SQL_TRANSACTION => {
                Self::read_only()
            }
            Some(cause) if is_rollback(cause) => Self::Refused(describe(&error)),
            _ => Self::Lost(describe(&error)),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(cause) | Self::Unreachable(cause) | Self::Unserved(cause) => {
                write!(f, "PostgreSQL: {cause}")
            }
            Self::Lost(cause) => write!(f, "the connection to PostgreSQL failed: {cause}"),
        }
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        Self::failed(failure.to_string())
    }
}

/// Leaves out the details of a server's error, which can quote a row.
pub(super) fn describe(error: &Error) -> String {
    if let Some(error) = error.as_db_error() {
        return format!("{} ({})", error.message(), error.code().code());
    }
    let causes = iter::successors(error.source(), |&cause| cause.source());
    causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}"))
}
