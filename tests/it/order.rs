//! A parent's operations take effect one at a time, and a failed one changes nothing.

use actix_subsession::{Error, ErrorKind};
use futures_util::{StreamExt, future::join_all, stream};
use serde_json::json;

use crate::support::{World, fails};

#[tokio::test]
async fn two_hundred_parallel_increments_give_two_hundred() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.put("/attr/n?key=a", "0").await.expect(200);

    let answers = stream::iter(0..200).map(|_| client.post("/incr?key=a")).buffer_unordered(32);
    let mut counts: Vec<_> = answers.map(|answer| answer.json().as_u64().unwrap()).collect().await;
    counts.sort_unstable();
    assert!(counts.into_iter().eq(1..=200));
}

#[tokio::test]
async fn thirty_parallel_writes_to_thirty_children_are_all_kept() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post("/renew").await.expect(200);

    join_all((0..30).map(async |n| client.put(&format!("/attr/n?key={n}"), &n.to_string()).await))
        .await;
    for n in 0..30 {
        assert_eq!(client.get(&format!("/attrs?key={n}")).await.json(), json!({ "n": n }));
    }
}

#[tokio::test]
async fn a_slow_handler_blocks_no_other_request() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post("/incr").await.expect(200);

    let (slow, ()) = tokio::join!(client.post("/slow"), async {
        let _held = server.gate.arrival().await;
        assert_eq!(client.post("/incr").await.json(), 2);
    });
    assert_eq!(slow.json(), 3);
}

#[tokio::test]
async fn transactions_are_seen_whole_or_not_at_all() {
    let world = World::new().await;
    let session = world.sessions.create().await.unwrap();
    let transfer = async |_| {
        let moved = session.transact(|attributes| {
            let (from, to) =
                (attributes.get("from")?.unwrap_or(0), attributes.get("to")?.unwrap_or(0));
            attributes.insert("from", from - 1)?;
            attributes.insert("to", to + 1)
        });
        moved.await.unwrap();
        let entries = session.entries().await.unwrap();
        assert_eq!(entries.values().map(|n| n.as_i64().unwrap()).sum::<i64>(), 0);
    };
    join_all((0..50).map(transfer)).await;
    assert_eq!(session.get("to").await.unwrap(), Some(50));
}

#[tokio::test]
async fn a_panic_or_a_refusal_changes_nothing_and_fails_that_call_alone() {
    let world = World::with(|builder| builder.max_parent_bytes(1000)).await;
    let parent = world.sessions.create().await.unwrap();
    parent.insert("n", 1).await.unwrap();
    for session in [parent.clone(), parent.child("unborn").unwrap()] {
        let (panicked, aborted, refused, innocent) = tokio::join!(
            session.transact::<(), _>(|attributes| attributes
                .insert("n", 2)
                .map(|()| panic!("a bug"))),
            session.transact::<(), _>(|attributes| attributes
                .insert("n", 3)
                .and(Err(Error::aborted("no")))),
            session.transact(|attributes| {
                attributes.insert("n", "x".repeat(600))?;
                attributes.insert("m", "x".repeat(600))
            }),
            session.entries(),
        );
        fails(panicked, ErrorKind::Panicked);
        fails(aborted, ErrorKind::Aborted);
        fails(refused, ErrorKind::TooLarge);
        assert_eq!(json!(innocent.unwrap()), json!({ "n": 1 }));
    }
    assert!(parent.children().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_changed_type_fails_that_attribute_alone() {
    let world = World::new().await;
    let session = world.browser().session();
    session.insert("cart", "three apples").await.unwrap();

    let message = fails(session.get::<u32>("cart").await, ErrorKind::Value);
    assert!(message.contains("\"cart\"") && !message.contains("apples"), "{message}");
    fails(session.update("cart", |n: Option<u32>| n.unwrap_or(0)).await, ErrorKind::Value);
    fails(session.remove::<u32>("cart").await, ErrorKind::Value);
    assert_eq!(session.get::<String>("cart").await.unwrap().unwrap(), "three apples");
    session.insert("other", 1).await.unwrap();
    session.invalidate().await.unwrap();
}

#[tokio::test]
async fn values_and_names_come_back_exactly() {
    let world = World::with(|builder| builder.sleep_after(crate::support::SECOND)).await;
    let session = world.sessions.create().await.unwrap().child("é:1 _").unwrap();
    let value = (u128::MAX, i64::MIN, 0.1 + 0.2, "\0\"\\😀".to_owned(), None::<u8>);
    let names = ["", "a1:x", "\0\r\n", "ü"];
    for name in names {
        session.insert(name, &value).await.unwrap();
    }
    assert_eq!(world.pass(crate::support::MINUTE).await.actors, 0);
    for name in names {
        assert_eq!(session.get(name).await.unwrap(), Some(value.clone()));
    }
}
