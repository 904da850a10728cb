//! Past each limit comes an error that names it, and nothing stored is lost.

use actix_subsession::{ErrorKind, WhenFull};
use futures_util::{FutureExt, future::join_all};
use serde_json::{Value, json};

use crate::support::{SECOND, World, drain, fails, stall};

#[tokio::test]
async fn a_key_has_1_to_128_bytes_and_never_falls_back_to_the_parent() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post(&format!("/incr?key={}", "%C3%A9".repeat(64))).await.expect(200);
    for key in ["", &"x".repeat(129), "a%00", "a%0Ab", "%7F", "%C2%85", "%FF"] {
        let refused = client.post(&format!("/incr?key={key}")).await.expect(400);
        assert!(refused.body.contains("query parameter `key`"), "{refused:?}");
    }
    assert_eq!(client.get("/attrs").await.json(), json!({}));
    assert!(
        fails(world.browser().session().child(&"x".repeat(129)), ErrorKind::InvalidInput)
            .contains("max_key_bytes")
    );
}

#[tokio::test]
async fn a_parent_has_at_most_256_children() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    for key in 0..256 {
        client.post(&format!("/incr?key={key}")).await.expect(200);
    }
    assert!(client.post("/incr?key=more").await.expect(429).body.contains("max_children (256)"));
    assert_eq!(client.post("/incr?key=0").await.json(), 2);
    client.post("/invalidate?key=1").await.expect(200);
    client.post("/incr?key=more").await.expect(200);
}

#[tokio::test]
async fn evicting_the_least_recently_used_child_is_opt_in() {
    let world =
        World::with(|builder| builder.max_children(2).when_full(WhenFull::EvictLeastRecentlyUsed))
            .await;
    let parent = world.sessions.create().await.unwrap();
    for key in ["a", "b", "a"] {
        world.clock.advance(SECOND);
        parent.child(key).unwrap().create().await.unwrap();
    }
    let (child, mut events) = (parent.child("c").unwrap(), world.sessions.events());
    fails(child.insert("big", "x".repeat((1 << 20) - 50)).await, ErrorKind::TooLarge);
    assert!(drain(&mut events).is_empty());
    child.create().await.unwrap();
    assert_eq!(drain(&mut events), ["evicted b", "created c"]);
}

#[tokio::test]
async fn a_parent_holds_1_mib_with_names_and_children() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    let half = json!("x".repeat(600_000)).to_string();
    client.put("/attr/big?key=a", &half).await.expect(200);
    let refused = client.put("/attr/big?key=b", &half).await.expect(413);
    assert!(refused.body.contains("max_parent_bytes (1048576)"));
    client.put("/attr/big?key=a", &half).await.expect(200);

    let session = world.sessions.create().await.unwrap();
    fails(session.insert(&"n".repeat(1 << 20), 1).await, ErrorKind::TooLarge);
    session.insert("big", &half).await.unwrap();
    fails(session.child("inherits").unwrap().create().await, ErrorKind::TooLarge);
    assert_eq!(session.get("big").await.unwrap(), Some(half));
}

#[tokio::test]
async fn a_value_is_refused_unless_it_can_be_read_back() {
    let world = World::new().await;
    let session = world.sessions.create().await.unwrap();
    let nested = |depth| (0..depth).fold(json!("[{"), |inner, _| Value::Array(vec![inner]));
    session.insert("deep", nested(127)).await.unwrap();
    assert!(
        fails(session.insert("deep", nested(128)).await, ErrorKind::TooLarge)
            .contains("max_depth (127)")
    );
    let reserved = json!([{ "$serde_json::private::RawValue": 5 }]);
    session.insert("as text", reserved.to_string()).await.unwrap();
    fails(session.insert("deep", reserved).await, ErrorKind::InvalidInput);
    assert_eq!(session.entries().await.unwrap()["deep"], nested(127));
}

#[tokio::test]
async fn past_max_parents_only_new_ones_are_refused() {
    let world = World::in_memory(|builder| builder.max_parents(2)).await;
    let server = world.serve();
    let (first, second) = (server.client(), server.client());
    first.post("/incr").await.expect(200);
    second.post("/incr").await.expect(200);

    let refused = server.client().post("/incr").await.expect(503);
    assert!(refused.body.contains("max_parents (2)") && refused.header("set-cookie").is_none());
    assert_eq!(first.post("/incr?key=a").await.json(), 2);
    second.post("/invalidate").await.expect(200);
    server.client().post("/incr").await.expect(200);
}

#[tokio::test]
async fn past_max_total_bytes_new_parents_are_refused_and_growth_is_bounded() {
    let world =
        World::in_memory(|builder| builder.max_total_bytes(4000).max_parent_bytes(2000)).await;
    let sessions = join_all((0..6).map(async |_| world.sessions.create().await.unwrap())).await;
    for session in &sessions[..4] {
        session.insert("big", "x".repeat(1500)).await.unwrap();
    }
    assert!(
        fails(world.sessions.create().await, ErrorKind::Overloaded)
            .contains("max_total_bytes (4000)")
    );
    fails(sessions[4].insert("big", "x".repeat(1500)).await, ErrorKind::Overloaded);
    for session in &sessions[..4] {
        assert!(session.remove::<String>("big").await.unwrap().is_some());
    }
    world.sessions.create().await.unwrap();
}

#[cfg(feature = "file")]
#[tokio::test]
async fn with_a_store_idle_parents_are_unloaded_first() {
    let directory = tempfile::tempdir().unwrap();
    let store = actix_subsession::store::FileStore::new(directory.path().join("sessions"));
    let world = World::in_memory(|builder| builder.store(store).max_parents(3)).await;
    let mut sessions = Vec::new();
    for n in 0..12 {
        sessions.push(world.sessions.create().await.unwrap());
        sessions[n].insert("n", n).await.unwrap();
    }
    for (n, session) in sessions.iter().enumerate() {
        assert_eq!(session.get("n").await.unwrap(), Some(n));
    }
    assert_eq!(world.pass(SECOND).await.parents, 3);
}

#[tokio::test]
async fn at_most_1024_calls_wait_on_a_parent() {
    let world = World::in_memory(|builder| builder.dedicated_threads(1)).await;
    let session = world.sessions.create().await.unwrap();
    let stalled = stall(&session).await;
    let increment = || Box::pin(session.update("n", |n: Option<u32>| n.unwrap_or(0) + 1));
    // The stalled call is one of them.
    let mut waiting: Vec<_> = (1..1024).map(|_| increment()).collect();
    assert!(waiting.iter_mut().all(|call| call.now_or_never().is_none()));

    assert!(
        fails(increment().await, ErrorKind::Overloaded).contains("max_waiting_per_parent (1024)")
    );
    drop(stalled);
    assert!(join_all(waiting).await.iter().all(Result::is_ok));
    assert_eq!(increment().await.unwrap(), 1024);
}

#[tokio::test]
async fn calls_waiting_on_the_supervisor_are_bounded() {
    let world = World::with(|builder| builder.max_waiting_on_supervisor(10)).await;
    let stalled = stall(&world.sessions.create().await.unwrap()).await;
    let mut waiting: Vec<_> = (0..10).map(|_| Box::pin(world.sessions.create())).collect();
    assert!(waiting.iter_mut().all(|call| call.now_or_never().is_none()));

    let refused = world.sessions.create().await.unwrap_err();
    assert!(
        refused.is_retryable() && refused.to_string().contains("max_waiting_on_supervisor (10)")
    );
    drop(stalled);
    assert!(join_all(waiting).await.iter().all(Result::is_ok));
}
