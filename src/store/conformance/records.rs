//! Rules of `load` and `commit`, one call at a time.

use std::{sync::Arc, time::SystemTime};

use uuid::Uuid;

use super::{
    CheckResult, ensure,
    expected::{DAY, ExpectedRecord, random_version, set, unset, whole_now, write},
};
use crate::store::{Store, Version, Write};

pub(super) async fn a_new_store_is_empty(store: Arc<impl Store>) -> CheckResult {
    let absent = ExpectedRecord::absent(Uuid::new_v4());
    absent.is_stored(&*store).await?;
    absent.is_loaded_from(&*store, &invented(&absent)).await?;
    ensure!(store.list(None, 10).await?.is_empty(), "it lists an id");
    let due = store.claim_due(SystemTime::now() + DAY, 10).await?;
    ensure!(due.is_empty(), "a record is due");
    let found = store.find_by_login(&"0".repeat(32)).await?;
    ensure!(found.is_empty(), "a login is found");
    Ok(())
}

pub(super) async fn a_commit_changes_only_the_fields_it_names(
    store: Arc<impl Store>,
) -> CheckResult {
    let first = [set("a", "1"), set("b", "2"), set("c", "3"), unset("d")];
    let mut record = ExpectedRecord::create(&*store, write(first)).await?;
    let second = [set("a", "4"), unset("b"), set("e", "5"), unset("f")];
    record.apply(&*store, write(second)).await?;
    record.apply(&*store, write([set("b", "6")])).await
}

pub(super) async fn a_write_without_fields_keeps_the_record(store: Arc<impl Store>) -> CheckResult {
    let mut record = ExpectedRecord::create(&*store, write([])).await?;
    for changes in [vec![set("a", "1")], vec![], vec![unset("a")], vec![]] {
        let before = record.clone();
        record.apply(&*store, write(changes)).await?;
        record.is_loaded_from(&*store, &before).await?;
    }
    Ok(())
}

pub(super) async fn a_commit_needs_the_expected_version(store: Arc<impl Store>) -> CheckResult {
    let mut record = ExpectedRecord::absent(Uuid::new_v4());
    let mut past = vec![invented(&record)];
    let steps = [
        Some(write([set("a", "1"), set("b", "1")])),
        Some(write([set("a", "2"), unset("b")])),
        None,
    ];
    for step in steps {
        past.push(record.clone());
        record.apply(&*store, step).await?;
        for stale in past.iter().filter(|stale| **stale != record) {
            let intrusion = write([set("a", "stale"), set("z", "stale")]);
            record.refuses(&*store, stale, intrusion).await?;
            record.refuses(&*store, stale, None).await?;
        }
    }
    // An absent record is at the expected version of a commit that expects none.
    record.apply(&*store, None).await
}

pub(super) async fn versions_are_compared_exactly(store: Arc<impl Store>) -> CheckResult {
    let mut record = ExpectedRecord::absent(Uuid::new_v4());
    // Zero is no "absent", and neither a signed integer nor a float holds the others.
    for number in [u64::MAX, 0, 1 << 63, (1 << 53) + 1, 7] {
        let mut next = write([set("a", number.to_string())]);
        next.version = Version(number);
        record.apply(&*store, next).await?;
        for near in [Some(number ^ 1), Some(number ^ (1 << 62)), None] {
            let mut stale = ExpectedRecord::absent(record.id);
            stale.version = near.map(Version);
            record.refuses(&*store, &stale, write([])).await?;
        }
    }
    Ok(())
}

pub(super) async fn any_known_version_leads_to_the_current_state(
    store: Arc<impl Store>,
) -> CheckResult {
    let mut record = ExpectedRecord::create(&*store, write([set("constant", "0")])).await?;
    let mut past = vec![invented(&record), record.clone()];
    // Far more versions than a store is likely to keep changes for.
    for step in 1..=300_usize {
        let mut changes = vec![
            set(format!("ring {}", step % 7), step.to_string()),
            unset(format!("ring {}", (step + 3) % 7)),
        ];
        match step % 20 {
            1 => changes.push(set(format!("passing {}", step / 20), "x")),
            11 => changes.push(unset(format!("passing {}", step / 20))),
            _ => {}
        }
        record.apply(&*store, write(changes)).await?;
        past.push(record.clone());
        for held in past.iter().rev().take(3) {
            record.is_loaded_from(&*store, held).await?;
        }
    }
    for stale in past.iter().filter(|stale| **stale != record) {
        record.is_loaded_from(&*store, stale).await?;
        record.refuses(&*store, stale, write([])).await?;
    }
    Ok(())
}

pub(super) async fn a_deleted_record_leaves_nothing_behind(store: Arc<impl Store>) -> CheckResult {
    let mut record = ExpectedRecord::create(&*store, write([set("a", "1"), set("b", "1")])).await?;
    record.apply(&*store, write([set("c", "1")])).await?;
    let former = record.clone();
    record.apply(&*store, None).await?;
    record.is_loaded_from(&*store, &former).await?;
    record.apply(&*store, write([set("b", "2")])).await?;
    record.is_loaded_from(&*store, &former).await?;
    record.refuses(&*store, &former, write([])).await
}

pub(super) async fn names_and_values_are_opaque_bytes(store: Arc<impl Store>) -> CheckResult {
    let words = [
        "", "\0", "\0\0", "a", "A", "a ", "a\0", "a\0b", "007", "1e3", "\r\n", "'; --", "{a}", "*",
        "%", "é", "nil", "null", "version", "due", "logins", "id",
    ];
    let mut odd: Vec<Vec<u8>> = words.iter().map(|word| word.as_bytes().to_vec()).collect();
    odd.extend([vec![0xff; 20], (0..=255).collect()]);
    odd.extend((1..=255).filter(|byte| !b"aA*%".contains(byte)).map(|byte| vec![byte]));

    let as_names = odd.iter().map(|name| set(name, name));
    let mut record = ExpectedRecord::create(&*store, write(as_names)).await?;
    let shifted = odd.iter().zip(odd.iter().cycle().skip(1));
    let shifted = shifted.map(|(name, value)| set(name, value));
    let emptied = odd.iter().map(|name| set(name, ""));
    for next in [write(shifted), write(emptied), write(odd.iter().map(unset))] {
        let before = record.clone();
        record.apply(&*store, next).await?;
        record.is_loaded_from(&*store, &before).await?;
    }
    Ok(())
}

pub(super) async fn large_values_are_kept(store: Arc<impl Store>) -> CheckResult {
    let bytes = |len: usize| (0..=250).cycle().take(len).collect::<Vec<u8>>();
    let large = [set("value", bytes(2 << 20)), set(bytes(100_000), "name")];
    let mut record = ExpectedRecord::create(&*store, write(large)).await?;
    let before = record.clone();
    let next = [set("value", bytes(1 << 20)), unset(bytes(100_000))];
    record.apply(&*store, write(next)).await?;
    record.is_loaded_from(&*store, &before).await
}

pub(super) async fn one_commit_holds_thousands_of_fields(store: Arc<impl Store>) -> CheckResult {
    let names = || (0..10_000).map(|n| format!("field {n}"));
    let all = names().map(|name| set(&name, &name));
    let mut record = ExpectedRecord::create(&*store, write(all)).await?;
    let before = record.clone();
    let most = names().skip(1_000).map(unset);
    record.apply(&*store, write(most)).await?;
    record.is_loaded_from(&*store, &before).await?;
    record.apply(&*store, None).await
}

pub(super) async fn records_do_not_affect_each_other(store: Arc<impl Store>) -> CheckResult {
    let mut records = Vec::new();
    let version = random_version();
    for number in [0, 1, 0xff, 0x100, 1 << 127, u128::MAX - 1, u128::MAX] {
        let mut record = ExpectedRecord::absent(Uuid::from_u128(number));
        let own = number.to_string();
        let fields = write([set("", &own), set([0xff; 17], &own), set(&own, "")]);
        record.apply(&*store, Write { version, ..fields }).await?;
        records.push(record);
    }
    for doomed in 0..records.len() {
        records[doomed].apply(&*store, None).await?;
        for record in &records {
            record.is_stored(&*store).await?;
        }
    }
    Ok(())
}

pub(super) async fn the_clock_tells_the_time(store: Arc<impl Store>) -> CheckResult {
    let (theirs, ours) = (whole_now(&*store).await?, SystemTime::now());
    ensure!(
        ours - DAY < theirs && theirs < ours + DAY,
        "its time is {theirs:?} when this machine's is {ours:?}"
    );
    Ok(())
}

/// A state that the record never had, like one that a server lost in a failover.
fn invented(record: &ExpectedRecord) -> ExpectedRecord {
    record.after(&record.commit(write([set("invented", "x")])))
}
