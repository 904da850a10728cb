//! A fault harms only its own call, and no acknowledged write is lost.

use std::{
    cell::Cell,
    pin::pin,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use actix_subsession::{
    EndReason, Error, ErrorKind, Session, Sessions,
    auth::{Auth, Credentials, Grants, Realm, RealmError, Remember},
    test::{self, Clock, Footprint},
};
use fastrand::Rng;
use futures_util::{FutureExt, future::join_all};
use harness::{
    http::Client,
    process::wait_for,
    verification::{Fault, Faults, Storage, TestServer, increment, seeds},
};
use tokio::{join, task::yield_now};

use super::{id_of, in_time};

const DAY: Duration = Duration::from_secs(24 * 3600);

async fn count(session: &Session) -> u64 {
    session.get("n").await.unwrap().unwrap_or(0)
}

/// A browser and a handle on its parent, whose actor runs on a worker of `server`.
async fn hosted(server: &TestServer) -> (Client, Session) {
    let browser = server.client();
    let create = async |session: Session, _| session.create().await.map(|_| session);
    let session = server.request(&browser, None, create).await.unwrap();
    (browser, session)
}

async fn assert_nothing_is_left(sessions: &Sessions, clock: &Clock, storage: &Storage) {
    let is_clean = async || {
        clock.advance(DAY);
        let footprint = test::settle(sessions).await.unwrap();
        (footprint == Footprint::default() && storage.keys_on_server().is_empty()).then_some(())
    };
    wait_for("every trace of the sessions to go", is_clean).await;
    assert_eq!((sessions.stats().parents, sessions.stats().bytes), (0, 0));
}

/// Panics when it is written, and when it is read.
struct Bomb;

impl serde::Serialize for Bomb {
    fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
        panic!("planted")
    }
}

impl<'de> serde::Deserialize<'de> for Bomb {
    fn deserialize<D: serde::Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
        panic!("planted")
    }
}

struct PanicsWhenDropped;

impl Drop for PanicsWhenDropped {
    fn drop(&mut self) {
        panic!("planted");
    }
}

async fn panic_in(way: usize, session: &Session) -> Result<(), Error> {
    match way % 5 {
        0 => session.update("n", |_: Option<u64>| panic!("planted")).await.map(drop),
        1 => {
            let half_done = session.transact(|attributes| {
                attributes.insert("n", 0)?;
                panic!("planted")
            });
            half_done.await
        }
        2 => session.update("other", |_| Bomb).await.map(drop),
        3 => session.remove::<Bomb>("n").await.map(drop),
        _ => session.child("cursed")?.insert("n", 1).await,
    }
}

on_stores!([memory, file, redis] a_panic_in_a_closure_or_hook_fails_that_call_alone);
async fn a_panic_in_a_closure_or_hook_fails_that_call_alone(storage: Storage) {
    let clock = Clock::new();
    let builder = storage.builder().clock(clock.clone());
    let sessions = builder.on_birth(|key, _| panic!("planted for {key}")).start().await.unwrap();
    let server = TestServer::start(&sessions);
    for session in [hosted(&server).await.1, sessions.create().await.unwrap()] {
        increment(&session).await.unwrap();
        // At once, so that with a store good and bad calls share commits.
        let pairs = (0..50).map(async |way| join!(panic_in(way, &session), increment(&session)));
        for (bad, good) in in_time(join_all(pairs)).await {
            assert_eq!(bad.unwrap_err().kind(), ErrorKind::Panicked);
            good.unwrap();
        }
        assert_eq!(session.entries().await.unwrap(), [("n".into(), 51.into())].into());
        assert!(session.children().await.unwrap().is_empty());
    }
    assert_nothing_is_left(&sessions, &clock, &storage).await;
}

on_stores!([memory, file] a_closure_that_panics_when_dropped_is_not_reported_as_unapplied);
async fn a_closure_that_panics_when_dropped_is_not_reported_as_unapplied(storage: Storage) {
    let sessions = storage.builder().start().await.unwrap();
    let session = sessions.create().await.unwrap();
    let captured = PanicsWhenDropped;
    let update = session.update("n", move |_| {
        let _ = &captured;
        1
    });
    assert_eq!(in_time(update).await.unwrap(), 1);
    assert_eq!(increment(&session).await.unwrap(), 2);
}

/// Panics for the account `cursed`, and accepts any other.
struct Fragile;

impl Realm for Fragile {
    async fn authenticate(&self, given: &Credentials) -> Result<Option<String>, RealmError> {
        assert_ne!(given.account(), "cursed", "planted");
        Ok(Some(given.account().into()))
    }

    async fn grants(&self, _: &str) -> Result<Grants, RealmError> {
        panic!("planted")
    }
}

#[tokio::test]
async fn a_panic_in_a_realm_fails_that_call_alone() {
    let sessions = Sessions::builder().start().await.unwrap();
    let auth = Auth::builder(&sessions).realm("realm", Fragile).build().unwrap();
    let server = TestServer::start(&sessions);
    let browser = server.client();
    let handler = async move |session, _| {
        let subject = auth.subject(session);
        let log_in = |account| subject.login(Credentials::new(account, "secret"), Remember::No);
        log_in("customer").await.unwrap();
        increment(subject.session()).await.unwrap();
        let failures = [log_in("cursed").await.err(), subject.has_role("any").await.err()];
        (failures.map(|error| error.unwrap().kind()), subject.principal().await.unwrap())
    };
    let (failures, principal) = server.request(&browser, None, handler).await;
    assert_eq!(failures, [ErrorKind::Panicked; 2]);
    assert_eq!(principal.unwrap().name(), "customer");
    assert_eq!(browser.post("/incr").await.json(), 2);
}

on_stores!([file, redis] a_panic_in_the_store_fails_that_call_alone);
async fn a_panic_in_the_store_fails_that_call_alone(storage: Storage) {
    let (faults, clock) = (Faults::default(), Clock::new());
    let sessions = storage.builder_with(&faults).clock(clock.clone()).start().await.unwrap();
    let server = TestServer::start(&sessions);
    let ((_, victim), (_, bystander)) = (hosted(&server).await, hosted(&server).await);
    let id = id_of(&victim).await;
    let cases = [
        (Fault::PanicBeforeCommit, ErrorKind::OutcomeUnknown),
        (Fault::PanicInLoad, ErrorKind::Unavailable),
        (Fault::PanicAfterCommit, ErrorKind::OutcomeUnknown),
    ];
    increment(&victim).await.unwrap();
    for (fault, kind) in cases {
        faults.set(&id, fault);
        assert_eq!(in_time(increment(&victim)).await.unwrap_err().kind(), kind, "{fault:?}");
        increment(&bystander).await.unwrap();
    }
    faults.set(&id, Fault::PanicInSweep);
    faults.struck().await;
    assert_eq!((count(&victim).await, count(&bystander).await), (2, 3));
    faults.lift();
    assert_nothing_is_left(&sessions, &clock, &storage).await;
}

on_stores!([memory, file, redis] workers_that_stop_under_load_lose_no_write_and_repeat_none);
async fn workers_that_stop_under_load_lose_no_write_and_repeat_none(storage: Storage) {
    let clock = Clock::new();
    let sessions = storage.builder().clock(clock.clone()).start().await.unwrap();
    for seed in seeds(6) {
        let server = TestServer::start(&sessions);
        let parents = join_all((0..4).map(async |_| hosted(&server).await.1)).await;
        let (waiting, calls, has_stopped) = (Cell::new(0), Cell::new(0), Cell::new(false));
        let writer = async |session: &Session| {
            let (mut sure, mut unsure, mut afterwards) = (0, 0, 0);
            while afterwards < 3 {
                match increment(session).await {
                    Ok(_) => sure += 1,
                    // Its commit was on the way, on the worker's own connection.
                    Err(error) if storage.is_durable() => {
                        assert!(error.is_retryable() || error.kind() == ErrorKind::OutcomeUnknown);
                        unsure += u64::from(!error.is_retryable());
                    }
                    Err(error) => panic!("seed {seed}: {error:?}"),
                }
                calls.set(calls.get() + 1);
                afterwards += u32::from(has_stopped.get());
            }
            (sure, unsure)
        };
        let load = parents.iter().map(async |session| {
            let mut watch = pin!(session.ended());
            assert!((&mut watch).now_or_never().is_none());
            // Behind the wait in the parent's queue, so the wait is in place before any stop.
            count(session).await;
            waiting.set(waiting.get() + 1);
            let tallies = join_all((0..4).map(|_| writer(session))).await;
            let (sure, unsure) = tallies.iter().fold((0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
            let stored = count(session).await;
            assert!((sure..=sure + unsure).contains(&stored), "seed {seed}: {stored}, {tallies:?}");
            session.invalidate().await.unwrap();
            let reason = watch.await;
            assert!(matches!(reason, Ok(EndReason::Invalidated)), "seed {seed}: {reason:?}");
        });
        let stop = async {
            let wanted = Rng::with_seed(seed).u32(..100);
            let is_loaded = || waiting.get() == parents.len() && calls.get() >= wanted;
            wait_for("some load", async || is_loaded().then_some(())).await;
            server.stop().await;
            has_stopped.set(true);
        };
        in_time(async { join!(join_all(load), stop) }).await;
    }
    assert_nothing_is_left(&sessions, &clock, &storage).await;
}

on_stores!([memory, file, redis] a_cancelled_call_happens_whole_or_not_at_all);
async fn a_cancelled_call_happens_whole_or_not_at_all(storage: Storage) {
    let clock = Clock::new();
    let builder = storage.builder().clock(clock.clone());
    // The parent falls asleep between calls, so that they are also cancelled while it wakes.
    let sessions = builder.sleep_after(Duration::ZERO).start().await.unwrap();
    for seed in seeds(2) {
        let (mut rng, session) = (Rng::with_seed(seed), sessions.create().await.unwrap());
        let (mut finished, started) = (0, 150);
        for _ in 0..started {
            let mut call = pin!(session.transact(|attributes| {
                let n = attributes.get::<u64>("n")?.unwrap_or(0);
                assert_eq!(attributes.get::<u64>("twin")?.unwrap_or(0), n);
                attributes.insert("n", n + 1)?;
                attributes.insert("twin", n + 1)
            }));
            assert!(session.ended().now_or_never().is_none());
            for _ in 0..rng.u32(..4).pow(4) {
                if let Some(outcome) = (&mut call).now_or_never() {
                    outcome.unwrap();
                    finished += 1;
                    break;
                }
                yield_now().await;
            }
        }
        let entries = in_time(session.entries()).await.unwrap();
        assert_eq!(entries["n"], entries["twin"], "seed {seed}");
        assert!((finished..=started).contains(&entries["n"].as_u64().unwrap()), "seed {seed}");
    }
    assert_nothing_is_left(&sessions, &clock, &storage).await;
}

on_stores!([memory, redis] a_stalled_subscriber_holds_up_nobody_and_learns_what_it_missed);
async fn a_stalled_subscriber_holds_up_nobody_and_learns_what_it_missed(storage: Storage) {
    let sessions = storage.builder().event_buffer(16).start().await.unwrap();
    let (mut stalled, mut attentive) = (sessions.events(), sessions.events());
    for _ in 0..80 {
        in_time(sessions.create()).await.unwrap().invalidate().await.unwrap();
        for reason in [None, Some(EndReason::Invalidated)] {
            assert_eq!(attentive.try_recv().unwrap().unwrap().reason(), reason);
        }
    }
    assert_eq!(stalled.try_recv().unwrap().unwrap_err().count(), 160 - 16);
    in_time(sessions.shutdown()).await.unwrap();
}

on_stores!([memory, file, redis] a_shutdown_under_load_keeps_exactly_the_acknowledged_writes);
async fn a_shutdown_under_load_keeps_exactly_the_acknowledged_writes(storage: Storage) {
    for seed in seeds(6) {
        let mut rng = Rng::with_seed(seed);
        let builder = storage.builder().dedicated_threads(rng.usize(..2));
        let sleep_after = rng.bool().then_some(Duration::ZERO);
        let sessions = builder.sleep_after(sleep_after).start().await.unwrap();
        let (server, mut events) = (TestServer::start(&sessions), sessions.events());
        let parents = join_all((0..4).map(|_| hosted(&server))).await;
        let ids = join_all(parents.iter().map(|(_, session)| id_of(session))).await;

        let (total, is_over) = (Cell::new(0), AtomicBool::new(false));
        let writer = async |(browser, session): &(Client, Session), over_http: bool| {
            let mut acknowledged = 0_u64;
            loop {
                let is_late = is_over.load(SeqCst);
                if over_http {
                    let response = browser.post("/incr").await;
                    assert_eq!(response.header("set-cookie"), None, "seed {seed}");
                    if response.status != 200 {
                        assert_eq!(response.json()["error"], "shutting_down", "seed {seed}");
                        return acknowledged;
                    }
                } else if let Err(error) = increment(session).await {
                    assert!(matches!(error.kind(), ErrorKind::ShuttingDown | ErrorKind::Ended));
                    return acknowledged;
                }
                assert!(!is_late, "seed {seed}: a write after the shutdown");
                acknowledged += 1;
                total.set(total.get() + 1);
            }
        };
        let load = parents.iter().map(async |parent| {
            join_all((0..4).map(|n| writer(parent, n == 0))).await.into_iter().sum::<u64>()
        });
        let shut_down = async {
            let wanted = rng.u32(..200);
            wait_for("some load", async || (total.get() >= wanted).then_some(())).await;
            sessions.shutdown().await.unwrap();
            is_over.store(true, SeqCst);
        };
        let (acknowledged, ()) = in_time(async { join!(join_all(load), shut_down) }).await;

        let all = std::iter::from_fn(|| events.try_recv()).map(Result::unwrap);
        let ends: Vec<_> = all.filter(|event| event.reason().is_some()).collect();
        assert_eq!(ends.len(), if storage.is_durable() { 0 } else { ids.len() }, "seed {seed}");
        let reopened = storage.builder().start().await.unwrap();
        for (id, acknowledged) in ids.iter().zip(acknowledged) {
            let kept = match ends.iter().find(|event| event.id() == id) {
                Some(end) => end.entries().unwrap().get("n").map_or(0, |n| n.as_u64().unwrap()),
                None => count(&reopened.open(id).await.unwrap()).await,
            };
            assert_eq!(kept, acknowledged, "seed {seed}");
        }
        reopened.shutdown().await.unwrap();
    }
}
