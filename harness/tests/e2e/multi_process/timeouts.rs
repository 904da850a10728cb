//! A deploy that changes the timeouts. Time between the nodes passes on a virtual clock.

use std::time::Duration;

use actix_subsession::{
    Builder, EndReason, ErrorKind, SessionId, Sessions,
    store::{FileStore, RedisStore},
    test::{Clock, settle},
};
use harness::redis::Redis;

const MINUTE: Duration = Duration::from_secs(60);
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

fn generous(builder: Builder) -> Builder {
    builder.child_idle(YEAR).parent_idle(YEAR).lifetime(YEAR)
}

/// Creates a child on a node that then stops.
async fn leave_a_child(builder: Builder) -> SessionId {
    let sessions = builder.start().await.unwrap();
    let child = sessions.create().await.unwrap().child("a").unwrap().create().await.unwrap();
    sessions.shutdown().await.unwrap();
    child.id().clone()
}

async fn exists(sessions: &Sessions, id: &SessionId) -> bool {
    let opened = sessions.open(id).await;
    opened.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::NotFound)).is_ok()
}

#[tokio::test]
async fn a_raised_timeout_prolongs_live_sessions_and_revives_none() {
    let (redis, directory) = (Redis::start().await, tempfile::tempdir().unwrap());
    let clock = Clock::new();
    let stores: [&dyn Fn() -> Builder; 2] =
        [&|| Sessions::builder().store(RedisStore::new(redis.url())), &|| {
            Sessions::builder().store(FileStore::new(directory.path().join("sessions")))
        }];
    let shorts: [fn(Builder) -> Builder; 3] = [
        |builder| builder.child_idle(10 * MINUTE),
        |builder| builder.parent_idle(10 * MINUTE),
        |builder| builder.lifetime(10 * MINUTE),
    ];
    for store in stores {
        for (number, short) in shorts.into_iter().enumerate() {
            let node = || generous(store()).clock(clock.clone());
            let expired = leave_a_child(short(node())).await;
            clock.advance(6 * MINUTE);
            let live = leave_a_child(short(node())).await;
            clock.advance(6 * MINUTE);

            let sessions = node().start().await.unwrap();
            assert!(!exists(&sessions, &expired).await && exists(&sessions, &live).await);
            assert_eq!(exists(&sessions, &expired.parent()).await, number == 0);
            sessions.shutdown().await.unwrap();

            clock.advance(60 * MINUTE);
            let sessions = node().start().await.unwrap();
            assert!(exists(&sessions, &live).await);
            sessions.shutdown().await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_lowered_timeout_holds_at_once_and_its_event_comes_with_the_next_load() {
    let (redis, clock) = (Redis::start().await, Clock::new());
    let node =
        || generous(Sessions::builder().store(RedisStore::new(redis.url())).clock(clock.clone()));
    let (unseen, seen) = (leave_a_child(node()).await, leave_a_child(node()).await);
    let sessions = node().child_idle(10 * MINUTE).start().await.unwrap();
    let mut events = sessions.events();
    assert!(exists(&sessions, &seen).await);

    clock.advance(11 * MINUTE);
    settle(&sessions).await.unwrap();
    assert!(!exists(&sessions, &unseen).await);
    for id in [seen, unseen] {
        let end = events.recv().await.unwrap().unwrap();
        assert_eq!((end.id(), end.reason()), (&id, Some(EndReason::Idle)));
    }
}
