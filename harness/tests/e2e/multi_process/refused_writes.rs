//! Reads go on while Redis refuses writes, or holds them back.

use std::{pin::pin, time::Duration};

use actix_subsession::{
    EndReason, ErrorKind, Session, Sessions,
    store::RedisStore,
    test::{Clock, settle},
};
use harness::{process::wait_for, redis::Redis};

use super::{browser, counter, increment, node};

const MINUTE: Duration = Duration::from_secs(60);

/// A parent whose child `old` has just expired, and whose child `used` has a last access to store.
struct Family {
    sessions: Sessions,
    parent: Session,
    used: Session,
}

impl Family {
    async fn new(redis: &Redis, store_timeout: Duration, stop_writes: impl AsyncFnOnce()) -> Self {
        let clock = Clock::new();
        let builder = Sessions::builder().store(RedisStore::new(redis.url())).clock(clock.clone());
        let sessions = builder.store_timeout(store_timeout).start().await.unwrap();
        let parent = sessions.create().await.unwrap();
        parent.child("old").unwrap().insert("n", 1).await.unwrap();
        clock.advance(10 * MINUTE);
        let used = parent.child("used").unwrap();
        used.insert("n", 2).await.unwrap();
        settle(&sessions).await.unwrap();
        stop_writes().await;
        clock.advance(6 * MINUTE);
        Self { sessions, parent, used }
    }

    async fn assert_reads_work(&self) {
        assert_eq!(self.used.get("n").await.unwrap(), Some(2));
        let children = self.parent.children().await.unwrap();
        assert_eq!(children.iter().map(|child| child.key()).collect::<Vec<_>>(), [Some("used")]);
        assert_eq!(self.sessions.list(None, 10).await.unwrap().len(), 1);
    }
}

fn refusals(redis: &Redis) -> u64 {
    let stats: redis::InfoDict = redis.query(&["INFO", "stats"]);
    stats.get("total_error_replies").unwrap()
}

#[tokio::test]
async fn while_redis_refuses_writes_reads_work_and_show_an_expired_child_as_gone() {
    for (code, setting, on, off) in [
        ("NOREPLICAS", "min-replicas-to-write", "1", "0"),
        ("MISCONF", "stop-writes-on-bgsave-error", "yes", "no"),
    ] {
        let redis = Redis::with_config("stop-writes-on-bgsave-error no").await;
        redis.fail_a_snapshot().await;
        let refuse = async || redis.run(&["CONFIG", "SET", setting, on]);
        let family = Family::new(&redis, MINUTE, refuse).await;
        let mut events = family.sessions.events();

        let before = refusals(&redis);
        for _ in 0..5 {
            family.assert_reads_work().await;
        }
        // One for each read, and a few for timers. A second of retries would be 13 for each.
        assert!(refusals(&redis) - before < 15 * 4, "{code}");
        assert!(redis.query::<String>(&["INFO", "errorstats"]).contains(code));

        let (write, read) = tokio::join!(family.used.insert("n", 3), family.used.get::<u8>("n"));
        assert_eq!((write.unwrap_err().kind(), read.unwrap()), (ErrorKind::Unavailable, Some(2)));

        redis.run(&["CONFIG", "SET", setting, off]);
        family.assert_reads_work().await;
        let end = events.recv().await.unwrap().unwrap();
        assert_eq!((end.id().key(), end.reason()), (Some("old"), Some(EndReason::Idle)));
    }
}

#[tokio::test]
async fn while_writes_are_paused_reads_overtake_them_and_no_event_is_lost() {
    let redis = Redis::start().await;
    let pause = async || redis.run(&["CLIENT", "PAUSE", "600000", "WRITE"]);
    let family = Family::new(&redis, 10 * MINUTE, pause).await;
    let mut events = family.sessions.events();
    let mut write = pin!(family.used.update("m", |m: Option<u8>| m.unwrap_or(0) + 1));
    tokio::select! {
        biased;
        written = &mut write => panic!("a write got through the pause: {written:?}"),
        () = family.assert_reads_work() => {}
    }
    redis.run(&["CLIENT", "UNPAUSE"]);
    assert_eq!(write.await.unwrap(), 1);
    assert_eq!(events.recv().await.unwrap().unwrap().id().key(), Some("old"));
}

#[tokio::test]
async fn a_node_serves_reads_throughout_a_pause_that_outlasts_its_writes() {
    let redis = Redis::start().await;
    let (server, writer) = (node(&redis.url()).await, node(&redis.url()).await);
    let (busy, quiet) = (browser(&server).await, browser(&server).await);
    // To catch up, the node needs a script that Redis has not seen yet.
    assert_eq!(increment(&quiet.at(writer.port())).await, 2);
    redis.run(&["CLIENT", "PAUSE", "600000", "WRITE"]);
    let mut write = pin!(busy.post("/incr/n?uiid=a"));
    let read =
        async || assert_eq!((counter(&busy).await, counter(&quiet).await), (Some(1), Some(2)));
    let reads = wait_for("the write's timeout", async || {
        read().await;
        None::<()>
    });
    tokio::select! {
        answer = &mut write => drop(answer.expect(503)),
        () = reads => {}
    }
    read().await;
}
