//! What a browser sees when a node, PostgreSQL or the way to it fails.

use std::{cell::Cell, time::Duration};

use actix_subsession::store::PostgresStore;
use futures_util::future::join_all;
use harness::{
    http::Client,
    postgres::{Bouncer, COMMIT, Postgres, url_at},
    process::wait_for,
    proxy::{Flow, Proxy},
};
use tokio::net::TcpListener;

use super::support::{
    OURS, OpenTransaction, assert_says, node, node_behind_proxy, refusal, wait_for_recovery,
};
use crate::multi_process::{browser, counter, increment, token};

/// Increments each browser's counter until `strike` has made that fail. Returns the last answers.
async fn write_until(browsers: &[Client], strike: impl FnOnce()) -> Vec<u64> {
    let answered = Cell::new(0);
    let writers = browsers.iter().map(async |browser| {
        let mut last = 0;
        loop {
            match browser.try_send("POST", "/incr/n?uiid=a", "").await {
                Ok(answer) if answer.status == 200 => last = answer.json().as_u64().unwrap(),
                _ => return last,
            }
            answered.set(answered.get() + 1);
        }
    });
    let striker = async {
        wait_for("some writes", async || (answered.get() >= 20).then_some(())).await;
        strike();
    };
    tokio::join!(join_all(writers), striker).0
}

/// The write that was under way may have been stored too.
async fn assert_kept(browsers: &[Client], acknowledged: Vec<u64>) {
    for (browser, last) in browsers.iter().zip(acknowledged).filter(|(_, last)| *last > 0) {
        let stored = counter(browser).await.unwrap();
        assert!((last..=last + 1).contains(&stored), "{last} was acknowledged, {stored} stored");
    }
}

#[tokio::test]
async fn twenty_kills_of_a_node_lose_no_acknowledged_write() {
    let postgres = Postgres::start().await;
    let mut server = node(&postgres.url()).await;
    let mut browsers = join_all((0..4).map(|_| browser(&server))).await;
    for _ in 0..20 {
        let acknowledged = write_until(&browsers, || server.kill()).await;
        server = node(&postgres.url()).await;
        browsers.iter_mut().for_each(|browser| *browser = browser.at(server.port()));
        assert_kept(&browsers, acknowledged).await;
    }
}

#[tokio::test]
async fn an_immediate_stop_of_the_server_loses_no_acknowledged_write_and_needs_no_restart() {
    let mut postgres = Postgres::start().await;
    let server = node(&postgres.url()).await;
    let browsers = join_all((0..4).map(|_| browser(&server))).await;
    for _ in 0..3 {
        let leaver = browser(&server).await;
        leaver.with_copied_cookies().post("/invalidate").await.expect(204);
        let acknowledged = write_until(&browsers, || postgres.crash()).await;
        let refusal = browsers[0].get("/attr/n?uiid=a").await.expect(503);
        assert!(!refusal.body.contains(&postgres.port().to_string()), "{refusal:?}");
        postgres.restart().await;
        assert_kept(&browsers, acknowledged).await;
        assert_eq!(counter(&leaver).await, None);
    }
}

#[tokio::test]
async fn the_next_request_works_after_the_server_closed_the_connections() {
    let postgres = Postgres::start().await;
    let server = node(&postgres.url()).await;
    let old = browser(&server).await;
    for expected in 2..6 {
        postgres.query(&format!("SELECT pg_terminate_backend(pid, 60000) {OURS}"));
        assert_eq!(increment(&old).await, expected);
        assert_eq!(counter(&old).await, Some(expected));
    }
}

#[tokio::test]
async fn a_request_outlasts_a_server_that_turns_a_few_connections_away() {
    let (postgres, proxy, server) = node_behind_proxy().await;
    let browser = browser(&server).await;
    let starting = TcpListener::bind("127.0.0.1:0").await.unwrap();
    proxy.retarget(starting.local_addr().unwrap().port());
    proxy.cut();
    let restart = async move {
        for _ in 0..4 {
            starting.accept().await.unwrap();
        }
        proxy.retarget(postgres.port());
        (postgres, proxy)
    };
    assert_eq!(tokio::join!(counter(&browser), restart).0, Some(1));
}

#[tokio::test]
async fn a_hung_server_gives_503_and_spares_other_routes_and_the_cookie() {
    let (_postgres, proxy, server) = node_behind_proxy().await;
    let (browser, newcomer) = (browser(&server).await, server.client());
    proxy.set(Flow::Hung);
    let reads = join_all((0..20).map(|_| browser.get("/attr/n?uiid=a")));
    let (reads, creation, plain) =
        tokio::join!(reads, newcomer.post("/incr/n"), browser.get("/plain"));
    plain.expect(200);
    for answer in reads.into_iter().chain([creation]) {
        assert_says(&answer.body, "store_timeout");
        assert_eq!(answer.expect(503).header("set-cookie"), None);
    }
    proxy.set(Flow::Open);
    wait_for_recovery(&browser).await;
    assert_eq!(increment(&browser).await, 2);
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_is_applied_once() {
    let postgres = Postgres::start().await;
    let proxy = Proxy::start(postgres.port()).await;
    let server = node(&url_at(proxy.port())).await;
    proxy.drop_reply_to(COMMIT);
    let browser = browser(&server).await;
    for expected in 2..=4 {
        proxy.drop_reply_to(COMMIT);
        assert_eq!(increment(&browser).await, expected);
    }

    // This copy meets another node's version, so it is known to have lost.
    let other = node(&postgres.url()).await;
    assert_eq!(increment(&browser.at(other.port())).await, 5);
    proxy.drop_reply_to(COMMIT);
    assert_eq!(increment(&browser).await, 6);

    // A deleted record keeps no trace of who deleted it.
    proxy.drop_reply_to(COMMIT);
    let logout = browser.with_copied_cookies().post("/invalidate").await.expect(503);
    assert_eq!(logout.json()["error"], "outcome_unknown");
    assert_eq!(counter(&browser).await, None);
    assert_eq!((proxy.dropped_replies(), postgres.session_rows()), (6, 0));
}

#[tokio::test]
async fn a_locked_row_delays_only_its_own_writes() {
    let postgres = Postgres::start().await;
    let server = node(&postgres.url()).await;
    let (locked, free) = (browser(&server).await, browser(&server).await);
    let lock =
        format!("SELECT FROM subsession_records WHERE id = '{}' FOR UPDATE", token(&locked).0);
    let transaction = OpenTransaction::run(&postgres, &lock).await;
    assert_eq!(counter(&locked).await, Some(1));
    let (refused, written) = tokio::join!(locked.post("/incr/n?uiid=a"), increment(&free));
    assert_eq!((refused.status, written), (503, 2));
    drop(transaction);
    assert!(increment(&locked).await >= 2);
}

#[tokio::test]
async fn a_locked_table_spares_reads_and_collects_no_waiting_statements() {
    let postgres = Postgres::start().await;
    let server = node(&postgres.url()).await;
    let browser = browser(&server).await;
    let transaction = OpenTransaction::run(&postgres, "LOCK subsession_fields IN SHARE MODE").await;
    browser.post("/incr/n?uiid=a").await.expect(503);
    assert_eq!(counter(&browser).await, Some(1));
    postgres.wait_until(&format!("SELECT count(*) = 0 {OURS} AND wait_event_type = 'Lock'")).await;
    drop(transaction);
    assert_eq!(increment(&browser).await, 2);
}

async fn wait_for_copy(primary: &Postgres, standby: &Postgres) {
    let position = primary.query("SELECT pg_current_wal_flush_lsn()");
    standby.wait_until(&format!("SELECT pg_last_wal_replay_lsn() >= '{position}'")).await;
}

#[tokio::test]
async fn a_standby_is_refused_and_its_promotion_is_followed() {
    let mut primary = Postgres::start().await;
    let standby = primary.standby().await;
    let error = refusal(PostgresStore::new(standby.url())).await;
    assert_says(&error, "does not allow writes");

    // With a synchronous standby, as the docs advise, the failover may lose nothing.
    primary.query("ALTER SYSTEM SET synchronous_standby_names = '*'");
    primary.query("SELECT pg_reload_conf()");
    primary.wait_until("SELECT sync_state = 'sync' FROM pg_stat_replication").await;
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", standby.port(), primary.port());
    let server = node(&format!("postgres://postgres@{hosts}/postgres")).await;
    let browsers = join_all((0..4).map(|_| browser(&server))).await;
    let acknowledged = write_until(&browsers, || primary.crash()).await;
    browsers[0].get("/attr/n?uiid=a").await.expect(503);
    standby.query("SELECT pg_promote()");
    assert_kept(&browsers, acknowledged).await;
    assert!(increment(&browsers[0]).await > 1);
}

#[tokio::test]
async fn a_pooler_that_switches_to_a_standby_serves_no_stale_read() {
    let primary = Postgres::start().await;
    let standby = primary.standby().await;
    let proxy = Proxy::start(primary.port()).await;
    let bouncer = Bouncer::start(proxy.port()).await;
    let server = node(&bouncer.url()).await;
    let browser = browser(&server).await;
    wait_for_copy(&primary, &standby).await;

    proxy.retarget(standby.port());
    proxy.cut();
    // The pooler replaces its own connections, and the node's stay open.
    tokio::time::sleep(Duration::from_millis(200)).await;
    browser.get("/attr/n?uiid=a").await.expect(503);
    browser.post("/incr/n?uiid=a").await.expect(503);
    standby.query("SELECT pg_promote()");
    wait_for_recovery(&browser).await;
    assert_eq!(increment(&browser).await, 2);
}
