//! What a browser sees when Redis, or the way to it, fails.

use std::{cell::Cell, time::Duration};

use actix_subsession::{EndReason, Sessions, store::RedisStore};
use futures_util::future::join_all;
use harness::{
    http::Client,
    process::{Server, wait_for},
    proxy::{Flow, Proxy},
    redis::Redis,
};

use super::{browser, counter, increment, node, node_with, token};

async fn node_behind_proxy() -> (Redis, Proxy, Server) {
    let redis = Redis::start().await;
    let proxy = Proxy::start(redis.port()).await;
    let server = node(&proxy.url()).await;
    (redis, proxy, server)
}

async fn wait_for_recovery(browser: &Client) {
    let works = async || browser.get("/attr/n?uiid=a").await.status == 200;
    wait_for("the store to work again", async || works().await.then_some(())).await;
}

#[tokio::test]
async fn the_next_request_works_after_redis_closed_connections_lost_scripts_or_restarted() {
    let mut redis = Redis::with_config("appendonly yes\nappendfsync always").await;
    let server = node(&redis.url()).await;
    let old = browser(&server).await;
    for round in 0..6 {
        match round % 3 {
            0 => redis.run(&["CLIENT", "KILL", "TYPE", "normal"]),
            1 => redis.run(&["SCRIPT", "FLUSH"]),
            _ => redis.restart().await,
        }
        // A creation is never sent twice, so it gets a turn at going first.
        if round >= 3 {
            browser(&server).await;
        }
        assert_eq!(increment(&old).await, round + 2);
    }
}

#[tokio::test]
async fn a_session_that_redis_lost_is_not_served_from_a_nodes_memory() {
    let mut redis = Redis::start().await;
    let server = node(&redis.url()).await;
    let browser = browser(&server).await;
    let (lost, _) = token(&browser);
    redis.restart().await;
    assert_eq!(counter(&browser).await, None);
    assert_eq!(increment(&browser).await, 1);
    assert_ne!(token(&browser).0, lost);
}

#[tokio::test]
async fn a_hung_redis_gives_503_and_spares_other_routes_and_the_cookie() {
    let (_redis, proxy, server) = node_behind_proxy().await;
    let (browser, newcomer) = (browser(&server).await, server.client());
    proxy.set(Flow::Hung);
    let reads = join_all((0..20).map(|_| browser.get("/attr/n?uiid=a")));
    let (reads, creation, plain) =
        tokio::join!(reads, newcomer.post("/incr/n"), browser.get("/plain"));
    plain.expect(200);
    for answer in reads.into_iter().chain([creation]) {
        assert_eq!(answer.expect(503).header("set-cookie"), None);
    }
    proxy.set(Flow::Open);
    wait_for_recovery(&browser).await;
    assert_eq!(increment(&browser).await, 2);
}

#[tokio::test]
async fn a_read_that_queued_behind_a_hung_write_and_a_hung_read_fails_with_them() {
    let (_redis, proxy, server) = node_behind_proxy().await;
    let browser = browser(&server).await;
    proxy.set(Flow::Hung);
    let read_after = async |millis| {
        tokio::time::sleep(Duration::from_millis(millis)).await;
        browser.get("/attr/n?uiid=a").await
    };
    let earlier = async {
        let answers = tokio::join!(browser.post("/incr/n?uiid=a"), read_after(200));
        // A read that began a wait of its own would now succeed.
        proxy.set(Flow::Open);
        answers
    };
    let ((write, first), queued) = tokio::join!(earlier, read_after(400));
    assert_eq!([write.status, first.status, queued.status], [503; 3]);
    wait_for_recovery(&browser).await;
}

#[tokio::test]
async fn a_stopped_redis_gives_503_without_its_address_until_it_is_back() {
    let mut redis = Redis::with_config("appendonly yes\nappendfsync always").await;
    let server = node(&redis.url()).await;
    let browser = browser(&server).await;
    redis.kill();
    let refusal = browser.get("/attr/n?uiid=a").await.expect(503);
    assert_eq!(refusal.json()["error"], "unavailable");
    assert!(!refusal.body.contains(&redis.port().to_string()), "{refusal:?}");
    redis.restart().await;
    assert_eq!(increment(&browser).await, 2);
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_is_applied_once() {
    let (redis, proxy, server) = node_behind_proxy().await;
    // Redis must know the scripts, or the lost reply would be its request for one.
    browser(&server).await.post("/invalidate").await.expect(204);

    proxy.drop_reply_to("EVALSHA");
    let browser = browser(&server).await;
    for expected in 2..=4 {
        proxy.drop_reply_to("EVALSHA");
        assert_eq!(increment(&browser).await, expected);
    }
    assert_eq!(counter(&browser).await, Some(4));

    // A deleted record keeps no trace of who deleted it.
    proxy.drop_reply_to("EVALSHA");
    let logout = browser.with_copied_cookies().post("/invalidate").await;
    assert!(logout.status == 204 || logout.json()["error"] == "outcome_unknown", "{logout:?}");
    assert_eq!(counter(&browser).await, None);
    assert_eq!((proxy.dropped_replies(), redis.keys().len()), (5, 0));
}

#[tokio::test]
async fn on_a_bad_network_no_increment_is_lost_or_doubled() {
    let (_redis, proxy, one) = node_behind_proxy().await;
    let other = node(&proxy.url()).await;
    let here = browser(&one).await;
    let sides = [here.at(other.port()), here];
    let unknown = Cell::new(0);
    proxy.set(Flow::Delayed(Duration::from_millis(1)));
    let writers = (0..4).map(async |writer| {
        let mut answers = Vec::new();
        for turn in 0..40 {
            match (writer, turn % 4) {
                (0, 0) => proxy.cut(),
                (_, 2) => proxy.drop_reply_to("EVALSHA"),
                _ => {}
            }
            let answer = sides[writer % 2].post("/incr/n?uiid=a").await;
            if answer.status == 200 {
                answers.push(answer.json().as_u64().unwrap());
            } else if answer.expect(503).json()["error"] == "outcome_unknown" {
                unknown.set(unknown.get() + 1);
            }
        }
        answers
    });
    let mut answers = join_all(writers).await.concat();
    answers.sort_unstable();
    assert!(answers.is_sorted_by(|a, b| a < b), "two increments gave one number: {answers:?}");
    let (least, total) = (1 + answers.len() as u64, counter(&sides[0]).await.unwrap());
    assert!((least..=least + unknown.get()).contains(&total), "{least} {unknown:?} {total}");
    assert!(least > 80 && proxy.dropped_replies() > 5);
}

#[tokio::test]
async fn a_full_redis_refuses_writes_and_still_serves_reads_and_logouts() {
    let redis = Redis::start().await;
    let server = node(&redis.url()).await;
    let (staying, leaving) = (browser(&server).await, browser(&server).await);
    redis.run(&["CONFIG", "SET", "maxmemory", "1"]);
    let refusal = staying.post("/incr/n?uiid=a").await.expect(503);
    assert_eq!(refusal.json()["error"], "unavailable");
    assert_eq!(counter(&staying).await, Some(1));
    leaving.post("/invalidate?uiid=a").await.expect(204);
    assert_eq!(counter(&leaving).await, None);
    leaving.post("/invalidate").await.expect(204);
    assert_eq!(redis.keys().iter().filter(|key| key.contains(":s:")).count(), 1);
    redis.run(&["CONFIG", "SET", "maxmemory", "0"]);
    assert_eq!(increment(&staying).await, 2);
}

#[tokio::test]
async fn writes_follow_the_host_name_when_the_primary_is_demoted() {
    let (old, proxy, server) = node_behind_proxy().await;
    let new = Redis::with_config(&format!("replicaof 127.0.0.1 {}", old.port())).await;
    let browser = browser(&server).await;
    old.wait_for_copy(&new).await;
    new.run(&["REPLICAOF", "NO", "ONE"]);
    proxy.retarget(new.port());
    old.run(&["REPLICAOF", "127.0.0.1", &new.port().to_string()]);
    assert_eq!(increment(&browser).await, 2);
    let direct = node(&new.url()).await;
    assert_eq!(counter(&browser.at(direct.port())).await, Some(2));
}

#[tokio::test]
async fn an_idle_connection_to_a_demoted_primary_serves_no_read() {
    let old = Redis::start().await;
    let proxy = Proxy::start(old.port()).await;
    let server = node_with(&proxy.url(), &["--workers", "1"]).await;
    let browser = browser(&server).await;
    // The sweeper's connection is checked each second. By then the worker's counts as idle.
    let checks = old.calls_of("hello") + 5;
    wait_for("some checks", async || (old.calls_of("hello") >= checks).then_some(())).await;
    let new = Redis::start().await;
    proxy.retarget(new.port());
    // It cannot log in there, so it keeps the session that the new primary does not have.
    old.run(&["CONFIG", "SET", "masteruser", "nobody", "masterauth", "wrong"]);
    old.run(&["REPLICAOF", "127.0.0.1", &new.port().to_string()]);
    assert_eq!(counter(&browser).await, None);
    assert!(!old.keys().is_empty());
}

#[tokio::test]
async fn a_creation_that_stops_halfway_is_not_acknowledged() {
    let redis = Redis::start().await;
    let server = node(&redis.url()).await;
    redis.run(&["ACL", "SETUSER", "default", "-zadd"]);
    let browser = server.client();
    browser.post("/incr/n").await.expect(503);
    assert!(browser.cookies().is_empty());
}

#[tokio::test]
async fn a_full_redis_ends_watched_parents_however_little_that_frees() {
    let redis = Redis::start().await;
    let sessions = Sessions::builder().store(RedisStore::new(redis.url())).start().await.unwrap();
    for departed in [0, 256] {
        let parent = sessions.create().await.unwrap();
        let before = redis.calls_of("hset");
        let logout = async {
            wait_for("the watch", async || (redis.calls_of("hset") > before).then_some(())).await;
            for key in 0..departed {
                let child = parent.child(&key.to_string()).unwrap();
                child.create().await.unwrap();
                if key + 1 == departed {
                    redis.run(&["CONFIG", "SET", "maxmemory", "1"]);
                }
                child.invalidate().await.unwrap();
            }
            redis.run(&["CONFIG", "SET", "maxmemory", "1"]);
            parent.invalidate().await.unwrap();
        };
        assert_eq!(tokio::join!(parent.ended(), logout).0.unwrap(), EndReason::Invalidated);
        redis.run(&["CONFIG", "SET", "maxmemory", "0"]);
    }
}
