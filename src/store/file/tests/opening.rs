//! Opening and closing real files.

use std::{
    fs,
    path::{Path, PathBuf},
};

use futures_util::FutureExt;
use redb::{Database, TableDefinition};
use tempfile::TempDir;

use super::{FileStore, apply, delete, id, load, login, open, put, second, whole};
use crate::store::Store;

fn scratch() -> (TempDir, PathBuf) {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("sessions.redb");
    (directory, path)
}

/// Asserts that the error names the file and `cause`, and that the file is as it was.
async fn assert_refused(path: &Path, cause: &str) {
    let state = || {
        let permissions = fs::metadata(path).map(|file| file.permissions());
        (fs::read(path).ok(), permissions.ok())
    };
    let before = state();
    let error = FileStore::new(path).open().await.unwrap_err().to_string();
    assert!(error.contains(cause), "{error}");
    assert!(error.contains(&format!("{path:?}")), "{error}");
    assert!(state() == before, "the file changed: {error}");
}

fn set_number(database: &Database, table: &str, name: &str, number: u64) {
    let transaction = database.begin_write().unwrap();
    let definition = TableDefinition::<&str, u64>::new(table);
    let mut table = transaction.open_table(definition).unwrap();
    table.insert(name, number).unwrap();
    drop(table);
    transaction.commit().unwrap();
}

#[cfg(feature = "conformance")]
#[tokio::test]
async fn the_file_store_passes_the_conformance_suite() {
    let (_directory, path) = scratch();
    crate::store::conformance::run(|| {
        fs::write(&path, "").unwrap();
        FileStore::new(&path)
    })
    .await;
}

#[tokio::test]
async fn close_and_drop_finish_queued_commits_and_free_the_file() {
    let (_directory, path) = scratch();
    let closed = open(&path).await;
    closed.commit(put(1, 1, "a", b"1")).now_or_never();
    closed.close().await.unwrap();
    closed.close().await.unwrap();
    let error = closed.commit(put(1, 2, "a", b"late")).await.unwrap_err();
    assert!(error.to_string().contains("not open") && !error.is_outcome_unknown());

    let dropped = open(&path).await;
    dropped.commit(put(1, 2, "a", b"2")).now_or_never();
    drop(dropped);
    assert_eq!(load(&open(&path).await, 1).await, whole(2, "a", b"2"));
}

#[tokio::test]
async fn a_second_store_is_refused_and_the_first_goes_on() {
    let (_directory, path) = scratch();
    let first = open(&path).await;
    assert_refused(&path, "in use").await;
    assert_refused(&path, "in use").await;
    apply(&first, [put(1, 1, "a", b"1")]).await;
}

#[tokio::test]
async fn a_path_that_cannot_be_the_file_is_refused() {
    let (directory, path) = scratch();
    assert_refused(&path.join("below"), "directory does not exist").await;
    assert!(!path.exists());
    if cfg!(unix) {
        assert_refused(directory.path(), "not a regular file").await;
    }
}

#[tokio::test]
async fn a_file_of_another_kind_is_refused_untouched() {
    let (_directory, path) = scratch();
    for content in [&b"a"[..], b"redb", &[0; 100_000], b"SQLite format 3\0"] {
        fs::write(&path, content).unwrap();
        assert_refused(&path, "not a session store").await;
    }
}

#[tokio::test]
async fn another_apps_database_is_refused_untouched() {
    let (directory, path) = scratch();
    let crashed = directory.path().join("crashed");
    let database = Database::create(&path).unwrap();
    for has_tables in [false, true] {
        if has_tables {
            set_number(&database, "heads", "layout", 1);
        }
        fs::copy(&path, &crashed).unwrap();
        assert_refused(&crashed, "not a session store").await;
    }
    drop(database);
    assert_refused(&path, "not a session store").await;
}

#[tokio::test]
async fn a_newer_layout_is_refused_untouched() {
    let (_directory, path) = scratch();
    drop(open(&path).await);
    let database = Database::open(&path).unwrap();
    set_number(&database, "actix-subsession", "layout", 2);
    drop(database);
    assert_refused(&path, "layout 2, from a newer release").await;
}

#[tokio::test]
async fn a_truncated_file_is_refused_untouched() {
    let (_directory, path) = scratch();
    apply(&open(&path).await, [put(1, 1, "a", &[7; 100_000])]).await;
    let bytes = fs::read(&path).unwrap();
    for length in [9, 100, 4_096, 102_400] {
        fs::write(&path, &bytes[..length]).unwrap();
        assert_refused(&path, "damaged").await;
    }
}

#[cfg(unix)]
#[tokio::test]
async fn the_file_is_private_to_its_owner() {
    use std::os::unix::fs::PermissionsExt;
    let (_directory, path) = scratch();
    for _ in ["created", "tightened"] {
        let _store = open(&path).await;
        let mode = fs::metadata(&path).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600);
        fs::set_permissions(&path, fs::Permissions::from_mode(0o664)).unwrap();
    }
}

/// The file was written by the first release. Never regenerate it: add one for a new layout.
#[tokio::test]
async fn a_file_of_layout_1_opens_with_its_records_and_indexes() {
    let (_directory, path) = scratch();
    fs::write(&path, include_bytes!("layout-1.redb")).unwrap();
    let store = open(&path).await;
    assert_eq!(store.list(None, 9).await.unwrap(), [id(2), id(1), id(3)]);
    assert_eq!(load(&store, 1).await, whole(2, "a", b"second"));
    assert_eq!(load(&store, 2).await, whole(1, "", b"\0\xff"));
    assert_eq!(load(&store, 3).await, whole(1, "long", &[7; 5_000]));
    assert_eq!(store.find_by_login(&login(2)).await.unwrap(), [id(2)]);

    apply(&store, [delete(2, 1), put(3, 2, "b", b"new")]).await;
    assert!(store.find_by_login(&login(2)).await.unwrap().is_empty());
    assert_eq!(store.claim_due(second(2), 9).await.unwrap(), [id(1)]);
    assert_eq!(store.claim_due(second(3), 9).await.unwrap(), [id(3)]);
}

#[test]
fn a_file_that_is_cut_and_grows_again_reads_as_zeros() {
    use redb::StorageBackend;

    use super::super::disk::{GuardedStorage, LockedFile, OpenMode};

    const KEPT: usize = 10_000;
    let directory = tempfile::tempdir().unwrap();
    let file = LockedFile::open(&directory.path().join("sessions")).unwrap();
    let guarded = GuardedStorage::new(&file.storage().unwrap(), OpenMode::Write).unwrap();
    // Within the surplus that a cut keeps, and past it.
    for regrown in [50_000, 2 << 20] {
        guarded.set_len(1 << 20).unwrap();
        guarded.write(0, &vec![7; 1 << 20]).unwrap();
        guarded.set_len(KEPT as u64).unwrap();
        guarded.set_len(regrown as u64).unwrap();
        let mut bytes = vec![1; regrown];
        guarded.read(0, &mut bytes).unwrap();
        assert!(bytes[..KEPT].iter().all(|&byte| byte == 7));
        assert!(bytes[KEPT..].iter().all(|&byte| byte == 0));
    }
}
