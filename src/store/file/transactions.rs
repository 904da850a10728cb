//! Runs transactions on redb, and reopens it after one has failed.
//!
//! A file that is not a session store is never written to. A failed write has changed nothing,
//! unless its error is [`FileError::InDoubt`].

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use redb::{
    Database, ReadTransaction, ReadableDatabase, StorageBackend, backends::InMemoryBackend,
};

use super::{
    disk::{GuardedStorage, OpenMode, Storage},
    error::FileError,
    headroom,
    layout::{self, Growth, Tables},
};

/// Live sessions are cached by their actors and the file by the kernel; this holds the trees' tops.
const CACHE_BYTES: usize = 32 << 20;

/// Up to this size, opening verifies every checksum. redb otherwise trusts what it reads, and damage
/// to its lists of free pages can make it panic twice, which aborts. It cannot verify those alone.
const VERIFIED_BYTES: u64 = 32 << 20;

/// How every redb file begins.
const REDB_MAGIC: &[u8] = b"redb\x1a\x0a\xa9\x0d\x0a";

/// How our file begins until its creation is complete.
const UNFINISHED: &[u8] = b"actix-subsession: unfinished file\n";

pub(super) struct Transactor {
    storage: Storage,
    /// `None` after a failure: redb then refuses all work until it is reopened.
    opened: Option<OpenDatabase>,
}

impl Transactor {
    /// Writes nothing to storage that holds anything but a session store that we can read.
    pub(super) fn open(storage: Storage) -> Result<Self, FileError> {
        let mut start = vec![0; storage.len()?.min(UNFINISHED.len() as u64) as usize];
        storage.read(0, &mut start)?;
        if start.is_empty() || start == UNFINISHED {
            catch_panic(|| create(&storage))?;
        } else if start.starts_with(REDB_MAGIC) {
            catch_panic(|| {
                let opened = OpenDatabase::open(&storage, OpenMode::Inspect)?;
                layout::recognise(&opened.database.begin_read()?)
            })?;
        } else {
            return Err(FileError::Foreign);
        }
        let mut transactor = Self { storage, opened: None };
        transactor.run(|_| Ok(()))?;
        Ok(transactor)
    }

    pub(super) fn read<T>(
        &mut self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        self.run(|opened| work(&opened.database.begin_read()?))
    }

    /// Runs `work` in one transaction, which is synced before this returns if it changed anything.
    /// Any error but [`FileError::InDoubt`] means that nothing changed.
    pub(super) fn write<T>(
        &mut self,
        work: impl Fn(&mut Tables<'_>) -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        let was_open = self.opened.is_some();
        match self.write_once(&work) {
            // Reopened, redb sees the pages that `headroom::padded` kept.
            Err(error) if error.is_no_room() && was_open => self.write_once(&work),
            outcome => outcome,
        }
    }

    fn write_once<T>(
        &mut self,
        work: impl FnOnce(&mut Tables<'_>) -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        let mut answer = None;
        let mut committing = None;
        let outcome = self.run(|OpenDatabase { guarded, database }| {
            let mut transaction = database.begin_write()?;
            // Costs a second sync. Without it, opening after a crash reads the whole file.
            transaction.set_quick_repair(true);
            let mut tables = Tables::open(&transaction)?;
            answer = Some(work(&mut tables)?);
            let growth = tables.into_growth();
            if growth == Growth::Possible {
                headroom::require(&transaction, guarded.0.len()?, guarded.0.surplus()?)?;
            }
            if growth != Growth::Unchanged {
                committing = Some(layout::number_transaction(&transaction)?);
                transaction.commit()?;
            } else {
                transaction.abort()?;
            }
            Ok(())
        });
        if let Err(error) = outcome {
            let Some(number) = committing else {
                return Err(error);
            };
            // Reopening settles on one of the two states and syncs that choice.
            match self.read(layout::last_transaction) {
                Ok(last) if last == number => {}
                Ok(_) => return Err(error),
                Err(_) => return Err(FileError::InDoubt(Box::new(error))),
            }
        }
        answer.ok_or(FileError::Stopped)
    }

    pub(super) fn close(mut self) -> Result<(), FileError> {
        catch_panic(|| self.opened.take().map_or(Ok(()), OpenDatabase::close))
    }

    fn run<T>(
        &mut self,
        work: impl FnOnce(&OpenDatabase) -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        let outcome = catch_panic(|| {
            let opened = match &mut self.opened {
                Some(opened) => opened,
                none => none.insert(OpenDatabase::open(&self.storage, OpenMode::Write)?),
            };
            work(opened)
        });
        if outcome.is_err() {
            let _ = catch_panic(|| {
                self.opened = None;
                Ok(())
            });
        }
        outcome
    }
}

/// An open database. Dropped without `close`, it writes nothing more: its state may be unsound.
struct OpenDatabase {
    // Fields drop in this order.
    guarded: ShutOnDrop,
    database: Database,
}

struct ShutOnDrop(GuardedStorage);

impl Drop for ShutOnDrop {
    fn drop(&mut self) {
        self.0.shut();
    }
}

impl OpenDatabase {
    fn open(storage: &Storage, access: OpenMode) -> Result<Self, FileError> {
        let guarded = GuardedStorage::new(storage, access)?;
        let (cache_bytes, verify) = match access {
            OpenMode::Write => (CACHE_BYTES, false),
            OpenMode::Inspect => (1 << 20, storage.len()? <= VERIFIED_BYTES),
        };
        let database = Database::builder()
            .set_cache_size(cache_bytes)
            .set_check_integrity_on_open(verify)
            .create_with_backend(guarded.clone())
            .map_err(|error| match error {
                // We never wrote the formats that came before.
                redb::DatabaseError::UpgradeRequired(_) => FileError::Foreign,
                other => other.into(),
            })?;
        Ok(Self { guarded: ShutOnDrop(guarded), database })
    }

    fn close(self) -> Result<(), FileError> {
        Ok(self.database.close()?)
    }
}

/// Builds an empty store in memory and copies it out, its first bytes last. A crash or a full disk
/// at any step leaves a file that the next start knows as ours, where redb's own steps would not.
fn create(storage: &Storage) -> Result<(), FileError> {
    let memory: Storage = Arc::new(InMemoryBackend::new());
    let opened = OpenDatabase::open(&memory, OpenMode::Write)?;
    let transaction = opened.database.begin_write()?;
    layout::create(&transaction)?;
    transaction.commit()?;
    opened.close()?;
    let mut image = vec![0; memory.len()? as usize];
    memory.read(0, &mut image)?;

    let (start, rest) = image.split_at(UNFINISHED.len());
    storage.write(0, UNFINISHED)?;
    storage.sync_data()?;
    storage.set_len(image.len() as u64)?;
    storage.write(start.len() as u64, rest)?;
    storage.sync_data()?;
    storage.write(0, start)?;
    Ok(storage.sync_data()?)
}

/// redb trusts the pages that it reads, and may panic on a damaged one.
fn catch_panic<T>(work: impl FnOnce() -> Result<T, FileError>) -> Result<T, FileError> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(FileError::Damaged("the database engine panicked".to_owned())))
}
