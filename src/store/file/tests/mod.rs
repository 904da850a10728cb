mod costs;
mod failures;
mod full_disk;
mod opening;
mod test_disk;

use std::{
    path::Path,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use uuid::Uuid;

use super::FileStore;
use crate::store::{Commit, Committed, Fields, Loaded, Store, Version, Write};

async fn open(path: &Path) -> FileStore {
    let mut store = FileStore::new(path);
    store.open().await.unwrap();
    store
}

/// Spreads small numbers over the whole range, as real ids are.
fn id(number: u64) -> Uuid {
    Uuid::from_u128(u128::from(number).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835))
}

fn second(number: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(number)
}

fn login(number: u64) -> String {
    format!("{number:032x}")
}

/// Takes a record from the version before `version` to it, setting the field `name`. The record is
/// due at the second of its number and has the login of that number.
fn put(number: u64, version: u64, name: &str, value: &[u8]) -> Commit {
    Commit {
        is_optional: false,
        id: id(number),
        expected: (version > 1).then(|| Version(version - 1)),
        write: Some(Write {
            version: Version(version),
            fields: vec![(name.into(), Some(value.to_vec()))],
            due: Some(second(number)),
            keep_for: None,
            logins: vec![login(number)],
            reindex: version == 1,
            is_removal: false,
        }),
    }
}

fn delete(number: u64, version: u64) -> Commit {
    Commit { id: id(number), expected: Some(Version(version)), write: None, is_optional: false }
}

fn whole(version: u64, name: &str, value: &[u8]) -> Loaded {
    let fields = Fields::from([(name.into(), value.to_vec())]);
    Loaded::Whole(Version(version), fields)
}

async fn load(store: &FileStore, number: u64) -> Loaded {
    store.load(id(number), None).await.unwrap()
}

async fn apply(store: &FileStore, commits: impl IntoIterator<Item = Commit>) {
    let commits = commits.into_iter().map(|commit| store.commit(commit));
    for answer in futures_util::future::join_all(commits).await {
        assert_eq!(answer.unwrap(), Committed::Applied);
    }
}
