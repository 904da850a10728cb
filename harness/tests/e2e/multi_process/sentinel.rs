//! Sessions across a Sentinel failover. `kv` takes a single URL, so these nodes run in the test.

use std::cell::Cell;

use actix_subsession::{Error, ErrorKind, Session, SessionId, Sessions, store::RedisStore};
use harness::{
    process::wait_for,
    proxy::{Flow, Proxy},
    redis::{Redis, Replicated},
};

async fn node(servers: &Replicated) -> Sessions {
    let store = RedisStore::sentinel(servers.urls(), Replicated::SERVICE);
    Sessions::builder().store(store).start().await.unwrap()
}

async fn increment(session: &Session) -> Result<u32, Error> {
    session.update("n", |n: Option<u32>| n.unwrap_or(0) + 1).await
}

async fn create(sessions: &Sessions) -> (Session, SessionId) {
    let session = sessions.create().await.unwrap();
    let id = session.info().await.unwrap().unwrap().id().clone();
    (session, id)
}

#[tokio::test]
async fn sessions_and_logouts_survive_the_crash_of_the_primary() {
    let mut servers = Replicated::start().await;
    let (one, other) = (node(&servers).await, node(&servers).await);
    let ((here, id), (leaving, left)) = (create(&one).await, create(&one).await);
    let there = other.open(&id).await.unwrap();
    assert_eq!(increment(&here).await.unwrap(), 1);
    other.open(&left).await.unwrap().create().await.unwrap();
    leaving.invalidate().await.unwrap();

    servers.crash_primary().await;
    for (session, expected) in [(&there, 2), (&here, 3)] {
        wait_for("the node to follow", async || session.info().await.ok()).await;
        assert_eq!(increment(session).await.unwrap(), expected);
    }
    assert_eq!(other.open(&left).await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_planned_failover_with_paused_writes_loses_no_acknowledged_write() {
    let mut servers = Replicated::start().await;
    let sessions = node(&servers).await;
    let (session, id) = create(&sessions).await;
    let (last, stop_at) = (Cell::new(0), Cell::new(u32::MAX));
    let writer = async {
        while last.get() < stop_at.get() {
            if let Ok(count) = increment(&session).await {
                assert!(count > last.replace(count), "the counter went back to {count}");
            }
        }
    };
    let failover = async {
        wait_for("writes", async || (last.get() > 10).then_some(())).await;
        servers.primary.run(&["CLIENT", "PAUSE", "30000", "WRITE"]);
        servers.switch_over().await;
        stop_at.set(last.get() + 10);
    };
    tokio::join!(writer, failover);

    let direct = Sessions::builder().store(RedisStore::new(servers.primary.url()));
    let direct = direct.start().await.unwrap();
    assert_eq!(direct.open(&id).await.unwrap().get("n").await.unwrap(), Some(last.get()));
}

#[tokio::test]
async fn a_sentinel_that_missed_a_failover_is_not_believed_while_the_others_hang() {
    let (old, new) = (Redis::start().await, Redis::start().await);
    let (stale, current) = (Redis::sentinel(&old, 0).await, Redis::sentinel(&new, 5).await);
    let proxy = Proxy::start(current.port()).await;
    let store = RedisStore::sentinel([proxy.url(), stale.url()], Replicated::SERVICE);
    let sessions = Sessions::builder().store(store).start().await.unwrap();
    proxy.set(Flow::Hung);
    // The node checks its connection once a second, and asks the Sentinels several times meanwhile.
    let readings = || old.calls_of("hello") + new.calls_of("hello");
    let enough = readings() + 3;
    wait_for("more rounds", async || (readings() >= enough).then_some(())).await;
    create(&sessions).await;
    assert!(old.keys().is_empty() && !new.keys().is_empty());
}
