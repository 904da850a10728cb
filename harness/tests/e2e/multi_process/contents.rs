//! What sessions leave in Redis, and what a node makes of damage to it.

use std::collections::BTreeMap;

use harness::{
    http::Client,
    proxy::{Proxy, occurrences},
    redis::Redis,
};

use super::{assert_holds_no_secret, browser, counter, increment, node, node_with, token};

fn record_key(redis: &Redis, browser: &Client) -> String {
    let (id, _) = token(browser);
    redis.keys().into_iter().find(|key| key.ends_with(&format!(":s:{id}"))).expect("a record")
}

fn fields(redis: &Redis, key: &str) -> BTreeMap<Vec<u8>, Vec<u8>> {
    redis.query(&["HGETALL", key])
}

#[tokio::test]
async fn no_cookie_secret_reaches_redis() {
    let redis = Redis::start().await;
    let proxy = Proxy::start(redis.port()).await;
    let server = node(&proxy.url()).await;
    let (browser, mut secrets) = (server.client(), Vec::new());
    let traffic = proxy.record(async {
        browser.put("/attr/x?uiid=a", "\"plain to see\"").await.expect(204);
        secrets.push(token(&browser).1);
        browser.post("/renew").await.expect(204);
        secrets.push(token(&browser).1);
        increment(&browser).await;
    });
    for bytes in [traffic.await.requests, redis.snapshot()] {
        assert!(occurrences(&bytes, "plain to see") > 0);
        assert_holds_no_secret(&bytes, &secrets);
    }
}

#[tokio::test]
async fn every_key_has_a_ttl_that_outlasts_its_session() {
    const MINUTE: i64 = 60_000;
    let redis = Redis::start().await;
    let server = node_with(&redis.url(), &["--parent-idle-ms", "7200000"]).await;
    let browser = browser(&server).await;
    increment(&browser).await;
    let record = record_key(&redis, &browser);
    let (stem, _) = record.split_once(":s:").unwrap();
    assert_eq!(redis.keys(), [format!("{stem}:due"), format!("{stem}:index"), record.clone()]);
    for key in redis.keys() {
        let left: i64 = redis.query(&["PTTL", &key]);
        assert!((170 * MINUTE..=25 * 60 * MINUTE).contains(&left), "{key}: {left}");
    }
}

#[tokio::test]
async fn a_corrupt_record_counts_as_absent_and_is_logged() {
    let redis = Redis::start().await;
    let (writer, reader) = (node(&redis.url()).await, node(&redis.url()).await);
    let bystander = browser(&writer).await.at(reader.port());
    for whole_key in [true, false] {
        let browser = browser(&writer).await.at(reader.port());
        let (key, (id, _)) = (record_key(&redis, &browser), token(&browser));
        if whole_key {
            redis.run(&["SET", &key, "rubbish"]);
        } else {
            for name in fields(&redis, &key).keys().filter(|name| !name.starts_with(b"#")) {
                redis.run(&[b"HSET".as_slice(), key.as_bytes(), name, b""]);
            }
        }
        assert_eq!(counter(&browser).await, None);
        let log = reader.output();
        assert!(log.lines().any(|line| line.contains(&id) && line.contains("corrupt")), "{log}");
        assert_eq!(increment(&browser).await, 1);
    }
    assert_eq!(counter(&bystander).await, Some(1));
}

#[tokio::test]
async fn a_record_from_a_newer_release_gives_503_and_is_left_alone() {
    let redis = Redis::start().await;
    let (writer, reader) = (node(&redis.url()).await, node(&redis.url()).await);
    for (field, newer) in [("#v", "2:next layout"), ("f", "2")] {
        let browser = browser(&writer).await.at(reader.port());
        let key = record_key(&redis, &browser);
        assert!(fields(&redis, &key).contains_key(field.as_bytes()));
        redis.run(&["HSET", &key, field, newer]);
        let before = fields(&redis, &key);
        for (method, path) in [("GET", "/attrs"), ("POST", "/incr/n"), ("POST", "/invalidate")] {
            let answer = browser.send(method, path, "").await;
            assert_eq!(answer.expect(503).header("set-cookie"), None);
        }
        assert_eq!(fields(&redis, &key), before);
    }
}
