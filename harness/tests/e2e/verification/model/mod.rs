//! Random operations on a real server and on a plain reference. Every answer, cookie and event must
//! agree, no earlier token may reach a login, and in the end nothing may be
//! left.

mod attacks;
mod calls;
mod clients;
mod events;
mod node;
mod reference;
mod run;
mod secrecy;
mod settings;

use std::collections::BTreeSet;

use harness::verification::{Storage, seeds};

use self::run::Run;
use super::in_time;

const STEPS: usize = 400;

/// The errors, events and rarer cases that the default seeds must reach.
#[rustfmt::skip]
const WANTED: &[&str] = &[
    "Aborted", "AlreadyExists", "Ended", "NoResponse", "Renewed", "TooManyChildren",
    "Unauthenticated",
    "created", "renewed", "evicted", "idle", "invalidated", "lifetime", "parent_ended", "revoked",
    "shutdown",
    "remembered", "assumed", "remember-me token replaced", "emptied parent",
    "old token", "displaced token", "hidden parent", "login with a closed token",
    "hidden child defended", "hidden child given up", "hidden child displaced",
    "repeat while pending", "repeat after confirmation", "remember-me repeat",
];

async fn check(storage: &str, node_count: usize, seed_count: u64) -> BTreeSet<String> {
    let mut reached = BTreeSet::new();
    let storage = Storage::named(storage).await;
    for seed in seeds(seed_count) {
        let mut run = Run::new(seed, &storage, node_count).await;
        for _ in 0..STEPS {
            in_time(run.step()).await;
        }
        reached.extend(in_time(run.end()).await);
    }
    reached
}

#[tokio::test]
async fn sessions_in_memory_agree_with_the_reference() {
    let reached = check("memory", 1, 8).await;
    // Or the agreement would prove little. The replay of one seed need not reach everything.
    let missed: Vec<_> = WANTED.iter().filter(|case| !reached.contains(**case)).collect();
    assert!(missed.is_empty() || seeds(8).count() < 8, "never reached: {missed:?}");
}

#[tokio::test]
async fn sessions_in_a_file_agree_with_the_reference() {
    check("file", 1, 3).await;
}

#[tokio::test]
async fn sessions_on_redis_agree_with_the_reference() {
    check("redis", 1, 2).await;
}

#[tokio::test]
async fn two_nodes_on_redis_agree_with_the_reference() {
    check("redis", 2, 2).await;
}

#[tokio::test]
async fn two_nodes_on_postgres_agree_with_the_reference() {
    check("postgres", 2, 2).await;
}
