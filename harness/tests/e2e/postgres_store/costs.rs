//! Counts what travels between a node and PostgreSQL, and what a write costs the tables.

use std::time::Duration;

use actix_subsession::{
    Sessions,
    store::{PostgresStore, Store},
    test::Clock,
};
use futures_util::future::join_all;
use harness::{
    postgres::{Bouncer, COMMIT, Postgres, url_at},
    proxy::{Proxy, Traffic, occurrences},
};
use uuid::Uuid;

use super::support::{OURS, node, node_behind_proxy, open};
use crate::multi_process::{browser, counter, increment};

const REQUESTS: usize = 30;
/// Marks a load on the wire: a `Bind` message with two binary parameters.
const LOAD: &[u8] = b"\0\x02\0\x01\0\x01\0\x02";
const LARGE: &str = "a large value that stays as it is ";

/// Each statement ends with the protocol's `Sync` message.
fn statements(traffic: &Traffic) -> usize {
    occurrences(&traffic.requests, b"S\0\0\0\x04")
}

/// How many loads and commits were sent. No large value may have travelled.
fn loads_and_commits(traffic: &Traffic) -> (usize, usize) {
    assert_eq!(occurrences(&traffic.requests, LARGE) + occurrences(&traffic.replies, LARGE), 0);
    (occurrences(&traffic.requests, LOAD), occurrences(&traffic.requests, COMMIT))
}

async fn repeat<T>(request: impl AsyncFn() -> T) {
    for _ in 0..REQUESTS {
        request().await;
    }
}

#[tokio::test]
async fn a_read_or_a_write_is_one_round_trip_and_only_changes_travel() {
    let (postgres, proxy, server) = node_behind_proxy().await;
    let (other, browser) = (node(&postgres.url()).await, browser(&server).await);
    for path in ["/attr/large?uiid=a", "/attr/large"] {
        browser.put(path, &format!("{:?}", LARGE.repeat(300))).await.expect(204);
    }
    let reads = proxy.record(repeat(async || browser.get("/attrs?uiid=a").await)).await;
    assert_eq!(loads_and_commits(&reads), (REQUESTS, 0));
    let writes = proxy.record(repeat(async || increment(&browser).await)).await;
    assert_eq!(loads_and_commits(&writes), (0, REQUESTS));

    let there = browser.at(other.port());
    let change_there_and_read_here = async || {
        there.put("/attr/flash?uiid=a", "1").await.expect(204);
        there.send("DELETE", "/attr/flash?uiid=a", "").await.expect(204);
        let written = increment(&there).await;
        assert_eq!(counter(&browser).await, Some(written));
    };
    let stale_reads = proxy.record(repeat(change_there_and_read_here)).await;
    assert_eq!(loads_and_commits(&stale_reads), (REQUESTS, 0));
}

#[tokio::test]
async fn calls_that_wait_together_share_statements_and_few_connections() {
    let postgres = Postgres::start().await;
    let proxy = Proxy::start(postgres.port()).await;
    let store = open(PostgresStore::new(url_at(proxy.port())).max_connections(2)).await;
    // The proxy runs on this thread, so no answer arrives before all are queued.
    let loads = (0..100).map(async |_| store.load(Uuid::new_v4(), None).await.unwrap());
    let traffic = proxy.record(tokio::task::unconstrained(join_all(loads))).await;
    assert!(matches!(loads_and_commits(&traffic), (1..=2, 0)), "{:?}", loads_and_commits(&traffic));
    assert_eq!(postgres.number(&format!("SELECT count(*) {OURS}")), 1);
}

#[tokio::test]
async fn statements_are_kept_on_a_direct_connection_and_nothing_is_left_on_a_pooled_one() {
    let postgres = Postgres::start().await;
    let proxy = Proxy::start(postgres.port()).await;
    let bouncer = Bouncer::start(proxy.port()).await;
    for (url, texts_sent) in [(url_at(proxy.port()), 1), (bouncer.url(), REQUESTS)] {
        let store = open(PostgresStore::new(url)).await;
        let loads = repeat(async || store.load(Uuid::nil(), None).await.unwrap());
        assert_eq!(occurrences(&proxy.record(loads).await.requests, "SELECT wanted"), texts_sent);
    }
    let left = "SELECT count(*), current_setting('enable_seqscan') FROM pg_prepared_statements";
    // The pooler hands out its connections in turn.
    for _ in 0..3 {
        let mut psql = postgres.psql();
        psql.args(["-d", &bouncer.url(), "-c", left]);
        // The proxy that it goes through runs on this thread.
        let output = tokio::task::spawn_blocking(move || psql.output()).await.unwrap().unwrap();
        assert_eq!(output.stdout, b"0|on\n");
    }
}

#[tokio::test]
async fn an_idle_node_sends_at_most_one_statement_a_second() {
    let (_postgres, proxy, server) = node_behind_proxy().await;
    browser(&server).await;
    let traffic = proxy.record(tokio::time::sleep(Duration::from_secs(11))).await;
    assert!((1..=11).contains(&statements(&traffic)), "{}", statements(&traffic));
}

#[tokio::test]
async fn an_ordinary_write_touches_no_index_and_grows_no_table() {
    const WRITES: u64 = 500;
    let postgres = Postgres::with_config("autovacuum = off").await;
    // The clock stands still, so no write moves the time of expiry.
    let builder = Sessions::builder().clock(Clock::new()).store(PostgresStore::new(postgres.url()));
    let sessions = builder.start().await.unwrap();
    let session = sessions.create().await.unwrap();
    for n in 0..=WRITES {
        session.insert("n", n).await.unwrap();
    }
    sessions.shutdown().await.unwrap();
    for table in ["subsession_records", "subsession_fields"] {
        // A heap-only update is one that adds no index entry.
        let of_table = format!("FROM pg_stat_user_tables WHERE relname = '{table}'");
        postgres.wait_until(&format!("SELECT n_tup_upd >= {WRITES} {of_table}")).await;
        assert_eq!(postgres.number(&format!("SELECT n_tup_upd - n_tup_hot_upd {of_table}")), 0);
        assert_eq!(postgres.number(&format!("SELECT pg_relation_size('{table}')")), 8192);
    }
}

#[tokio::test]
async fn the_rows_of_removed_attributes_do_not_pile_up() {
    let postgres = Postgres::start().await;
    let builder = Sessions::builder().store(PostgresStore::new(postgres.url()));
    let sessions = builder.start().await.unwrap();
    let session = sessions.create().await.unwrap();
    let before = postgres.session_rows();
    for name in (0..100).map(|n| n.to_string()) {
        session.insert(&name, 1).await.unwrap();
        assert_eq!(session.remove(&name).await.unwrap(), Some(1));
    }
    // The history reaches back 16 writes, of which every second is a removal.
    assert_eq!(postgres.session_rows(), before + 8);
    session.invalidate().await.unwrap();
    assert_eq!(postgres.session_rows(), 0);
}
