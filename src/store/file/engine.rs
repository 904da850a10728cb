//! Transactions on redb, and the way back from one that failed.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use redb::{
    Database, ReadTransaction, ReadableDatabase, StorageBackend, backends::InMemoryBackend,
};

use super::{
    disk::{Access, Gate, Storage},
    fault::Fault,
    headroom,
    layout::{self, Change, Tables},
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

pub(super) struct Engine {
    storage: Storage,
    /// `None` after a failure: redb then refuses all work until it is reopened.
    instance: Option<Instance>,
}

impl Engine {
    /// Writes nothing to storage that holds anything but a session store that we can read.
    pub(super) fn open(storage: Storage) -> Result<Self, Fault> {
        let mut start = vec![0; storage.len()?.min(UNFINISHED.len() as u64) as usize];
        storage.read(0, &mut start)?;
        if start.is_empty() || start == UNFINISHED {
            contain(|| create(&storage))?;
        } else if start.starts_with(REDB_MAGIC) {
            contain(|| {
                let instance = Instance::open(&storage, Access::Inspect)?;
                layout::recognise(&instance.database.begin_read()?)
            })?;
        } else {
            return Err(Fault::Foreign);
        }
        let mut engine = Self { storage, instance: None };
        engine.run(|_| Ok(()))?;
        Ok(engine)
    }

    pub(super) fn read<T>(
        &mut self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        self.run(|instance| work(&instance.database.begin_read()?))
    }

    /// Runs `work` in one transaction, which is synced before this returns if it changed anything.
    /// Any fault but [`Fault::InDoubt`] means that nothing changed.
    pub(super) fn write<T>(
        &mut self,
        work: impl Fn(&mut Tables<'_>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let was_open = self.instance.is_some();
        match self.write_once(&work) {
            // Reopened, redb sees the pages that `headroom::padded` kept.
            Err(fault) if fault.is_no_room() && was_open => self.write_once(&work),
            outcome => outcome,
        }
    }

    fn write_once<T>(
        &mut self,
        work: impl FnOnce(&mut Tables<'_>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut answer = None;
        let mut committing = None;
        let outcome = self.run(|Instance { gate, database }| {
            let mut transaction = database.begin_write()?;
            // Costs a second sync. Without it, opening after a crash reads the whole file.
            transaction.set_quick_repair(true);
            let mut tables = Tables::open(&transaction)?;
            answer = Some(work(&mut tables)?);
            let change = tables.into_change();
            if change == Change::MayGrow {
                headroom::require(&transaction, gate.0.len()?, gate.0.surplus()?)?;
            }
            if change != Change::None {
                committing = Some(layout::number_transaction(&transaction)?);
                transaction.commit()?;
            } else {
                transaction.abort()?;
            }
            Ok(())
        });
        if let Err(fault) = outcome {
            let Some(number) = committing else {
                return Err(fault);
            };
            // Reopening settles on one of the two states and syncs that choice.
            match self.read(layout::last_transaction) {
                Ok(last) if last == number => {}
                Ok(_) => return Err(fault),
                Err(_) => return Err(Fault::InDoubt(Box::new(fault))),
            }
        }
        answer.ok_or(Fault::Stopped)
    }

    pub(super) fn close(mut self) -> Result<(), Fault> {
        contain(|| self.instance.take().map_or(Ok(()), Instance::close))
    }

    fn run<T>(&mut self, work: impl FnOnce(&Instance) -> Result<T, Fault>) -> Result<T, Fault> {
        let outcome = contain(|| {
            let instance = match &mut self.instance {
                Some(instance) => instance,
                none => none.insert(Instance::open(&self.storage, Access::Write)?),
            };
            work(instance)
        });
        if outcome.is_err() {
            let _ = contain(|| {
                self.instance = None;
                Ok(())
            });
        }
        outcome
    }
}

/// An open database. Dropped without `close`, it writes nothing more: its state may be unsound.
struct Instance {
    // Fields drop in this order.
    gate: ShutOnDrop,
    database: Database,
}

struct ShutOnDrop(Gate);

impl Drop for ShutOnDrop {
    fn drop(&mut self) {
        self.0.shut();
    }
}

impl Instance {
    fn open(storage: &Storage, access: Access) -> Result<Self, Fault> {
        let gate = Gate::new(storage, access)?;
        let (cache_bytes, verify) = match access {
            Access::Write => (CACHE_BYTES, false),
            Access::Inspect => (1 << 20, storage.len()? <= VERIFIED_BYTES),
        };
        let database = Database::builder()
            .set_cache_size(cache_bytes)
            .set_check_integrity_on_open(verify)
            .create_with_backend(gate.clone())
            .map_err(|error| match error {
                // We never wrote the formats that came before.
                redb::DatabaseError::UpgradeRequired(_) => Fault::Foreign,
                other => other.into(),
            })?;
        Ok(Self { gate: ShutOnDrop(gate), database })
    }

    fn close(self) -> Result<(), Fault> {
        Ok(self.database.close()?)
    }
}

/// Builds an empty store in memory and copies it out, its first bytes last. A crash or a full disk
/// at any step leaves a file that the next start knows as ours, where redb's own steps would not.
fn create(storage: &Storage) -> Result<(), Fault> {
    let memory: Storage = Arc::new(InMemoryBackend::new());
    let instance = Instance::open(&memory, Access::Write)?;
    let transaction = instance.database.begin_write()?;
    layout::create(&transaction)?;
    transaction.commit()?;
    instance.close()?;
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
fn contain<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Fault::Damaged("the database engine panicked".to_owned())))
}
