//! Sessions on a cluster, over TLS and behind a proxy.

use std::process::Command;

use futures_util::future::join_all;
use harness::{
    process::{Server, example_binary, wait_for},
    proxy::Proxy,
    redis::{Certificates, Cluster, Redis},
};

use super::{browser, counter, increment, node, node_with, token, wait_for_ends};

/// Takes a session through its life on two nodes.
async fn live_and_log_out(one: &Server, other: &Server) {
    let here = browser(one).await;
    let there = here.at(other.port());
    there.post("/renew").await.expect(204);
    assert_eq!(increment(&here).await, 2);
    there.with_copied_cookies().post("/invalidate").await.expect(204);
    assert_eq!(counter(&here).await, None);
}

#[tokio::test]
async fn on_a_cluster_sessions_spread_and_leave_no_key_when_they_end() {
    let cluster = Cluster::start().await;
    let (one, other) = (node(&cluster.url()).await, node(&cluster.nodes[2].url()).await);
    join_all((0..60).map(|_| live_and_log_out(&one, &other))).await;
    assert_eq!(cluster.keys(), [""; 0]);

    let brief = node_with(&cluster.url(), &["--parent-idle-ms", "500"]).await;
    drop((one, other));
    join_all((0..60).map(|_| browser(&brief))).await;
    assert_eq!(wait_for_ends(&[&brief], 120).await.len(), 120);
    assert_eq!(cluster.keys(), [""; 0]);
    for node in &cluster.nodes {
        let stats: String = node.query(&["INFO", "commandstats", "errorstats"]);
        assert!(stats.contains("cmdstat_hset") && !stats.contains("CROSSSLOT"), "{stats}");
    }
}

#[tokio::test]
async fn a_session_follows_its_slot_to_another_primary() {
    let cluster = Cluster::start().await;
    let server = node(&cluster.url()).await;
    let browser = browser(&server).await;
    let from = cluster.nodes.iter().position(|node| !node.keys().is_empty()).unwrap();
    let to = (from + 1) % 3;
    let slot = cluster.nodes[from].query(&["CLUSTER", "KEYSLOT", &cluster.keys()[0]]);

    cluster.migrate(slot, from, to);
    assert_eq!(increment(&browser).await, 2);
    cluster.assign(slot, to);
    assert_eq!(increment(&browser).await, 3);
    let (id, _) = token(&browser);
    assert!(cluster.nodes[to].keys().iter().any(|key| key.ends_with(&id)));
    browser.post("/invalidate").await.expect(204);
    assert_eq!(cluster.keys(), [""; 0]);
}

#[tokio::test]
async fn sessions_survive_the_crash_of_the_cluster_node_in_the_url() {
    let mut cluster = Cluster::start().await;
    let server = node(&cluster.url()).await;
    let mut browsers = Vec::new();
    while cluster.nodes[0].keys().is_empty() {
        browsers.push(browser(&server).await);
    }
    cluster.fail_over(0).await;
    for browser in &browsers {
        let works = async || browser.get("/attrs").await.status == 200;
        wait_for("the node to follow", async || works().await.then_some(())).await;
        assert_eq!(increment(browser).await, 2);
    }
}

#[tokio::test]
async fn sessions_work_over_tls_with_the_systems_authorities_and_a_password() {
    let certificates = Certificates::generate();
    let redis = Redis::with_tls(&certificates).await;
    redis.run(&["CONFIG", "SET", "tls-auth-clients", "no", "requirepass", "secret"]);
    let url = format!("rediss://:secret@127.0.0.1:{}", redis.port());
    let start = async || {
        let mut kv = Command::new(example_binary("kv"));
        kv.env("SSL_CERT_FILE", certificates.authority_file()).args(["--store", &url]);
        Server::spawn(&mut kv).await.unwrap()
    };
    live_and_log_out(&start().await, &start().await).await;

    let untrusting = Server::try_start("kv", &["--store", &url]).await.unwrap_err().output;
    assert!(untrusting.contains("certificate") && !untrusting.contains("secret"), "{untrusting}");
}

#[tokio::test]
async fn sessions_work_behind_a_proxy_that_refuses_hello_or_hangs_up_on_it() {
    let redis = Redis::with_config("rename-command HELLO \"\"\nrequirepass secret").await;
    let proxy = Proxy::start(redis.port()).await;
    ["HELLO", "TIME", "INFO", "PING"].into_iter().for_each(|command| proxy.hang_up_on(command));
    let url = |port| format!("redis://:secret@127.0.0.1:{port}");
    live_and_log_out(&node(&url(redis.port())).await, &node(&url(proxy.port())).await).await;

    let refusal =
        async |url: String| Server::try_start("kv", &["--store", &url]).await.unwrap_err().output;
    assert!(refusal(redis.url()).await.contains("requires a password"));
    let primary = Redis::start().await;
    redis.run(&["REPLICAOF", "127.0.0.1", &primary.port().to_string()]);
    assert!(refusal(url(proxy.port())).await.contains("it is a replica"));
}
