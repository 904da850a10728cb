//! Where actors run: they start on the worker that creates them, and follow their callers.

use std::{
    thread::{self, ThreadId},
    time::Duration,
};

use actix_subsession::{ErrorKind, Session, test};
use actix_web::HttpRequest;
use futures_util::future::join_all;
use harness::{
    http::Client,
    verification::{Faults, Storage, TestServer, increment},
};

use super::id_of;

async fn actor_thread(session: &Session) -> ThreadId {
    session.transact(|_| Ok(thread::current().id())).await.unwrap()
}

/// Gives the worker a turn to cache the route that its first call to a parent has brought.
///
/// The call alone may not: its answer can be there before the handler waits for it. A yield is not
/// enough either, but a timer fires only after the thread has run its other tasks.
async fn learn_route() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// Whether the actor runs on a request's own thread after a few of its calls.
async fn follows(server: &TestServer, browser: &Client) -> bool {
    let request = server.request(browser, None, async |session, _| {
        for _ in 0..3 {
            increment(&session).await.unwrap();
            learn_route().await;
        }
        actor_thread(&session).await == thread::current().id()
    });
    request.await
}

on_stores!([memory, file, redis] an_actor_moves_to_the_worker_that_keeps_calling_it);
async fn an_actor_moves_to_the_worker_that_keeps_calling_it(storage: Storage) {
    let sessions = storage.builder().start().await.unwrap();
    let servers = [TestServer::start(&sessions), TestServer::start(&sessions)];
    let browser = servers[0].client();
    for round in 0..8 {
        assert!(follows(&servers[round % 2], &browser).await, "round {round}");
    }
    // The actor is dropped with the worker that it has moved to.
    servers[1].stop().await;
    assert_eq!(browser.get("/n").await.json(), 24);
}

#[tokio::test]
async fn an_actor_on_a_dedicated_thread_stays_there() {
    let sessions = Storage::Memory.builder().dedicated_threads(1).start().await.unwrap();
    let server = TestServer::start(&sessions);
    let browser = server.client();
    for _ in 0..4 {
        assert!(!follows(&server, &browser).await);
    }
}

on_stores!([file, redis] writes_that_a_request_makes_together_share_a_commit);
async fn writes_that_a_request_makes_together_share_a_commit(storage: Storage) {
    let faults = Faults::default();
    let sessions = storage.builder_with(&faults).start().await.unwrap();
    let server = TestServer::start(&sessions);
    let browser = server.client();
    // Large enough for its writes to be patches.
    let create =
        async |session: Session, _: HttpRequest| session.insert("large", "x".repeat(5000)).await;
    server.request(&browser, None, create).await.unwrap();
    for round in 0..6 {
        let faults = faults.clone();
        let commits = server.request(&browser, None, async move |session, _| {
            assert!(session.get::<String>("large").await.unwrap().is_some());
            learn_route().await;
            let before = faults.commits();
            let [a, b, c] = ["a", "b", "c"].map(|name| session.insert(name, round));
            tokio::try_join!(a, b, c).unwrap();
            faults.commits() - before
        });
        assert_eq!(commits.await, 1, "round {round}");
    }
    let id = server.request(&browser, None, async |session, _| id_of(&session).await).await;
    sessions.shutdown().await.unwrap();

    let sessions = storage.builder().start().await.unwrap();
    let stored = sessions.open(&id).await.unwrap().entries().await.unwrap();
    assert_eq!((stored.len(), &stored["a"], &stored["c"]), (4, &5.into(), &5.into()));
}

#[tokio::test]
async fn parents_that_workers_create_are_listed_at_once_and_keep_to_the_limit() {
    let sessions = Storage::Memory.builder().max_parents(20).start().await.unwrap();
    let server = TestServer::start(&sessions);
    let create = async || {
        let listed = sessions.clone();
        let handler = async move |session: Session, _: HttpRequest| {
            let id = session.create().await.map_err(|error| error.kind())?.id().clone();
            Ok::<_, ErrorKind>(listed.open(&id).await.is_ok())
        };
        server.request(&server.client(), None, handler).await
    };
    let created = join_all((0..40).map(|_| create())).await;
    assert_eq!(created.iter().filter(|one| **one == Ok(true)).count(), 20);
    assert_eq!(created.iter().filter(|one| **one == Err(ErrorKind::Overloaded)).count(), 20);
    assert_eq!(test::settle(&sessions).await.unwrap().parents, 20);
    sessions.shutdown().await.unwrap();
    assert_eq!(sessions.stats().ended, 20);
}
