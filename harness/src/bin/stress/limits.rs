//! Asks for ten times each limit. The refusal must name it, and what was stored must stay.

use std::{fmt::Debug, sync::mpsc, time::Duration};

use actix_subsession::{Builder, Error, ErrorKind, Session, Sessions};
use futures_util::FutureExt;
use harness::verification::{Fault, Faults, PATIENCE, Storage, TestServer, increment};
use serde_json::Value;
use tokio::{
    sync::oneshot,
    task::unconstrained,
    time::{Instant, timeout},
};

use crate::{KIB, MIB, within};

pub(crate) async fn run() {
    let defaults = Sessions::builder;
    check("max_key_bytes", 4, defaults(), key_bytes).await;
    check("max_children", 1, defaults(), children).await;
    check("max_parent_bytes", 40, defaults(), parent_bytes).await;
    check("max_depth", 1, defaults(), depth).await;
    // Ten times the defaults of these two would be ten million parents and 20 GiB.
    check("max_parents", 8, defaults().max_parents(1000), parents).await;
    check("max_total_bytes", 8, defaults().max_total_bytes(4 * MIB), total_bytes).await;
    check("max_waiting_per_parent", 4, defaults().dedicated_threads(1), waiting_per_parent).await;
    check("max_waiting_on_supervisor", 64, defaults(), waiting_on_supervisor).await;

    let (storage, faults) = (Storage::named("file").await, Faults::default());
    let builder = storage.builder_with(&faults).store_timeout(Duration::from_secs(2));
    let hang = async |sessions: &Sessions, _: &Session| store_timeout(sessions, &faults).await;
    check("store_timeout", 8, builder, hang).await;
}

/// `excess` gets a parent with something to lose, and returns the refusals' messages.
async fn check(
    limit: &str,
    heap_mib: usize,
    builder: Builder,
    excess: impl AsyncFnOnce(&Sessions, &Session) -> Refusals,
) {
    let sessions = builder.start().await.unwrap();
    let session = sessions.create().await.unwrap();
    session.insert("kept", true).await.unwrap();
    let started = Instant::now();
    let refusals = within(heap_mib * MIB, timeout(PATIENCE, excess(&sessions, &session)));
    let Refusals { count, message } = refusals.await.expect("quick refusals");
    println!("{limit}: {count} refused in {:.1?} within {heap_mib} MiB", started.elapsed());
    assert!(message.contains(limit), "{message:?}");
    assert_eq!(session.get("kept").await.unwrap(), Some(true));
    sessions.shutdown().await.unwrap();
}

/// Refusals that all have one message.
#[derive(Default)]
struct Refusals {
    count: usize,
    message: String,
}

impl Refusals {
    fn add(&mut self, message: String) {
        assert!(self.count == 0 || message == self.message, "{message:?}");
        *self = Self { count: self.count + 1, message };
    }

    fn note(&mut self, outcome: Result<impl Debug, Error>, kind: ErrorKind) {
        if let Err(error) = outcome {
            assert_eq!(error.kind(), kind, "{error:?}");
            self.add(error.to_string());
        }
    }

    #[track_caller]
    fn numbering(self, count: usize) -> Self {
        assert_eq!(self.count, count);
        self
    }
}

async fn key_bytes(sessions: &Sessions, _: &Session) -> Refusals {
    let (server, mut refusals) = (TestServer::start(sessions), Refusals::default());
    let response = server.client().post(&format!("/incr?key={}", "k".repeat(1280))).await;
    assert_eq!(response.header("set-cookie"), None);
    refusals.add(response.expect(400).body);
    refusals
}

async fn children(_: &Sessions, session: &Session) -> Refusals {
    let mut refusals = Refusals::default();
    for key in 0..2560 {
        let child = session.child(&key.to_string()).unwrap();
        refusals.note(increment(&child).await, ErrorKind::TooManyChildren);
    }
    assert_eq!(session.children().await.unwrap().len(), 256);
    refusals.numbering(2560 - 256)
}

/// As one value, as one name, in pieces, and by copies.
async fn parent_bytes(_: &Sessions, session: &Session) -> Refusals {
    let (huge, mut refusals) = ("x".repeat(10 * MIB), Refusals::default());
    refusals.note(session.insert("huge", &huge).await, ErrorKind::TooLarge);
    refusals.note(session.insert(&huge, 0).await, ErrorKind::TooLarge);
    let child = session.child("child").unwrap();
    for piece in 0..100 {
        let written = child.insert(&piece.to_string(), &huge[..100 * KIB]).await;
        refusals.note(written, ErrorKind::TooLarge);
    }
    for key in 0..10 {
        refusals.note(child.fork(&key.to_string()).await, ErrorKind::TooLarge);
    }
    assert!(child.contains("9").await.unwrap());
    refusals.numbering(2 + 90 + 10)
}

async fn depth(_: &Sessions, session: &Session) -> Refusals {
    let deep = (0..1270).fold(Value::Null, |inner, _| Value::Array(vec![inner]));
    let mut refusals = Refusals::default();
    refusals.note(session.insert("deep", deep).await, ErrorKind::TooLarge);
    refusals.numbering(1)
}

async fn parents(sessions: &Sessions, _: &Session) -> Refusals {
    let mut refusals = Refusals::default();
    for _ in 1..10_000 {
        refusals.note(sessions.create().await, ErrorKind::Overloaded);
    }
    assert_eq!(sessions.stats().parents, 1000);
    refusals.numbering(9000)
}

async fn total_bytes(sessions: &Sessions, _: &Session) -> Refusals {
    let (piece, mut refusals) = ("x".repeat(64 * KIB), Refusals::default());
    for _ in 0..640 {
        let created = sessions.create().await;
        if let Ok(parent) = &created {
            parent.insert("piece", &piece).await.unwrap();
        }
        refusals.note(created, ErrorKind::Overloaded);
    }
    refusals.numbering(640 - 64)
}

/// Blocks the thread of the session's actor, sends calls without waiting, and lets it go on.
async fn pile_up(session: &Session, calls: usize) -> Refusals {
    let ((enter, entered), (release, released)) = (oneshot::channel(), mpsc::channel::<()>());
    let (blocker, mut enter) = (session.clone(), Some(enter));
    let block = move |_: Option<bool>| {
        enter.take().map(|enter| enter.send(()));
        released.recv().is_ok()
    };
    let blocked = tokio::spawn(async move { blocker.update("blocked", block).await });
    entered.await.unwrap();

    let mut refusals = Refusals::default();
    for _ in 0..calls {
        if let Some(outcome) = unconstrained(session.contains("kept")).now_or_never() {
            refusals.note(outcome, ErrorKind::Overloaded);
        }
    }
    drop(release);
    blocked.await.unwrap().unwrap();
    while session.info().await.is_err() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    refusals
}

async fn waiting_per_parent(sessions: &Sessions, _: &Session) -> Refusals {
    // On a worker, which has the route and so is refused without a wait.
    let server = TestServer::start(sessions);
    let handler = async |session: Session, _| {
        session.create().await.unwrap();
        pile_up(&session, 10_240).await
    };
    server.request(&server.client(), None, handler).await.numbering(10_240 - 1023)
}

async fn waiting_on_supervisor(_: &Sessions, session: &Session) -> Refusals {
    // A parent that no worker asked for runs on the supervisor's thread.
    pile_up(session, 655_360).await.numbering(655_360 - 65_536)
}

async fn store_timeout(sessions: &Sessions, faults: &Faults) -> Refusals {
    let (server, mut refusals) = (TestServer::start(sessions), Refusals::default());
    let browser = server.client();
    let created = server.request(&browser, None, async |it, _| it.create().await).await;
    faults.set(created.unwrap().id(), Fault::Stall);
    let response = timeout(Duration::from_secs(20), browser.post("/incr")).await.unwrap();
    assert_eq!(response.header("set-cookie"), None);
    refusals.add(response.expect(503).body);
    faults.lift();
    assert_eq!(browser.post("/incr").await.json(), 1);
    refusals
}
