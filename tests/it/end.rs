//! Invalidation, its finality, events and shutdown.

use actix_subsession::{EndReason, ErrorKind, Select, Session};
use actix_web::{App, web};
use futures_util::{FutureExt, future::join_all};
use serde_json::json;

use crate::support::{MILLISECOND, MINUTE, Server, World, drain, fails, routes, stall};

#[tokio::test]
async fn invalidating_a_child_leaves_the_rest() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    for path in ["/incr?key=a", "/incr?key=b", "/incr"] {
        client.post(path).await.expect(200);
    }
    assert_eq!(client.post("/invalidate?key=b").await.expect(200).header("set-cookie"), None);
    assert_eq!(client.get("/id?key=b").await.json(), json!(null));
    assert_eq!(client.post("/incr?key=a").await.json(), 2);
    assert_eq!(client.post("/incr").await.json(), 2);
}

#[tokio::test]
async fn ending_a_parent_ends_its_children_first_and_clears_the_cookie() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post("/incr?key=a").await.expect(200);
    client.post("/incr?key=b").await.expect(200);
    let (copy, mut events) = (client.with_copied_cookies(), world.sessions.events());

    client.post("/invalidate").await.expect(200);
    assert_eq!(drain(&mut events), ["parent_ended a", "parent_ended b", "invalidated"]);
    assert!(client.cookies().is_empty());
    assert_eq!(copy.get("/attrs?key=a").await.json(), json!({}));
}

#[tokio::test]
async fn a_slow_write_after_a_logout_fails_and_leaves_no_record_and_no_cookie() {
    for (slow_path, logout) in [
        ("/slow", "/invalidate"),
        ("/slow?key=a", "/invalidate"),
        ("/slow?key=a", "/invalidate?key=a"),
    ] {
        let world = World::new().await;
        let server = world.serve();
        let client = server.client();
        client.post("/incr?key=a").await.expect(200);
        let (slow, ()) = tokio::join!(client.post(slow_path), async {
            let _held = server.gate.arrival().await;
            client.post(logout).await.expect(200);
        });
        assert_eq!(slow.expect(410).header("set-cookie"), None);
        assert_eq!((world.sessions.stats().created, world.sessions.stats().children), (2, 0));
    }
}

#[tokio::test]
async fn a_handle_never_reaches_a_later_child_with_its_key() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post("/incr?key=a").await.expect(200);
    client.get("/keep?key=a").await.expect(200);
    let (old, _) = server.gate.arrival().await;
    client.post("/invalidate?key=a").await.expect(200);
    client.post("/incr?key=a").await.expect(200);

    fails(old.get::<u8>("n").await, ErrorKind::Ended);
    fails(old.insert("n", 9).await, ErrorKind::Ended);
    old.invalidate().await.unwrap();
    assert_eq!(old.ended().await.unwrap(), EndReason::Invalidated);
    assert_eq!(client.post("/incr?key=a").await.json(), 2);
}

#[tokio::test]
async fn the_request_that_logs_out_may_write_a_fresh_session() {
    async fn logout(session: Session) -> actix_web::Result<&'static str> {
        session.info().await?;
        session.invalidate().await?;
        session.insert("flash", "goodbye").await?;
        Ok("")
    }
    let world = World::new().await;
    let middleware = world.sessions.middleware().select(Select::query("key"));
    let server = Server::start(move || {
        App::new().wrap(middleware.clone()).configure(routes).route("/logout", web::to(logout))
    });
    for query in ["", "?key=a"] {
        let client = server.client();
        client.post(&format!("/incr{query}")).await.expect(200);
        let before = client.get(&format!("/id{query}")).await.json();
        client.post(&format!("/logout{query}")).await.expect(200);
        assert_ne!(client.get(&format!("/id{query}")).await.json(), before);
        assert_eq!(
            client.get(&format!("/attrs{query}")).await.json(),
            json!({ "flash": "goodbye" })
        );
    }
}

#[tokio::test]
async fn ended_resolves_with_the_reason_and_keeps_nothing_alive() {
    let world = World::new().await;
    let parent = world.sessions.create().await.unwrap();
    let children = ["a", "b", "c"].map(|key| parent.child(key).unwrap());
    join_all(children.iter().map(Session::create)).await;
    children[2].set_idle_timeout(None).await.unwrap();

    let reasons =
        join_all(children.iter().chain([&parent]).map(async |one| one.ended().await.unwrap()));
    let (reasons, ()) = tokio::join!(reasons, async {
        children[0].invalidate().await.unwrap();
        world.pass(40 * MINUTE).await;
    });
    assert_eq!(
        reasons,
        [EndReason::Invalidated, EndReason::Idle, EndReason::ParentEnded, EndReason::Idle]
    );
}

#[tokio::test]
async fn events_come_once_in_order_with_the_last_attributes() {
    let world = World::new().await;
    let (mut events, mut second) = (world.sessions.events(), world.sessions.events());
    let child = world.browser().session().child("a").unwrap();
    child.insert("cart", [1, 2]).await.unwrap();
    child.renew().await.unwrap();
    child.invalidate().await.unwrap();
    child.invalidate().await.unwrap();
    world.pass(60 * MINUTE).await;

    assert_eq!(drain(&mut events), ["created", "created a", "renewed a", "invalidated a", "idle"]);
    let ended = std::iter::from_fn(|| second.try_recv()).nth(3).unwrap().unwrap();
    assert_eq!(json!(ended.entries().unwrap()), json!({ "cart": [1, 2] }));
}

#[tokio::test]
async fn a_slow_subscriber_blocks_nothing_and_is_told_what_it_missed() {
    let world = World::with(|builder| builder.event_buffer(8)).await;
    let mut events = world.sessions.events();
    for _ in 0..20 {
        world.sessions.create().await.unwrap();
    }
    assert_eq!(events.recv().await.unwrap().unwrap_err().count(), 12);
    assert_eq!(drain(&mut events).len(), 8);
}

#[tokio::test]
async fn shutdown_finishes_what_was_admitted_and_ends_sessions_in_memory() {
    let world = World::in_memory(|builder| builder).await;
    world.sessions.create().await.unwrap().child("asleep").unwrap().create().await.unwrap();
    world.pass(MINUTE).await;
    let session = world.sessions.create().await.unwrap();
    let mut events = world.sessions.events();
    let mut ended = Box::pin(session.ended());
    let mut admitted = Box::pin(session.update("n", |_| 7));
    let stalled = stall(&session).await;
    assert!((&mut ended).now_or_never().is_none() && (&mut admitted).now_or_never().is_none());

    let mut shutdown = Box::pin(world.sessions.shutdown());
    assert!((&mut shutdown).now_or_never().is_none());
    fails(session.insert("late", 1).await, ErrorKind::ShuttingDown);
    drop(stalled);
    shutdown.await.unwrap();
    world.sessions.shutdown().await.unwrap();

    assert_eq!((admitted.await.unwrap(), ended.await.unwrap()), (7, EndReason::Shutdown));
    let mut ends = drain(&mut events);
    ends.sort();
    assert_eq!(ends, ["shutdown", "shutdown", "shutdown asleep"]);
    assert!(events.recv().await.is_none() && world.sessions.events().recv().await.is_none());
    assert_eq!(world.sessions.stats().parents, 0);
}

#[tokio::test]
async fn shutdown_has_a_deadline() {
    let world = World::with(|builder| builder.shutdown_timeout(20 * MILLISECOND)).await;
    let _stalled = stall(&world.sessions.create().await.unwrap()).await;
    assert!(
        fails(world.sessions.shutdown().await, ErrorKind::ShuttingDown)
            .contains("shutdown_timeout")
    );
}

#[tokio::test]
async fn dropping_the_last_handle_shuts_down() {
    let world = World::in_memory(|builder| builder).await;
    let (session, mut events) = (world.sessions.create().await.unwrap(), world.sessions.events());
    drop(world);
    session.insert("n", 1).await.unwrap();
    drop(session);
    assert_eq!(events.recv().await.unwrap().unwrap().reason(), Some(EndReason::Shutdown));
    assert!(events.recv().await.is_none());
}
