//! Which session a call works on, and when one comes to exist.

use actix_subsession::{Birth, Error, ErrorKind, SessionId, test::Footprint};
use futures_util::future::join_all;
use serde_json::json;

use crate::support::{MILLISECOND, World, drain, fails};

#[tokio::test]
async fn a_key_picks_its_child_and_no_key_the_parent() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.put("/attr/cart?key=a", "1").await.expect(200);
    client.put("/attr/cart?key=b", "2").await.expect(200);
    client.put("/attr/theme", "3").await.expect(200);

    assert_eq!(client.get("/attrs?key=a").await.json(), json!({ "cart": 1 }));
    assert_eq!(client.get("/attrs?key=b").await.json(), json!({ "cart": 2 }));
    assert_eq!(client.get("/attrs").await.json(), json!({ "theme": 3 }));
    assert_eq!(server.client().get("/attrs?key=a").await.json(), json!({}));
    assert_eq!(client.cookies().len(), 1);
}

#[tokio::test]
async fn reading_creates_nothing() {
    let world = World::new().await;
    let (browser, mut events) = (world.browser(), world.sessions.events());
    for session in [browser.session(), browser.session().child("a").unwrap()] {
        assert_eq!(session.get::<u8>("n").await.unwrap(), None);
        assert!(!session.contains("n").await.unwrap());
        assert!(session.entries().await.unwrap().is_empty());
        assert!(session.info().await.unwrap().is_none());
        assert!(session.children().await.unwrap().is_empty());
        assert_eq!(session.remove::<u8>("n").await.unwrap(), None);
        assert!(!session.transact(|attributes| Ok(attributes.contains("n"))).await.unwrap());
        session.clear().await.unwrap();
        session.invalidate().await.unwrap();
        fails(session.ended().await, ErrorKind::NotFound);
    }
    assert_eq!(browser.token(), None);
    assert_eq!(world.pass(MILLISECOND).await.parents, Footprint::default().parents);
    assert!(drain(&mut events).is_empty());

    browser.session().create().await.unwrap();
    browser.session().child("a").unwrap().entries().await.unwrap();
    assert_eq!(drain(&mut events), ["created"]);
}

#[tokio::test]
async fn racing_first_writes_create_the_parent_and_the_child_once() {
    let world = World::new().await;
    let (browser, mut events) = (world.browser(), world.sessions.events());
    let child = || browser.session().child("a").unwrap();
    let increment = |session: actix_subsession::Session| {
        tokio::spawn(async move {
            session.update("n", |n: Option<u32>| n.unwrap_or(0) + 1).await.unwrap()
        })
    };
    join_all((0..20).map(|_| increment(child()))).await;
    assert_eq!(child().get("n").await.unwrap(), Some(20));

    let server = world.serve();
    let client = server
        .client()
        .with_header("Cookie", &format!("__Host-session={}", browser.token().unwrap()));
    join_all((0..20).map(|_| client.post("/incr?key=b"))).await;
    assert_eq!(client.get("/attrs?key=b").await.json(), json!({ "n": 20 }));
    assert_eq!(drain(&mut events), ["created", "created a", "created b"]);
}

#[tokio::test]
async fn a_child_is_born_with_a_copy_and_then_diverges() {
    let world = World::new().await;
    let parent = world.browser().session();
    let child = parent.child("a").unwrap();
    parent.insert("theme", "dark").await.unwrap();
    assert_eq!(child.get::<String>("theme").await.unwrap().unwrap(), "dark");
    assert!(child.info().await.unwrap().is_none());

    child.insert("cart", 1).await.unwrap();
    parent.insert("theme", "light").await.unwrap();
    assert_eq!(json!(child.entries().await.unwrap()), json!({ "cart": 1, "theme": "dark" }));
    assert_eq!(json!(parent.entries().await.unwrap()), json!({ "theme": "light" }));
}

#[tokio::test]
async fn a_flash_that_a_child_would_inherit_is_read_once() {
    let world = World::new().await;
    let parent = world.browser().session();
    parent.insert("flash", "saved").await.unwrap();
    let child = parent.child("a").unwrap();
    assert_eq!(child.remove::<String>("flash").await.unwrap().unwrap(), "saved");
    assert_eq!(child.remove::<String>("flash").await.unwrap(), None);
}

#[tokio::test]
async fn the_copy_can_be_turned_off_and_a_hook_adds_first_attributes() {
    let world = World::with(|builder| {
        builder.birth(Birth::Empty).on_birth(|key, attributes| match key {
            "closed" => Err(Error::aborted("this site is closed")),
            _ => attributes.insert("site", key),
        })
    })
    .await;
    let parent = world.browser().session();
    let child = parent.child("shop").unwrap();
    assert_eq!(json!(child.entries().await.unwrap()), json!({ "site": "shop" }));
    parent.insert("theme", "dark").await.unwrap();
    child.create().await.unwrap();
    assert_eq!(json!(child.entries().await.unwrap()), json!({ "site": "shop" }));

    fails(parent.child("closed").unwrap().create().await, ErrorKind::Aborted);
    assert_eq!(parent.children().await.unwrap().len(), 1);
}

#[tokio::test]
async fn ids_are_public_stable_and_never_used_again() {
    let world = World::new().await;
    let parent = world.browser().session();
    let child = parent.child("my_site").unwrap();
    let id = child.create().await.unwrap().id().clone();
    let text = id.to_string();
    let child_uuid: uuid::Uuid = text.strip_prefix("my_site_").unwrap().parse().unwrap();
    let parent_uuid: uuid::Uuid = id.parent().to_string().parse().unwrap();
    assert_ne!(child_uuid, parent_uuid);
    assert_eq!(text.parse::<SessionId>().unwrap(), id);
    fails("my_site_x".parse::<SessionId>(), ErrorKind::InvalidInput);

    child.renew().await.unwrap();
    let opened = world.sessions.open(&id).await.unwrap();
    assert_eq!(opened.info().await.unwrap().unwrap().id(), &id);

    child.invalidate().await.unwrap();
    assert_ne!(child.create().await.unwrap().id(), &id);
    fails(world.sessions.open(&id).await, ErrorKind::NotFound);
    let made_up = format!("other_{parent_uuid}").parse().unwrap();
    fails(world.sessions.open(&made_up).await, ErrorKind::NotFound);
}

#[tokio::test]
async fn a_fork_copies_once_and_never_overwrites() {
    let world = World::new().await;
    let original = world.browser().session().child("a").unwrap();
    original.insert("step", 1).await.unwrap();
    let fork = original.fork("b").await.unwrap();
    fork.update("step", |step: Option<u8>| step.unwrap() + 1).await.unwrap();

    fails(original.fork("b").await, ErrorKind::AlreadyExists);
    assert_eq!(original.get("step").await.unwrap(), Some(1));
    assert_eq!(fork.get("step").await.unwrap(), Some(2));
}

#[tokio::test]
async fn info_tells_the_client_and_whether_this_request_created_it() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client().with_header("User-Agent", "agent/1");
    client.post("/incr?key=a").await.expect(200);
    client.get("/keep?key=a").await.expect(200);
    let (session, _) = server.gate.arrival().await;

    let info = session.info().await.unwrap().unwrap();
    assert_eq!((info.key(), info.is_new(), info.user_agent()), (Some("a"), false, Some("agent/1")));
    assert_eq!(info.address(), Some([127, 0, 0, 1].into()));
    assert!(world.browser().session().child("b").unwrap().create().await.unwrap().is_new());
}

#[tokio::test]
async fn listing_pages_through_the_live_parents() {
    let world = World::new().await;
    let mut ids = Vec::new();
    for _ in 0..7 {
        ids.push(world.browser().session().create().await.unwrap().id().clone());
    }
    ids.sort();
    world.sessions.invalidate(&ids.remove(1)).await.unwrap();

    let first = world.sessions.list(None, 4).await.unwrap();
    let second = world.sessions.list(Some(first[3].id()), 4).await.unwrap();
    assert!(first.iter().chain(&second).map(|info| info.id()).eq(&ids));
}
