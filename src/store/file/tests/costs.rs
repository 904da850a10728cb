//! What calls cost, counted in syncs and bytes.

use futures_util::FutureExt;

use super::{apply, delete, id, load, put, second, test_disk::TestDisk, whole};
use crate::store::{Committed, Store};

#[tokio::test]
async fn commits_that_wait_together_share_one_transaction() {
    let (disk, store) = TestDisk::with_store().await;
    apply(&store, (1..=200).map(|n| put(n, 1, "a", b"1"))).await;
    let before = disk.state().syncs;
    let stall = disk.stall(|| drop(store.commit(put(1, 2, "a", b"2")).now_or_never()));
    for number in 2..=200 {
        let queued = store.commit(put(number, 2, "a", b"2")).now_or_never();
        assert!(queued.is_none());
    }
    drop(stall);
    // This also shows that a load sees a commit whose future was dropped.
    assert_eq!(load(&store, 200).await, whole(2, "a", b"2"));
    // Two transactions of two syncs, and at most two more for a growing file.
    assert!(disk.state().syncs - before <= 6);
}

#[tokio::test]
async fn idle_claims_reads_and_conflicts_write_nothing() {
    let (disk, store) = TestDisk::with_store().await;
    apply(&store, [put(100, 1, "a", b"1")]).await;
    let before = disk.state().steps;
    assert!(store.claim_due(second(99), 10).await.unwrap().is_empty());
    assert_eq!(store.list(None, 10).await.unwrap(), [id(100)]);
    assert_eq!(load(&store, 100).await, whole(1, "a", b"1"));
    let conflict = store.commit(put(100, 1, "a", b"2")).await.unwrap();
    assert_eq!(conflict, Committed::Conflict(whole(1, "a", b"1")));
    assert_eq!(disk.state().steps, before);
}

#[tokio::test]
async fn a_small_write_does_not_rewrite_a_large_record() {
    let (disk, store) = TestDisk::with_store().await;
    let large = vec![7; 1 << 20];
    apply(&store, [put(1, 1, "a", &large), put(1, 2, "c", &large)]).await;
    apply(&store, [put(1, 3, "b", b"1")]).await;
    let before = disk.state().bytes_written;
    apply(&store, [put(1, 4, "b", b"2")]).await;
    let written = disk.state().bytes_written - before;
    assert!(written < 100_000, "{written} bytes");
}

#[tokio::test]
async fn opening_a_large_file_after_a_crash_reads_a_small_part_of_it() {
    let (disk, store) = TestDisk::with_store().await;
    apply(&store, (1..=600).map(|n| put(n, 1, "a", &[7; 60_000]))).await;
    let disk = disk.after_power_cut();
    let store = disk.open().await.unwrap();
    let read = disk.state().bytes_read;
    assert!(read < 300_000, "{read} bytes");
    assert_eq!(load(&store, 600).await, whole(1, "a", &[7; 60_000]));
}

#[tokio::test]
async fn the_space_of_deleted_records_is_reused() {
    let (disk, store) = TestDisk::with_store().await;
    let mut largest = 0;
    for round in 0..20 {
        let numbers = round * 50..(round + 1) * 50;
        apply(&store, numbers.clone().map(|n| put(n, 1, "a", &[7; 15_000]))).await;
        largest = largest.max(disk.state().bytes.len());
        apply(&store, numbers.map(|n| delete(n, 1))).await;
    }
    // 15 MB went through it, 0.75 MB at a time.
    assert!(largest < 4_000_000, "{largest} bytes");
}
