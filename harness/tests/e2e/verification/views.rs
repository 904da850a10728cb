//! A request's later reads are answered from a view. They must see all that the actor would show.

use std::{
    sync::mpsc,
    time::{Duration, SystemTime},
};

use actix_subsession::{
    ErrorKind, Session, Sessions,
    auth::{Auth, Principal},
    test::{self, Browser, Clock, Footprint},
};
use futures_util::FutureExt;
use harness::verification::{Anybody, Fault, Faults, Storage, TestServer, increment};

use super::{id_of, in_time};

const MINUTE: Duration = Duration::from_secs(60);

/// On a clock that stands still, so that no view ends by age.
async fn start(storage: &Storage) -> (Sessions, Clock) {
    let clock = Clock::new();
    (storage.builder().clock(clock.clone()).start().await.unwrap(), clock)
}

/// A request's handle on a child with `n` = 1 and a current view, and another's on the same child.
async fn two_handles(sessions: &Sessions) -> (Session, Session) {
    let request = Browser::new(sessions).session().child("shop").unwrap();
    increment(&request).await.unwrap();
    let other = sessions.open(&id_of(&request).await).await.unwrap();
    assert_eq!(n(&request).await, Ok(Some(1)));
    (request, other)
}

async fn n(session: &Session) -> Result<Option<u64>, ErrorKind> {
    session.get("n").await.map_err(|error| error.kind())
}

async fn last_access(session: &Session) -> SystemTime {
    session.passive().info().await.unwrap().unwrap().last_access()
}

on_stores!([memory, file, redis] later_reads_need_no_actor);
async fn later_reads_need_no_actor(storage: Storage) {
    let (sessions, _) = start(&storage).await;
    let auth = Auth::builder(&sessions).realm("all", Anybody).build().unwrap();
    let (browser, ann) = (Browser::new(&sessions), Principal::new("all", "ann"));
    let subject = browser.login_verified(&auth, None, ann.clone()).await.unwrap();
    increment(subject.session()).await.unwrap();

    // The actor runs on the supervisor's thread, and gets no turn while this closure does.
    let (release, released) = mpsc::channel::<()>();
    let (entered, has_entered) = mpsc::channel();
    let elsewhere = sessions.create().await.unwrap();
    let mut blocking = Box::pin(elsewhere.transact(move |_| {
        entered.send(()).unwrap();
        Ok(released.recv().is_ok())
    }));
    assert!((&mut blocking).now_or_never().is_none());
    has_entered.recv().unwrap();

    let session = browser.session();
    assert_eq!(n(&session).now_or_never(), Some(Ok(Some(1))));
    assert!(session.contains("n").now_or_never().unwrap().unwrap());
    assert_eq!(session.entries().now_or_never().unwrap().unwrap().len(), 1);
    assert_eq!(subject.principal().now_or_never().unwrap().unwrap(), Some(ann));
    drop(release);
    in_time(blocking).await.unwrap();
}

on_stores!([memory, file, redis] a_later_read_sees_each_write_and_end);
async fn a_later_read_sees_each_write_and_end(storage: Storage) {
    let (sessions, _) = start(&storage).await;
    let (request, other) = two_handles(&sessions).await;
    increment(&other).await.unwrap();
    assert_eq!(n(&request).await, Ok(Some(2)));
    other.insert("flash", 7).await.unwrap();
    assert_eq!(request.remove("flash").await.unwrap(), Some(7));

    assert_eq!(n(&request).await, Ok(Some(2)));
    other.invalidate().await.unwrap();
    increment(&other.child("shop").unwrap()).await.unwrap();
    assert_eq!(n(&request.child("shop").unwrap()).await, Ok(Some(1)));
    assert_eq!(n(&request).await, Err(ErrorKind::Ended), "the view is of a later child");

    let (request, _) = two_handles(&sessions).await;
    sessions.shutdown().await.unwrap();
    assert_eq!(n(&request).await, Err(ErrorKind::ShuttingDown));
}

on_stores!([memory, file, redis] a_later_read_sees_a_renewal_and_a_logout);
async fn a_later_read_sees_a_renewal_and_a_logout(storage: Storage) {
    let (sessions, _) = start(&storage).await;
    let server = TestServer::start(&sessions);
    let browser = server.client();
    browser.post("/incr").await.expect(200);

    let ((has_read, read), (renewed, was_renewed)) =
        (tokio::sync::oneshot::channel(), tokio::sync::oneshot::channel());
    let old = browser.with_copied_cookies();
    let slow = server.request(&old, None, async |session, _| {
        has_read.send(n(&session).await).unwrap();
        was_renewed.await.unwrap();
        n(&session).await
    });
    let renew = async {
        assert_eq!(read.await.unwrap(), Ok(Some(1)));
        server.request(&browser, None, async |session, _| session.renew().await).await.unwrap();
        renewed.send(()).unwrap();
    };
    assert_eq!(tokio::join!(slow, renew).0, Err(ErrorKind::Renewed));

    let auth = Auth::builder(&sessions).realm("all", Anybody).build().unwrap();
    let ann = Principal::new("all", "ann");
    let subject = Browser::new(&sessions).login_verified(&auth, None, ann).await.unwrap();
    let other = sessions.open(&id_of(subject.session()).await).await.unwrap();
    assert!(subject.is_authenticated().await.unwrap());
    auth.subject(other).logout().await.unwrap();
    assert!(!subject.is_authenticated().await.unwrap());
}

on_stores!([memory, file, redis] later_reads_reset_the_idle_timeout_and_see_it_pass);
async fn later_reads_reset_the_idle_timeout_and_see_it_pass(storage: Storage) {
    let (sessions, clock) = start(&storage).await;
    let (request, other) = two_handles(&sessions).await;
    clock.advance(Duration::from_millis(1));
    assert_eq!(n(&request.passive()).await, Ok(Some(1)));
    assert!(last_access(&other).await < clock.now());
    assert_eq!(n(&request).await, Ok(Some(1)));
    assert_eq!(last_access(&other).await, clock.now(), "a passive call's view served a use");

    clock.advance(15 * MINUTE);
    assert_eq!(n(&request).await, Err(ErrorKind::Ended));
    clock.advance(60 * MINUTE);
    assert_eq!(test::settle(&sessions).await.unwrap(), Footprint::default());
}

on_stores!([file, redis] a_read_waits_for_a_commit_that_is_under_way);
async fn a_read_waits_for_a_commit_that_is_under_way(storage: Storage) {
    let faults = Faults::default();
    let sessions = storage.builder_with(&faults).clock(Clock::new()).start().await.unwrap();
    let (request, other) = two_handles(&sessions).await;
    faults.set(&id_of(&other).await, Fault::Stall);
    let mut write = Box::pin(increment(&other));
    assert!((&mut write).now_or_never().is_none());
    faults.struck().await;
    let mut read = Box::pin(n(&request));
    assert!((&mut read).now_or_never().is_none());
    faults.lift();
    assert_eq!(in_time(read).await, Ok(Some(2)));
}

#[tokio::test]
async fn a_request_reads_its_own_write_that_is_not_answered_yet() {
    let (sessions, _) = start(&Storage::Memory).await;
    let (request, _) = two_handles(&sessions).await;
    for expected in 2..200 {
        let (_, read) = futures_util::future::join(increment(&request), n(&request)).await;
        assert_eq!(read, Ok(Some(expected)));
    }
}

#[tokio::test]
async fn a_loop_of_reads_lets_other_tasks_run() {
    let (sessions, _) = start(&Storage::Memory).await;
    let (request, other) = two_handles(&sessions).await;
    tokio::spawn(async move { increment(&other).await });
    for _ in 0..1_000_000 {
        if n(&request).await == Ok(Some(2)) {
            return;
        }
    }
    panic!("the write never ran");
}

#[tokio::test]
async fn a_request_that_only_reads_asks_a_shared_store_once() {
    let (storage, faults) = (Storage::named("redis").await, Faults::default());
    let sessions = storage.builder_with(&faults).clock(Clock::new()).start().await.unwrap();
    let server = TestServer::start(&sessions);
    let browser = server.client();
    browser.post("/incr").await.expect(200);
    let page = server.request(&browser, None, async move |session, _| {
        faults.set(&id_of(&session).await, Fault::PanicInLoad);
        assert_eq!(n(&session).await, Ok(Some(1)));
        assert_eq!(session.remove::<u64>("flash").await.unwrap(), None);
        assert_eq!(session.transact(|it| it.get("n")).await.unwrap(), Some(1));
        // It changes nothing in the cache, but might in the store.
        session.transact(|it| it.insert("n", 1)).await.unwrap_err().kind()
    });
    assert_eq!(page.await, ErrorKind::Unavailable);
}
