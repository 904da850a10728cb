//! Clocks that are wrong, or that step while a process runs. Only the process's view is changed.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::PathBuf,
    process::Command,
};

use harness::{
    postgres::Postgres,
    process::{Server, example_binary, wait_for},
    redis::Redis,
};
use tempfile::TempDir;

use super::{browser, counter, ends, increment, node, token, wait_for_ends};

const HOUR: i64 = 3600;

/// The clocks of the processes that are given its environment.
struct ShiftedClock(TempDir);

impl ShiftedClock {
    fn new() -> Self {
        let clock = Self(TempDir::new().unwrap());
        let [(_, library), (_, shifts)] = clock.environment();
        let source =
            concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/multi_process/shifted_clock.c");
        let built =
            Command::new("cc").args(["-shared", "-fPIC", source, "-o"]).arg(library).status();
        assert!(built.unwrap().success());
        fs::write(shifts, [0; 16]).unwrap();
        clock
    }

    fn environment(&self) -> [(&'static str, PathBuf); 2] {
        let directory = self.0.path();
        [("LD_PRELOAD", directory.join("clock.so")), ("CLOCK_SHIFT_FILE", directory.join("shifts"))]
    }

    /// Sets the wall clock this far from the true time, as NTP would.
    fn shift(&self, seconds: i64) {
        self.write(seconds, 0);
    }

    /// Shows the clocks as they are after the machine was suspended for this long.
    fn suspend(&self, seconds: i64) {
        self.write(seconds, seconds);
    }

    fn write(&self, wall: i64, suspended: i64) {
        let file = File::options().write(true).open(&self.environment()[1].1).unwrap();
        file.write_all_at(&[wall.to_ne_bytes(), suspended.to_ne_bytes()].concat(), 0).unwrap();
    }

    async fn node(&self, store: &str, flags: &[&str]) -> Server {
        let mut kv = Command::new(example_binary("kv"));
        Server::spawn(kv.envs(self.environment()).args(["--store", store]).args(flags))
            .await
            .unwrap()
    }

    fn local_stores(&self) -> [String; 2] {
        ["memory".into(), format!("file:{}", self.0.path().join("sessions").display())]
    }
}

async fn wait_for_log(server: &Server, text: &str, times: usize) {
    wait_for(text, async || (server.output().matches(text).count() >= times).then_some(())).await;
}

/// One node two days ahead, and one two days behind.
async fn skewed_nodes(store: &str, flags: &[&str]) -> (Server, Server) {
    let start = async |seconds| {
        let clock = ShiftedClock::new();
        clock.shift(seconds);
        let server = clock.node(store, flags).await;
        let weekday = server.client().get("/plain").await.header("date").unwrap()[..3].to_owned();
        (server, weekday)
    };
    let (ahead, behind) = (start(48 * HOUR).await, start(-48 * HOUR).await);
    assert_ne!(ahead.1, behind.1, "the clocks are shifted");
    (ahead.0, behind.0)
}

#[tokio::test]
async fn a_fast_clock_ends_no_session_early() {
    let (redis, postgres) = (Redis::start().await, Postgres::start().await);
    for store in [redis.url(), postgres.url()] {
        let (ahead, behind) = skewed_nodes(&store, &[]).await;
        let browser = browser(&behind).await;
        assert_eq!(increment(&browser.at(ahead.port())).await, 2);
        assert_eq!(increment(&browser).await, 3);
        assert_eq!(ends(&[&ahead, &behind]).await, [""; 0]);
    }
}

#[tokio::test]
async fn a_slow_clock_keeps_no_session_late() {
    let (redis, postgres) = (Redis::start().await, Postgres::start().await);
    for store in [redis.url(), postgres.url()] {
        let (ahead, behind) =
            skewed_nodes(&store, &["--parent-idle-ms", "3000", "--sweep-interval-ms", "250"]).await;
        let browser = browser(&ahead).await.at(behind.port());
        ahead.kill();
        let (id, _) = token(&browser);
        let expected = [format!("{id}/ idle"), format!("{id}/a parent_ended")];
        assert_eq!(wait_for_ends(&[&behind], 2).await, expected);
        assert_eq!(counter(&browser).await, None);
    }
}

#[tokio::test]
async fn a_step_of_an_idle_nodes_clock_ends_no_session() {
    let (redis, clock) = (Redis::start().await, ShiftedClock::new());
    let idle = clock.node(&redis.url(), &["--sweep-interval-ms", "100"]).await;
    let serving = node(&redis.url()).await;
    let browser = browser(&serving).await;
    clock.shift(HOUR);
    assert_eq!(counter(&browser.at(idle.port())).await, Some(1));
    wait_for_log(&idle, "the system clock has stepped", 1).await;
    assert_eq!(increment(&browser).await, 2);
    assert_eq!(ends(&[&idle, &serving]).await, [""; 0]);
}

#[tokio::test]
async fn without_a_shared_store_a_step_forward_ends_no_session_and_a_suspend_does() {
    let clock = ShiftedClock::new();
    for store in clock.local_stores() {
        clock.shift(0);
        let server = clock.node(&store, &[]).await;
        let browser = browser(&server).await;
        for (steps, shift) in [(1, HOUR), (2, 0)] {
            clock.shift(shift);
            wait_for_log(&server, "the system clock has stepped", steps).await;
            assert_eq!(counter(&browser).await, Some(1));
        }
        clock.suspend(HOUR);
        assert_eq!(counter(&browser).await, None);
    }
}

#[tokio::test]
async fn without_a_shared_store_a_step_back_prolongs_no_session() {
    let clock = ShiftedClock::new();
    for store in clock.local_stores() {
        clock.shift(0);
        let server = clock.node(&store, &["--parent-idle-ms", "1000"]).await;
        let browser = browser(&server).await;
        clock.shift(-HOUR);
        wait_for_ends(&[&server], 2).await;
        assert_eq!(counter(&browser).await, None);
    }
}

#[tokio::test]
async fn nodes_follow_a_step_of_the_stores_clock_and_log_it() {
    let clock = ShiftedClock::new();
    let redis = Redis::with_environment(clock.environment()).await;
    let server = node(&redis.url()).await;
    let browser = browser(&server).await;
    clock.shift(HOUR);
    wait_for_log(&server, "the session store's clock has stepped", 1).await;
    assert_eq!(counter(&browser).await, None);
}
