//! The file itself: its lock, its mode, and how much of it redb may touch.

use std::{
    fs::{File, TryLockError},
    io,
    ops::Range,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use redb::{BackendError, StorageBackend, backends::FileBackend};

use super::{error::FileError, headroom};

pub(super) type Storage = Arc<dyn StorageBackend>;

/// The lock is ours and not redb's, so that it stays while redb is reopened after a failure.
pub(super) struct LockedFile(File);

impl LockedFile {
    pub(super) fn open(path: &Path) -> Result<Self, FileError> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file = options.open(path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => FileError::NoDirectory,
            io::ErrorKind::IsADirectory => FileError::NotAFile,
            _ => error.into(),
        })?;
        if !file.metadata()?.is_file() {
            return Err(FileError::NotAFile);
        }
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => FileError::InUse,
            TryLockError::Error(error) => error.into(),
        })?;
        let locked = Self(file);
        // A new file survives a power cut only if its directory entry does.
        if cfg!(unix)
            && locked.0.metadata()?.len() == 0
            && let Some(directory) = path.canonicalize()?.parent()
        {
            File::open(directory)?.sync_all()?;
        }
        Ok(locked)
    }

    pub(super) fn storage(&self) -> io::Result<Storage> {
        Ok(Arc::new(ReservedFile {
            backend: FileBackend::new(self.0.try_clone()?),
            file: self.0.try_clone()?,
        }))
    }

    pub(super) fn make_private(&self) -> Result<(), FileError> {
        #[cfg(unix)]
        {
            use std::{fs::Permissions, os::unix::fs::PermissionsExt};
            if self.0.metadata()?.permissions().mode() & 0o077 != 0 {
                let set = self.0.set_permissions(Permissions::from_mode(0o600));
                set.map_err(|error| FileError::NotPrivate(Arc::new(error)))?;
            }
        }
        Ok(())
    }
}

impl Drop for LockedFile {
    fn drop(&mut self) {
        // Closing is not enough: a child process shares the lock between its fork and its exec.
        let _ = self.0.unlock();
    }
}

/// A file whose free pages are real space, where redb alone would leave holes. A full disk then
/// only stops it from growing, and the pages that [`headroom`] keeps free can still be written.
#[derive(Debug)]
struct ReservedFile {
    backend: FileBackend,
    file: File,
}

impl StorageBackend for ReservedFile {
    fn len(&self) -> Result<u64, BackendError> {
        self.backend.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.backend.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let old = self.len()?;
        if len <= old {
            return self.backend.set_len(len);
        }
        let grown = reserve(&self.file, old, len - old).and_then(|()| self.file.set_len(len));
        if grown.is_err() {
            // Gives back what was reserved before the disk ran out.
            let _ = self.file.set_len(old);
        }
        Ok(grown?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.backend.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.backend.write(offset, data)
    }
}

#[cfg(target_os = "linux")]
fn reserve(file: &File, offset: u64, len: u64) -> io::Result<()> {
    use rustix::{
        fs::{FallocateFlags, fallocate},
        io::{Errno, retry_on_intr},
    };
    match retry_on_intr(|| fallocate(file, FallocateFlags::KEEP_SIZE, offset, len)) {
        Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

#[cfg(not(target_os = "linux"))]
fn reserve(_: &File, _offset: u64, _len: u64) -> io::Result<()> {
    Ok(())
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum OpenMode {
    Write,
    /// Writes are dropped. redb's own read-only mode refuses a file that a crash left.
    Inspect,
}

/// What one redb instance sees of the storage.
#[derive(Debug, Clone)]
pub(super) struct GuardedStorage {
    storage: Storage,
    access: OpenMode,
    shut: Arc<AtomicBool>,
    /// The length that redb last set, which it relies on. The storage may be longer.
    len: Arc<AtomicU64>,
}

impl GuardedStorage {
    pub(super) fn new(storage: &Storage, access: OpenMode) -> Result<Self, FileError> {
        let len = Arc::new(storage.len()?.into());
        Ok(Self { storage: Arc::clone(storage), access, shut: Arc::default(), len })
    }

    /// Fails all further I/O, so that redb leaves the file as a crash would.
    pub(super) fn shut(&self) {
        self.shut.store(true, Ordering::Relaxed);
    }

    /// The bytes of the storage beyond the end that redb knows.
    pub(super) fn surplus(&self) -> Result<u64, FileError> {
        Ok(self.storage.len()?.saturating_sub(self.len()?))
    }

    fn storage(&self) -> io::Result<&Storage> {
        if self.shut.load(Ordering::Relaxed) {
            return Err(io::Error::other("the database was abandoned"));
        }
        Ok(&self.storage)
    }

    fn change(
        &self,
        change: impl FnOnce(&Storage) -> Result<(), BackendError>,
    ) -> Result<(), BackendError> {
        let storage = self.storage()?;
        match self.access {
            OpenMode::Write => change(storage),
            OpenMode::Inspect => Ok(()),
        }
    }
}

impl StorageBackend for GuardedStorage {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.len.load(Ordering::Relaxed))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.storage()?.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|storage| {
            let old = storage.len()?;
            // redb expects zeros in what it gains, and the surplus holds its former pages.
            clear(storage, self.len()?..len.min(old))?;
            let new = if len > old { len } else { headroom::padded(len).min(old) };
            if new == old { Ok(()) } else { storage.set_len(new) }
        })?;
        self.len.store(len, Ordering::Relaxed);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|storage| storage.sync_data())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(|storage| storage.write(offset, data))
    }
}

/// Makes `range` read as zeros. What already does is not written, and so need not be synced.
fn clear(storage: &Storage, range: Range<u64>) -> Result<(), BackendError> {
    const STEP: usize = 4096;
    let mut buffer = [0; STEP];
    for offset in range.clone().step_by(STEP) {
        let bytes = &mut buffer[..(range.end - offset).min(STEP as u64) as usize];
        storage.read(offset, bytes)?;
        if *bytes != [0; STEP][..bytes.len()] {
            bytes.fill(0);
            storage.write(offset, bytes)?;
        }
    }
    Ok(())
}
