//! Removals on a disk that has no room left.

use std::sync::Arc;

use super::{FileStore, apply, delete, load, put, second, test_disk::TestDisk, whole};
use crate::store::{Commit, Loaded, Store, Version};

/// A session: a small field on either side of one of `bytes`.
fn session(number: u64, bytes: usize) -> Commit {
    let mut commit = put(number, 1, "b", &vec![7; bytes]);
    let small = ["a", "c"].map(|name| (name.into(), Some(vec![1; 60])));
    commit.write.as_mut().unwrap().fields.extend(small);
    commit
}

/// As a child's logout does, rewrites one field and removes another.
fn remove_field(number: u64, name: &str) -> Commit {
    let mut commit = put(number, 2, "a", &[2; 60]);
    commit.write.as_mut().unwrap().fields.push((name.into(), None));
    commit
}

fn leave_no_room(disk: &TestDisk) {
    let mut state = disk.state();
    state.room = Some(state.bytes.len());
}

/// Adds sessions from `first` on until not even one is taken, and returns the next number.
async fn fill(store: &FileStore, first: u64, bytes: usize) -> u64 {
    let mut next = first;
    for at_once in [(50_000 / bytes as u64).max(1), 1] {
        loop {
            let commits = (next..next + at_once).map(|n| store.commit(session(n, bytes)));
            let answers = futures_util::future::join_all(commits).await;
            next += at_once;
            if let Some(error) = answers.into_iter().find_map(Result::err) {
                assert!(error.to_string().contains("no room"), "{error}");
                break;
            }
        }
    }
    next
}

async fn stored(store: &FileStore) -> usize {
    store.list(None, usize::MAX).await.unwrap().len()
}

async fn full_of(bytes: usize) -> (Arc<TestDisk>, FileStore, u64) {
    let (disk, store) = TestDisk::with_store().await;
    disk.state().room = Some(if bytes > 5_000 { 5 << 20 } else { 3 << 19 });
    let next = fill(&store, 1, bytes).await;
    // Small sessions take the gaps between large ones.
    let next = fill(&store, next, 1_000).await;
    leave_no_room(&disk);
    (disk, store, next)
}

#[tokio::test]
async fn logouts_go_on_between_writes_that_take_whatever_is_freed() {
    for bytes in [1_000, 3_900, 10_000, 100_000] {
        let (_disk, store, next) = full_of(bytes).await;
        for number in 1..=12 {
            apply(&store, [remove_field(number, if number % 2 == 0 { "b" } else { "c" })]).await;
            apply(&store, [delete(number, 2)]).await;
            assert_eq!(load(&store, number).await, Loaded::Missing);
            for newcomer in next + number * 1_000.. {
                if store.commit(session(newcomer, bytes.min(10_000))).await.is_err() {
                    break;
                }
            }
        }
    }
}

#[tokio::test]
async fn expired_sessions_are_removed_and_their_space_is_reused() {
    // One commit at a time, since the pages' layout depends on how commits fall into batches.
    let fill_from = async |store: &FileStore, mut next| {
        while store.commit(session(next, 1_000)).await.is_ok() {
            next += 1;
        }
        next
    };
    let (disk, store) = TestDisk::with_store().await;
    disk.state().room = Some(3 << 19);
    let next = fill_from(&store, 1).await;
    leave_no_room(&disk);
    let before = stored(&store).await;
    while stored(&store).await > 0 {
        let due = store.claim_due(second(next), 1_000).await.unwrap();
        assert!(!due.is_empty());
        for id in due {
            let expected = Some(Version(1));
            apply(&store, [Commit { id, expected, write: None, is_optional: false }]).await;
        }
    }
    fill_from(&store, next).await;
    let after = stored(&store).await;
    assert!(before > 200 && after > before * 8 / 10, "{before} sessions, then {after}");
}

#[tokio::test]
async fn a_claim_that_does_not_fit_takes_fewer_sessions() {
    let (disk, store) = TestDisk::with_store().await;
    // Many logins make each head fill a page, so a claim copies a page for each session.
    let wide = |number| {
        let mut commit = put(number, 1, "a", b"1");
        commit.write.as_mut().unwrap().logins = vec![super::login(number); 100];
        commit
    };
    apply(&store, (1..=150).map(wide)).await;
    leave_no_room(&disk);
    fill(&store, 1_000, 1_000).await;
    let claimed = store.claim_due(second(150), 150).await.unwrap().len();
    assert!((1..150).contains(&claimed), "{claimed}");
}

#[tokio::test]
async fn logouts_go_on_after_a_restart_on_a_disk_that_something_else_filled() {
    for sessions in [2, 300] {
        let (disk, store) = TestDisk::with_store().await;
        apply(&store, (1..=sessions).map(|number| session(number, 1_000))).await;
        store.close().await.unwrap();
        leave_no_room(&disk);
        let store = disk.open().await.unwrap();
        apply(&store, (1..=sessions).map(|number| remove_field(number, "b"))).await;
        apply(&store, (1..=sessions).map(|number| delete(number, 2))).await;
        // redb has now cut its end off, but the file still has the pages.
        for version in 1..=20 {
            leave_no_room(&disk);
            apply(&store, [put(1, version, "a", &vec![7; version as usize])]).await;
        }
        assert_eq!(load(&store, 1).await, whole(20, "a", &[7; 20]));
    }
}
