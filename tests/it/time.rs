//! Timeouts, timers and sleep, on the virtual clock.

use std::time::Duration;

use actix_subsession::{ErrorKind, Session, test::Footprint};
use futures_util::future::join_all;

use crate::support::{MILLISECOND, MINUTE, SECOND, World, drain, fails};

async fn is_alive(session: &Session) -> bool {
    session.passive().info().await.is_ok_and(|info| info.is_some())
}

async fn child_of(parent: &Session, key: &str) -> Session {
    let child = parent.child(key).unwrap();
    child.create().await.unwrap();
    child
}

#[tokio::test]
async fn by_default_a_child_idles_out_at_15_minutes_and_a_parent_at_40() {
    let world = World::new().await;
    let parent = world.sessions.create().await.unwrap();
    let child = child_of(&parent, "a").await;
    let mut events = world.sessions.events();

    world.pass(15 * MINUTE - MILLISECOND).await;
    assert!(drain(&mut events).is_empty() && is_alive(&child).await);
    world.pass(MILLISECOND).await;
    assert_eq!(drain(&mut events), ["idle a"]);
    world.pass(25 * MINUTE - MILLISECOND).await;
    assert!(is_alive(&parent).await);
    world.pass(MILLISECOND).await;
    assert_eq!(drain(&mut events), ["idle"]);
}

#[tokio::test]
async fn neither_use_nor_renewal_extends_the_lifetime_of_24_hours() {
    let world = World::with(|builder| builder.child_idle(None)).await;
    let child = child_of(&world.browser().session(), "a").await;
    for _ in 0..47 {
        world.clock.advance(30 * MINUTE);
        child.renew().await.unwrap();
    }
    let mut events = world.sessions.events();
    world.pass(30 * MINUTE - MILLISECOND).await;
    child.insert("n", 1).await.unwrap();
    world.pass(MILLISECOND).await;
    assert_eq!(drain(&mut events), ["parent_ended a", "lifetime"]);
}

#[tokio::test]
async fn each_timeout_can_be_switched_off() {
    let world =
        World::with(|builder| builder.child_idle(None).parent_idle(None).lifetime(None)).await;
    let child = child_of(&world.browser().session(), "a").await;
    assert_eq!(world.pass(10_000_000 * MINUTE).await.timers, 0);
    assert_eq!(child.info().await.unwrap().unwrap().expires(), None);
}

#[tokio::test]
async fn an_idle_timeout_set_on_one_session_affects_it_alone() {
    let world = World::new().await;
    let parent = world.sessions.create().await.unwrap();
    let (short, usual, endless) = (
        child_of(&parent, "short").await,
        child_of(&parent, "usual").await,
        child_of(&parent, "endless").await,
    );
    short.set_idle_timeout(SECOND).await.unwrap();
    endless.set_idle_timeout(None).await.unwrap();
    parent.set_idle_timeout(30 * MINUTE).await.unwrap();
    fails(usual.set_idle_timeout(Duration::ZERO).await, ErrorKind::InvalidInput);
    let mut events = world.sessions.events();

    world.pass(SECOND).await;
    assert_eq!(drain(&mut events), ["idle short"]);
    world.pass(15 * MINUTE).await;
    assert_eq!(drain(&mut events), ["idle usual"]);
    world.pass(15 * MINUTE).await;
    assert_eq!(drain(&mut events), ["parent_ended endless", "idle"]);
}

#[tokio::test]
async fn using_a_child_keeps_its_parent_alive_and_not_its_siblings() {
    let world = World::new().await;
    let parent = world.sessions.create().await.unwrap();
    let (used, sibling) = (child_of(&parent, "used").await, child_of(&parent, "sibling").await);
    for _ in 0..6 {
        world.pass(10 * MINUTE).await;
        used.contains("n").await.unwrap();
    }
    assert!(is_alive(&parent).await && !is_alive(&sibling).await);
}

#[tokio::test]
async fn a_passive_handle_moves_no_clock() {
    let world = World::new().await;
    let child = child_of(&world.sessions.create().await.unwrap(), "a").await;
    let expires = child.info().await.unwrap().unwrap().expires();
    world.pass(10 * MINUTE).await;
    child.passive().insert("n", 1).await.unwrap();
    child.passive().children().await.unwrap();
    world.sessions.list(None, 10).await.unwrap();

    let parent = child.passive().parent().info().await.unwrap().unwrap();
    assert_eq!(parent.last_access(), parent.created());
    assert_eq!(child.passive().info().await.unwrap().unwrap().expires(), expires);
    world.pass(5 * MINUTE).await;
    assert!(!is_alive(&child).await);
}

#[tokio::test]
async fn a_slow_request_does_not_wind_the_idle_clock_back() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post("/incr?key=a").await.expect(200);
    let (_, session) = tokio::join!(client.post("/slow?key=a"), async {
        let (session, _held) = server.gate.arrival().await;
        world.pass(10 * MINUTE).await;
        client.post("/incr?key=a").await.expect(200);
        session
    });
    assert_eq!(session.passive().info().await.unwrap().unwrap().last_access(), world.clock.now());
}

#[tokio::test]
async fn expiry_is_checked_on_access_without_waiting_for_a_timer() {
    let world = World::new().await;
    let child = child_of(&world.sessions.create().await.unwrap(), "a").await;
    world.clock.advance(15 * MINUTE);
    assert!(fails(child.contains("n").await, ErrorKind::Ended).contains("idle"));
}

#[tokio::test]
async fn timers_end_sessions_that_nobody_asks_for_and_leave_nothing() {
    let world = World::new().await;
    join_all((0..600).map(async |_| child_of(&world.sessions.create().await.unwrap(), "a").await))
        .await;
    let mut events = world.sessions.events();
    world.clock.advance(40 * MINUTE);
    for _ in 0..1200 {
        assert!(events.recv().await.unwrap().unwrap().reason().is_some());
    }
    assert_eq!(world.pass(SECOND).await, Footprint::default());
    let stats = world.sessions.stats();
    assert_eq!((stats.parents, stats.children, stats.bytes, stats.ended), (0, 0, 0, 1200));
}

#[tokio::test]
async fn an_idle_parent_sleeps_and_the_next_call_wakes_it() {
    let world = World::new().await;
    let child = child_of(&world.sessions.create().await.unwrap(), "a").await;
    child.insert("n", 1).await.unwrap();
    assert_eq!(world.pass(MINUTE - MILLISECOND).await.actors, 1);
    assert_eq!(world.pass(MILLISECOND).await.actors, 0);
    assert_eq!((world.sessions.stats().parents, world.sessions.stats().children), (1, 1));

    assert_eq!(child.get("n").await.unwrap(), Some(1));
    assert_eq!(world.sessions.stats().awake, 1);
}

#[tokio::test]
async fn no_call_is_lost_or_run_twice_while_a_parent_sleeps_and_wakes() {
    let world = World::with(|builder| builder.sleep_after(Duration::ZERO)).await;
    let server = world.serve();
    let client = server.client();
    client.post("/incr").await.expect(200);
    let lane = async |_| {
        for _ in 0..60 {
            client.post("/incr").await.expect(200);
        }
    };
    join_all((0..5).map(lane)).await;
    assert_eq!(client.post("/incr").await.json(), 302);
}
