//! [`FileStore`], which turns each call of the [`Store`] trait into a request to its thread.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use uuid::Uuid;

use super::{
    disk::LockedFile,
    error::FileError,
    io_thread::{IoRequest, IoThread, ReadRequest, ReplySender, UpdateRequest},
    transactions::Transactor,
};
use crate::store::{Commit, Committed, Loaded, Sharing, Store, StoreError, Version};

/// Keeps sessions in one file, for one process at a time. **Needs the Cargo feature `file`.**
///
/// A write is acknowledged once it is synced to disk, and writes that wait together share the sync.
/// A thread of the store's own does all the I/O.
///
/// Opening creates the file, with mode 0600 on Unix. It fails, and changes nothing, if the directory
/// is missing, another store has the file open, or the file is not a session store that this release
/// can read. After a failed write the store recovers by itself. It keeps room in the file for
/// removals, so logouts and expiry go on when the disk is full.
///
/// Dropping a store that was not closed blocks until its queued writes are on disk.
pub struct FileStore {
    path: Arc<Path>,
    io_thread: Option<IoThread>,
}

impl FileStore {
    /// Names the file. Nothing is touched until the sessions start.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into().into(), io_thread: None }
    }

    /// Starts the thread, which holds the lock that `open` gives until the database has closed.
    pub(super) async fn start<Lock>(
        &mut self,
        open: impl FnOnce() -> Result<(Transactor, Lock), FileError> + Send + 'static,
    ) -> Result<(), StoreError> {
        let started = IoThread::start(open).await;
        self.io_thread = Some(started.map_err(|error| error.at(&self.path))?);
        Ok(())
    }

    async fn call<T>(
        &self,
        call: impl FnOnce(ReplySender<T>) -> IoRequest,
    ) -> Result<T, StoreError> {
        let answer = match &self.io_thread {
            Some(io_thread) => io_thread.call(call).await,
            None => Err(FileError::NotOpen),
        };
        answer.map_err(|error| error.at(&self.path))
    }
}

impl Store for FileStore {
    fn sharing(&self) -> Sharing {
        Sharing::Exclusive
    }

    async fn open(&mut self) -> Result<(), StoreError> {
        let path = Arc::clone(&self.path);
        self.start(move || {
            let file = LockedFile::open(&path)?;
            let transactor = Transactor::open(file.storage()?)?;
            // Only now is the file known to be ours to change.
            file.make_private()?;
            Ok((transactor, file))
        })
        .await
    }

    async fn load(&self, id: Uuid, known: Option<Version>) -> Result<Loaded, StoreError> {
        self.call(|reply| IoRequest::Read(ReadRequest::Load(id, known, reply))).await
    }

    async fn commit(&self, commit: Commit) -> Result<Committed, StoreError> {
        self.call(|reply| IoRequest::Update(UpdateRequest::Commit(commit, reply))).await
    }

    async fn claim_due(&self, now: SystemTime, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        self.call(|reply| IoRequest::Update(UpdateRequest::Claim(now, limit, reply))).await
    }

    async fn find_by_login(&self, login: &str) -> Result<Vec<Uuid>, StoreError> {
        self.call(|reply| IoRequest::Read(ReadRequest::Find(login.to_owned(), reply))).await
    }

    async fn list(&self, after: Option<Uuid>, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        self.call(|reply| IoRequest::Read(ReadRequest::List(after, limit, reply))).await
    }

    async fn close(&self) -> Result<(), StoreError> {
        match &self.io_thread {
            Some(io_thread) => io_thread.close().await.map_err(|error| error.at(&self.path)),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for FileStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileStore").field("path", &self.path).finish_non_exhaustive()
    }
}
