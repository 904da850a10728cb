//! Flash messages.

use actix_subsession::{ErrorKind, Flash, FlashLevel, Session};
use futures_util::future::join_all;

use crate::support::{MINUTE, World, fails};

async fn texts(session: &Session) -> Vec<String> {
    session.take_flashes().await.unwrap().iter().map(|flash| flash.text().into()).collect()
}

#[tokio::test]
async fn a_flash_is_shown_once_and_only_in_its_own_session() {
    let world = World::new().await;
    let parent = world.browser().session();
    let shop = parent.child("shop").unwrap();
    assert!(texts(&shop).await.is_empty());
    assert_eq!(world.sessions.stats().parents, 0);
    parent.flash(FlashLevel::Info, "for the parent").await.unwrap();
    shop.flash(FlashLevel::Success, "saved").await.unwrap();
    shop.flash(FlashLevel::Error, "<b>").await.unwrap();
    world.pass(2 * MINUTE).await;

    assert!(texts(&shop.fork("copy").await.unwrap()).await.is_empty());
    assert!(shop.entries().await.unwrap().is_empty());
    let flashes = shop.take_flashes().await.unwrap();
    let shown: Vec<_> = flashes.iter().map(|it| format!("{} {}", it.level(), it.text())).collect();
    assert_eq!(shown, ["success saved", "error <b>"]);
    assert_eq!((texts(&shop).await.len(), texts(&parent).await.len()), (0, 1));
}

#[tokio::test]
async fn parallel_calls_lose_none_and_show_none_twice() {
    let world = World::new().await;
    let session = world.sessions.create().await.unwrap();
    let calls = (0..100).map(|number| {
        let session = session.clone();
        tokio::spawn(async move {
            session.flash(FlashLevel::Info, number.to_string()).await.unwrap();
            session.take_flashes().await.unwrap()
        })
    });
    let taken: Vec<Flash> = join_all(calls).await.into_iter().flat_map(Result::unwrap).collect();
    let mut numbers: Vec<u32> = taken.iter().map(|flash| flash.text().parse().unwrap()).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..100));
}

#[tokio::test]
async fn only_the_request_that_logs_out_may_leave_one_and_their_size_is_bounded() {
    let world = World::with(|builder| builder.max_parent_bytes(1000)).await;
    let session = world.browser().session();
    let by_id = world.sessions.open(session.create().await.unwrap().id()).await.unwrap();
    session.invalidate().await.unwrap();
    session.flash(FlashLevel::Info, "logged out").await.unwrap();
    fails(by_id.flash(FlashLevel::Info, "late").await, ErrorKind::Ended);
    fails(session.flash(FlashLevel::Info, "x".repeat(1000)).await, ErrorKind::TooLarge);
    assert_eq!((texts(&session).await, texts(&by_id).await), (vec!["logged out".into()], vec![]));
}
