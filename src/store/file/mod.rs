//! The store in one file.
//!
//! One thread owns the file. [`FileStore`] queues calls for it (`worker`), which runs them in
//! transactions (`engine`) on the tables of `layout`.

mod disk;
mod engine;
mod fault;
mod headroom;
mod layout;
#[cfg(test)]
mod tests;
mod worker;

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use uuid::Uuid;

use self::{
    disk::LockedFile,
    engine::Engine,
    fault::Fault,
    worker::{Call, Read, Reply, Update, Worker},
};
use super::{Commit, Committed, Loaded, Sharing, Store, StoreError, Version};

/// Keeps sessions in one file, for one process at a time.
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
    worker: Option<Worker>,
}

impl FileStore {
    /// Names the file. Nothing is touched until the sessions start.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into().into(), worker: None }
    }

    /// Starts the thread, which holds the lock that `open` gives until the engine has closed.
    async fn start<Lock>(
        &mut self,
        open: impl FnOnce() -> Result<(Engine, Lock), Fault> + Send + 'static,
    ) -> Result<(), StoreError> {
        let started = Worker::start(open).await;
        self.worker = Some(started.map_err(|fault| fault.at(&self.path))?);
        Ok(())
    }

    async fn call<T>(&self, call: impl FnOnce(Reply<T>) -> Call) -> Result<T, StoreError> {
        let answer = match &self.worker {
            Some(worker) => worker.call(call).await,
            None => Err(Fault::NotOpen),
        };
        answer.map_err(|fault| fault.at(&self.path))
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
            let engine = Engine::open(file.storage()?)?;
            // Only now is the file known to be ours to change.
            file.make_private()?;
            Ok((engine, file))
        })
        .await
    }

    async fn load(&self, id: Uuid, known: Option<Version>) -> Result<Loaded, StoreError> {
        self.call(|reply| Call::Read(Read::Load(id, known, reply))).await
    }

    async fn commit(&self, commit: Commit) -> Result<Committed, StoreError> {
        self.call(|reply| Call::Update(Update::Commit(commit, reply))).await
    }

    async fn claim_due(&self, now: SystemTime, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        self.call(|reply| Call::Update(Update::Claim(now, limit, reply))).await
    }

    async fn find_by_login(&self, login: &str) -> Result<Vec<Uuid>, StoreError> {
        self.call(|reply| Call::Read(Read::Find(login.to_owned(), reply))).await
    }

    async fn list(&self, after: Option<Uuid>, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        self.call(|reply| Call::Read(Read::List(after, limit, reply))).await
    }

    async fn close(&self) -> Result<(), StoreError> {
        match &self.worker {
            Some(worker) => worker.close().await.map_err(|fault| fault.at(&self.path)),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for FileStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileStore").field("path", &self.path).finish_non_exhaustive()
    }
}
