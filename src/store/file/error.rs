//! What can go wrong with the file, in words that an operator can act on.

use std::{error::Error, fmt, io, path::Path, sync::Arc};

use crate::store::StoreError;

/// Cheap to clone, as one failed transaction fails several calls.
#[derive(Debug, Clone)]
pub(super) enum FileError {
    NoDirectory,
    NotAFile,
    InUse,
    Foreign,
    NewerLayout(u64),
    NotPrivate(Arc<io::Error>),
    Damaged(String),
    Io(Arc<io::Error>),
    QueueFull,
    NotOpen,
    /// The thread went away without an answer.
    Stopped,
    /// A transaction failed while committing, and the file cannot be asked whether it landed.
    InDoubt(Box<FileError>),
}

impl FileError {
    pub(super) fn at(self, path: &Arc<Path>) -> StoreError {
        let in_doubt = matches!(self, Self::InDoubt(_) | Self::Stopped);
        let cause = ErrorAtPath { path: Arc::clone(path), error: self };
        if in_doubt { StoreError::outcome_unknown(cause) } else { StoreError::failed(cause) }
    }

    pub(super) fn is_no_room(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let Self::Io(error) = self else { return false };
        matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
    }

    fn io(&self) -> Option<&io::Error> {
        match self {
            Self::Io(error) | Self::NotPrivate(error) => Some(error),
            Self::InDoubt(error) => error.io(),
            _ => None,
        }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoDirectory => f.write_str("its directory does not exist"),
            Self::NotAFile => f.write_str("it is not a regular file"),
            Self::InUse => f.write_str("it is in use by another process or another store"),
            Self::Foreign => f.write_str("it is not a session store, and was left as it is"),
            Self::NewerLayout(layout) => {
                write!(f, "it has layout {layout}, from a newer release, and was left as it is")
            }
            Self::NotPrivate(error) => {
                write!(f, "others have access, and mode 0600 cannot be set: {error}")
            }
            Self::Damaged(detail) => write!(f, "it is damaged: {detail}"),
            Self::Io(error) if self.is_no_room() => {
                write!(f, "there is no room for it to grow: {error}")
            }
            Self::Io(error) => error.fmt(f),
            Self::QueueFull => f.write_str("its queue is full: the disk is not keeping up"),
            Self::NotOpen => f.write_str("it is not open"),
            Self::Stopped => f.write_str("its thread stopped"),
            Self::InDoubt(error) => write!(f, "a write may or may not be stored: {error}"),
        }
    }
}

impl From<io::Error> for FileError {
    fn from(error: io::Error) -> Self {
        Self::Io(Arc::new(error))
    }
}

impl From<redb::Error> for FileError {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Self::Damaged("it is shorter than its contents say".to_owned())
            }
            redb::Error::Io(error) => error.into(),
            redb::Error::PreviousIo => io::Error::other("a read or write of it failed").into(),
            redb::Error::Corrupted(detail) => Self::Damaged(detail),
            other => Self::Damaged(other.to_string()),
        }
    }
}

macro_rules! through_redb_error {
    ($($error:ident),+) => {$(
        impl From<redb::$error> for FileError {
            fn from(error: redb::$error) -> Self {
                redb::Error::from(error).into()
            }
        }
    )+};
}
through_redb_error!(CommitError, DatabaseError, StorageError, TableError, TransactionError);

impl From<redb::BackendError> for FileError {
    fn from(error: redb::BackendError) -> Self {
        redb::StorageError::from(error).into()
    }
}

#[derive(Debug)]
struct ErrorAtPath {
    path: Arc<Path>,
    error: FileError,
}

impl fmt::Display for ErrorAtPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "session file {:?}: {}", self.path, self.error)
    }
}

impl Error for ErrorAtPath {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.error.io().map(|error| error as _)
    }
}
