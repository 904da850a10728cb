//! Orders of calls that are too rare for the random checks to meet on each run.

use std::time::Duration;

use actix_subsession::{
    EndReason, ErrorKind,
    test::{self, Browser, Clock},
};
use futures_util::FutureExt;
use harness::verification::{Fault, Faults, Storage, TestServer, increment};
use serde_json::Value;

use super::{id_of, in_time};

on_stores!([file, redis] every_wait_ends_when_it_shares_a_commit_with_the_end);
async fn every_wait_ends_when_it_shares_a_commit_with_the_end(storage: Storage) {
    let faults = Faults::default();
    let sessions = storage.builder_with(&faults).start().await.unwrap();
    let parent = sessions.create().await.unwrap();
    let (stays, goes) = (parent.fork("stays").await.unwrap(), parent.fork("goes").await.unwrap());

    faults.set(&id_of(&parent).await, Fault::Stall);
    let mut ahead = Box::pin(increment(&parent));
    assert!((&mut ahead).now_or_never().is_none());
    faults.struck().await;
    let (mut first, mut second) = (Box::pin(stays.ended()), Box::pin(goes.ended()));
    let mut end = Box::pin(goes.invalidate());
    assert!((&mut first).now_or_never().is_none() && (&mut second).now_or_never().is_none());
    assert!((&mut end).now_or_never().is_none());
    test::settle(&sessions).await.unwrap();
    faults.lift();

    end.await.unwrap();
    assert_eq!(in_time(second).await.unwrap(), EndReason::Invalidated);
}

/// A request has checked its node's cache, and another node then changes the session.
#[tokio::test]
async fn a_write_that_changes_nothing_in_a_stale_cache_still_reaches_the_store() {
    let storage = Storage::named("redis").await;
    let here = storage.builder().start().await.unwrap();
    let there = storage.builder().start().await.unwrap();
    let request = Browser::new(&here).session();
    request.insert("state", "open").await.unwrap();
    let other = there.open(&id_of(&request).await).await.unwrap();

    other.insert("state", "closed").await.unwrap();
    request.insert("state", "open").await.unwrap();
    assert_eq!(other.get::<String>("state").await.unwrap().unwrap(), "open");

    other.insert("flash", 1).await.unwrap();
    assert_eq!(request.remove::<Value>("flash").await.unwrap(), Some(1.into()));

    other.child("shop").unwrap().create().await.unwrap();
    request.child("shop").unwrap().invalidate().await.unwrap();
    assert!(other.children().await.unwrap().is_empty());

    other.invalidate().await.unwrap();
    assert_eq!(request.insert("state", "open").await.unwrap_err().kind(), ErrorKind::Ended);
}

on_stores!([file, redis] the_last_access_survives_a_server_that_stops_before_the_shutdown);
async fn the_last_access_survives_a_server_that_stops_before_the_shutdown(storage: Storage) {
    let clock = Clock::new();
    let sessions = storage.builder().clock(clock.clone()).start().await.unwrap();
    let server = TestServer::start(&sessions);
    let browser = server.client();
    let id = server.request(&browser, None, async |it, _| it.create().await).await.unwrap();
    clock.advance(Duration::from_secs(1));
    browser.get("/n").await.expect(200);
    server.stop().await;
    sessions.shutdown().await.unwrap();

    let sessions = storage.builder().clock(clock.clone()).start().await.unwrap();
    let reopened = sessions.open(id.id()).await.unwrap().passive();
    assert_eq!(reopened.info().await.unwrap().unwrap().last_access(), clock.now());
}
