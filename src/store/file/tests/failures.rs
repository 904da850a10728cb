//! A disk that fails, fills up, stalls or is damaged.

use futures_util::{FutureExt, future::join};

use super::{
    super::io_thread::QUEUE_SLOTS, apply, delete, id, load, login, put, second,
    test_disk::TestDisk, whole,
};
use crate::store::{Committed, Loaded, Store};

#[tokio::test]
async fn an_acknowledged_commit_survives_a_power_cut() {
    let (disk, store) = TestDisk::with_store().await;
    for version in 1..=5 {
        apply(&store, [put(1, version, "a", &[version as u8])]).await;
        let rebooted = disk.after_power_cut().open().await.unwrap();
        let wanted = whole(version, "a", &[version as u8]);
        assert_eq!(load(&rebooted, 1).await, wanted);
    }
    apply(&store, [delete(1, 5)]).await;
    let rebooted = disk.after_power_cut().open().await.unwrap();
    assert_eq!(load(&rebooted, 1).await, Loaded::Missing);
}

#[tokio::test]
async fn a_commit_that_fails_at_any_step_tells_the_truth() {
    let large = vec![7; 100_000];
    let (old, new) = (whole(1, "a", b"old"), whole(2, "a", &large));
    let (mut refused, mut in_doubt, mut rescued) = (0, 0, 0);
    // The disk fails once, or from then on.
    for failures in [1, 1_000] {
        for step in 0.. {
            let (disk, store) = TestDisk::with_store().await;
            apply(&store, [put(1, 1, "a", b"old")]).await;
            let first = disk.state().steps + step;
            disk.state().failing_steps = first..first + failures;
            let answer = store.commit(put(1, 2, "a", &large)).await;
            if disk.state().steps <= first {
                break;
            }
            disk.state().failing_steps = 0..0;
            let rebooted = disk.after_power_cut().open().await.unwrap();
            for found in [load(&store, 1).await, load(&rebooted, 1).await] {
                match &answer {
                    Ok(_) => assert!(found == new, "step {step}"),
                    Err(error) if error.is_outcome_unknown() => {
                        assert!(found == old || found == new);
                    }
                    Err(_) => assert!(found == old, "step {step}"),
                }
            }
            match answer {
                Ok(_) => rescued += 1,
                Err(error) if error.is_outcome_unknown() => in_doubt += failures,
                Err(_) => refused += 1,
            }
            apply(&store, [put(2, 1, "a", b"later")]).await;
        }
        assert_eq!(in_doubt > 0, failures > 1);
    }
    assert!(refused > 0 && rescued > 0);
}

#[tokio::test]
async fn a_creation_that_fails_at_any_step_is_finished_by_the_next_start() {
    for step in 0.. {
        let disk = TestDisk::holding(Vec::new());
        disk.state().failing_steps = step..usize::MAX;
        if disk.open().await.is_ok() {
            assert!(step > 5);
            break;
        }
        disk.state().failing_steps = 0..0;
        for disk in [disk.after_power_cut(), disk] {
            apply(&disk.open().await.unwrap(), [put(1, 1, "a", b"1")]).await;
        }
    }
}

#[tokio::test]
async fn a_full_disk_fails_only_the_write_that_does_not_fit() {
    let (disk, store) = TestDisk::with_store().await;
    apply(&store, [put(1, 1, "a", b"1"), put(2, 1, "a", b"2")]).await;
    disk.state().room = Some(1 << 20);
    let large = put(3, 1, "a", &vec![7; 2 << 20]);

    let stall = disk.stall(|| drop(store.commit(put(1, 2, "a", b"3")).now_or_never()));
    let mut batch = Box::pin(join(store.commit(large.clone()), store.commit(delete(2, 1))));
    assert!(batch.as_mut().now_or_never().is_none());
    drop(stall);
    let (refused, deleted) = batch.await;

    let error = refused.unwrap_err();
    assert!(error.to_string().contains("no room"), "{error}");
    assert!(!error.is_outcome_unknown());
    assert_eq!(deleted.unwrap(), Committed::Applied);
    assert_eq!(store.list(None, 10).await.unwrap(), [id(1)]);
    disk.state().room = None;
    apply(&store, [large]).await;
}

#[tokio::test]
async fn a_stalled_disk_fills_the_queue_and_blocks_no_caller() {
    for (value, fitting) in [(vec![], QUEUE_SLOTS - 1), (vec![0; 64 << 20], 3)] {
        let (disk, store) = TestDisk::with_store().await;
        let stall = disk.stall(|| drop(store.commit(put(1, 1, "a", b"1")).now_or_never()));
        let conflicting = || store.commit(put(2, 9, "a", &value)).now_or_never();
        for _ in 0..fitting {
            assert!(conflicting().is_none());
        }
        let error = conflicting().unwrap().unwrap_err();
        assert!(error.to_string().contains("queue is full"), "{error}");
        assert!(!error.is_outcome_unknown());
        drop(stall);
        store.close().await.unwrap();
        assert_eq!(load(&disk.open().await.unwrap(), 1).await, whole(1, "a", b"1"));
    }
}

#[tokio::test]
async fn giving_up_on_close_does_not_wait_for_a_stalled_disk() {
    let (disk, store) = TestDisk::with_store().await;
    let _stall = disk.stall(|| drop(store.commit(put(1, 1, "a", b"1")).now_or_never()));
    assert!(store.close().now_or_never().is_none());
    drop(store);
}

#[tokio::test]
async fn a_panic_in_the_engine_fails_one_call() {
    let (disk, store) = TestDisk::with_store().await;
    apply(&store, [put(1, 1, "a", b"1")]).await;
    store.close().await.unwrap();
    let store = disk.open().await.unwrap();

    disk.state().panic_on_read = true;
    let error = store.load(id(1), None).await.unwrap_err();
    assert!(error.to_string().contains("panicked"), "{error}");
    assert_eq!(store.list(None, 10).await.unwrap(), [id(1)]);

    disk.state().panic_on_read = true;
    let error = store.commit(put(1, 2, "a", b"2")).await.unwrap_err();
    assert!(!error.is_outcome_unknown());
    apply(&store, [put(1, 2, "a", b"2")]).await;
}

#[tokio::test]
async fn damage_to_any_page_of_a_small_file_is_refused_or_harmless() {
    let (disk, store) = TestDisk::with_store().await;
    apply(&store, (1..=30).map(|n| put(n, 1, "a", &[7; 200]))).await;
    let sound = disk.state().bytes.clone();

    let mut refusals = 0;
    let pages = (0..sound.len()).step_by(4096);
    for page in pages.filter(|page| sound[*page] != 0) {
        for (range, byte) in [(0..4096, 0), (2..4096, 0xff), (4..12, 0x7f), (44..45, 0x55)] {
            let mut bytes = sound.clone();
            bytes[page..][range].fill(byte);
            let disk = TestDisk::holding(bytes);
            let Ok(store) = disk.open().await else {
                assert_eq!(disk.state().steps, 0);
                refusals += 1;
                continue;
            };
            assert_eq!(load(&store, 7).await, whole(1, "a", &[7; 200]));
            assert_eq!(store.find_by_login(&login(7)).await.unwrap(), [id(7)]);
            assert_eq!(store.claim_due(second(99), 99).await.unwrap().len(), 30);
            apply(&store, [put(8, 2, "a", b"2"), delete(9, 1)]).await;
        }
    }
    assert!(refusals > 20, "{refusals}");
}

#[tokio::test]
async fn a_page_damaged_while_open_fails_only_the_calls_that_need_it() {
    let (disk, store) = TestDisk::with_store().await;
    let values = (1..=9).map(|n| put(n, 1, "a", &[n as u8; 3_000]));
    apply(&store, values).await;
    store.close().await.unwrap();
    let store = disk.open().await.unwrap();
    for page in disk.state().bytes.chunks_mut(4096) {
        if page[1_000..2_000] == [7; 1_000] {
            page[2..].fill(0xff);
        }
    }

    let error = store.load(id(7), None).await.unwrap_err();
    assert!(error.to_string().contains("damaged"), "{error}");
    let (deleted, written) =
        join(store.commit(delete(7, 1)), store.commit(put(8, 2, "a", b"2"))).await;
    assert!(!deleted.unwrap_err().is_outcome_unknown());
    assert_eq!(written.unwrap(), Committed::Applied);
    assert_eq!(load(&store, 8).await, whole(2, "a", b"2"));
}
