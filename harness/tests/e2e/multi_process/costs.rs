//! Counts what travels between a node and Redis.

use std::time::Instant;

use futures_util::future::join_all;
use harness::{
    http::Client,
    process::{Server, wait_for},
    proxy::{Proxy, Traffic, occurrences},
    redis::{Cluster, Redis},
};

use super::{browser, counter, increment, node, node_with, token, wait_for_ends};

const REQUESTS: usize = 50;
const LARGE: &str = "a large value that stays as it is ";

async fn large_session() -> (Redis, Proxy, Server, Client) {
    let redis = Redis::start().await;
    let proxy = Proxy::start(redis.port()).await;
    let server = node(&proxy.url()).await;
    let browser = browser(&server).await;
    for path in ["/attr/large?uiid=a", "/attr/large?uiid=b", "/attr/large"] {
        browser.put(path, &format!("{:?}", LARGE.repeat(300))).await.expect(204);
    }
    (redis, proxy, server, browser)
}

/// Each command on a record names its key once; the sweep and the clock name none.
fn round_trips(traffic: &Traffic, browser: &Client) -> usize {
    occurrences(&traffic.requests, format!(":s:{}", token(browser).0))
}

fn assert_only_changes_travel(traffic: &Traffic) {
    assert_eq!(occurrences(&traffic.requests, LARGE) + occurrences(&traffic.replies, LARGE), 0);
}

async fn repeat<T>(request: impl AsyncFn() -> T) {
    for _ in 0..REQUESTS {
        request().await;
    }
}

#[tokio::test]
async fn a_read_is_one_round_trip_and_moves_no_value() {
    let (_redis, proxy, _server, browser) = large_session().await;
    let traffic = proxy.record(repeat(async || browser.get("/attrs?uiid=a").await)).await;
    assert_eq!(round_trips(&traffic, &browser), REQUESTS);
    assert_only_changes_travel(&traffic);
}

#[tokio::test]
async fn a_write_is_one_round_trip_and_moves_only_its_value() {
    let (_redis, proxy, _server, browser) = large_session().await;
    let traffic = proxy.record(repeat(async || increment(&browser).await)).await;
    assert_eq!(round_trips(&traffic, &browser), REQUESTS);
    assert_only_changes_travel(&traffic);
}

#[tokio::test]
async fn a_read_after_another_nodes_write_usually_is_one_round_trip_for_the_change() {
    let (redis, proxy, _server, browser) = large_session().await;
    let other = node(&redis.url()).await;
    let write_there_and_read_here = async || {
        let written = increment(&browser.at(other.port())).await;
        assert_eq!(counter(&browser).await, Some(written));
    };
    let traffic = proxy.record(repeat(write_there_and_read_here)).await;
    let trips = round_trips(&traffic, &browser);
    assert!(trips <= REQUESTS + 5, "{trips}");
    assert_only_changes_travel(&traffic);
}

#[tokio::test]
async fn requests_that_need_no_session_reach_no_record() {
    let (_redis, proxy, server, browser) = large_session().await;
    let needless = async || (browser.get("/plain").await, counter(&server.client()).await);
    let traffic = proxy.record(repeat(needless)).await;
    assert_eq!(occurrences(&traffic.requests, ":s:"), 0);
}

#[tokio::test]
async fn an_idle_node_sends_at_most_ten_commands_a_second() {
    let (lone, cluster) = (Redis::start().await, Cluster::start().await);
    let without_hello = Redis::with_config("rename-command HELLO \"\"").await;
    let measure = async |servers: &[Redis]| {
        let _node = node(&servers[0].url()).await;
        let wait_for_buckets = async |count| {
            let swept = || servers.iter().map(|server| server.calls_of("zrange")).sum::<u64>();
            wait_for("the sweep", async || (swept() >= count).then_some(())).await;
            // The stand-in for `HELLO` runs an `INFO`, which would pass for the harness's.
            servers.iter().map(|server| server.commands() + server.calls_of("eval")).sum::<u64>()
        };
        // One whole round after the first. A busy machine makes it longer, and the rate lower.
        let (before, started) = (wait_for_buckets(64 + 4).await, Instant::now());
        let sent = wait_for_buckets(2 * 64 + 4).await - before;
        sent as f64 / started.elapsed().as_secs_f64()
    };
    let (lone, without_hello) = ([lone], [without_hello]);
    let rates = join_all([&lone[..], &cluster.nodes, &without_hello].map(measure)).await;
    println!("commands a second on one server, on a cluster and without HELLO: {rates:.1?}");
    assert!(rates.iter().all(|rate| *rate <= 10.0), "{rates:?}");
}

#[tokio::test]
async fn a_node_ends_its_own_sessions_without_the_sweep() {
    let redis = Redis::start().await;
    let flags =
        ["--parent-idle-ms", "1000", "--sleep-after-ms", "100", "--sweep-interval-ms", "86400000"];
    let server = node_with(&redis.url(), &flags).await;
    browser(&server).await;
    wait_for_ends(&[&server], 2).await;
    assert_eq!(redis.keys(), [""; 0]);
}
