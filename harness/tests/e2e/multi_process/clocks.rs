//! Nodes whose clocks are days apart agree on expiry.

use std::process::Command;

use harness::{
    process::{Server, example_binary},
    redis::Redis,
};
use tempfile::TempDir;

use super::{browser, counter, ends, increment, token, wait_for_ends};

/// One node two days ahead, and one two days behind.
async fn skewed_nodes(redis: &Redis, flags: &[&str]) -> (Server, Server) {
    let directory = TempDir::new().unwrap();
    let library = directory.path().join("shifted_clock.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/multi_process/shifted_clock.c");
    let built = Command::new("cc").args(["-shared", "-fPIC", source, "-o"]).arg(&library).status();
    assert!(built.unwrap().success());
    let start = async |seconds| {
        let mut kv = Command::new(example_binary("kv"));
        kv.env("LD_PRELOAD", &library).env("CLOCK_SHIFT", seconds);
        let server = Server::spawn(kv.args(["--store", &redis.url()]).args(flags)).await.unwrap();
        let weekday = server.client().get("/plain").await.header("date").unwrap()[..3].to_owned();
        (server, weekday)
    };
    let (ahead, behind) = (start("172800").await, start("-172800").await);
    assert_ne!(ahead.1, behind.1, "the clocks are shifted");
    (ahead.0, behind.0)
}

#[tokio::test]
async fn a_fast_clock_ends_no_session_early() {
    let redis = Redis::start().await;
    let (ahead, behind) = skewed_nodes(&redis, &[]).await;
    let browser = browser(&behind).await;
    assert_eq!(increment(&browser.at(ahead.port())).await, 2);
    assert_eq!(increment(&browser).await, 3);
    assert_eq!(ends(&[&ahead, &behind]).await, [""; 0]);
}

#[tokio::test]
async fn a_slow_clock_keeps_no_session_late() {
    let redis = Redis::start().await;
    let (ahead, behind) = skewed_nodes(&redis, &["--parent-idle-ms", "3000"]).await;
    let browser = browser(&ahead).await.at(behind.port());
    ahead.kill();
    let (id, _) = token(&browser);
    let expected = [format!("{id}/ idle"), format!("{id}/a parent_ended")];
    assert_eq!(wait_for_ends(&[&behind], 2).await, expected);
    assert_eq!(counter(&browser).await, None);
}
