//! A disk in memory that counts, fails, stalls and loses what was not synced.

use std::{
    io,
    sync::{Arc, Condvar, Mutex, MutexGuard},
};

use redb::{BackendError, StorageBackend};

use super::super::{FileStore, transactions::Transactor};
use crate::store::StoreError;

#[derive(Debug, Default)]
pub(super) struct TestDisk {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
pub(super) struct State {
    pub(super) bytes: Vec<u8>,
    pub(super) synced: Vec<u8>,
    pub(super) bytes_read: usize,
    pub(super) bytes_written: usize,
    pub(super) syncs: usize,
    /// Writes, syncs and resizes so far.
    pub(super) steps: usize,
    pub(super) failing_steps: std::ops::Range<usize>,
    /// Growing past this finds the disk full.
    pub(super) room: Option<usize>,
    pub(super) panic_on_read: bool,
    stall: bool,
    stalled: bool,
}

impl TestDisk {
    pub(super) fn holding(bytes: Vec<u8>) -> Arc<Self> {
        let disk = Self::default();
        disk.state().synced.clone_from(&bytes);
        disk.state().bytes = bytes;
        Arc::new(disk)
    }

    pub(super) async fn with_store() -> (Arc<Self>, FileStore) {
        let disk = Self::holding(Vec::new());
        let store = disk.open().await.unwrap();
        (disk, store)
    }

    pub(super) async fn open(self: &Arc<Self>) -> Result<FileStore, StoreError> {
        let (mut store, disk) = (FileStore::new("test"), Arc::clone(self));
        store.start(|| Ok((Transactor::open(disk)?, ()))).await?;
        Ok(store)
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub(super) fn after_power_cut(&self) -> Arc<Self> {
        Self::holding(self.state().synced.clone())
    }

    /// Calls `cause_sync`, and holds the store's thread in that sync until the guard is dropped.
    pub(super) fn stall(&self, cause_sync: impl FnOnce()) -> Stall<'_> {
        self.state().stall = true;
        cause_sync();
        drop(self.changed.wait_while(self.state(), |now| !now.stalled));
        Stall(self)
    }

    fn step(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        state.steps += 1;
        if state.failing_steps.contains(&(state.steps - 1)) {
            return Err(io::Error::other("the test disk failed"));
        }
        Ok(state)
    }
}

pub(super) struct Stall<'d>(&'d TestDisk);

impl Drop for Stall<'_> {
    fn drop(&mut self) {
        self.0.state().stall = false;
        self.0.changed.notify_all();
    }
}

impl StorageBackend for TestDisk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.state().bytes.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let panics = std::mem::take(&mut self.state().panic_on_read);
        assert!(!panics, "the test disk panics");
        let mut state = self.state();
        state.bytes_read += out.len();
        let wanted = state.bytes.get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(wanted.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut state = self.step()?;
        if state.room.is_some_and(|room| len as usize > room) {
            return Err(io::Error::from(io::ErrorKind::StorageFull).into());
        }
        let zeros = vec![0; (len as usize).saturating_sub(state.bytes.len())];
        state.bytes.extend_from_slice(&zeros);
        state.bytes.truncate(len as usize);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let mut state = self.step()?;
        state.stalled = state.stall;
        self.changed.notify_all();
        let mut state = self.changed.wait_while(state, |now| now.stall).unwrap();
        state.stalled = false;
        state.syncs += 1;
        state.synced = state.bytes.clone();
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut state = self.step()?;
        let (start, end) = (offset as usize, offset as usize + data.len());
        if state.bytes.len() < end {
            state.bytes.resize(end, 0);
        }
        state.bytes[start..end].copy_from_slice(data);
        state.bytes_written += data.len();
        Ok(())
    }
}
