//! Browsers come, log in, return and are left to expire, second after second.

use std::{
    collections::VecDeque,
    fs,
    time::{Duration, SystemTime},
};

use actix_subsession::{
    ErrorKind, Session, Sessions,
    auth::{Auth, Principal, Remember},
    store::{FileStore, Store},
    test::{self, Clock, Footprint},
};
use futures_util::{FutureExt, StreamExt, stream};
use harness::{
    http::Client,
    process::wait_for,
    verification::{Anybody, Storage, TestServer, increment},
};
use tokio::time::{MissedTickBehavior, interval};

use crate::{HEAP, KIB, MIB, within};

const SECOND: Duration = Duration::from_secs(1);
const BROWSERS_A_SECOND: usize = 20;
/// More parents than the supervisor keeps the reason for the end of.
const WARM_UP: usize = 4200;
const SLACK: usize = 256 * KIB;
/// With their indexes.
const TABLE_BYTES: &str = "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables";

/// What browser `number` does on its first request.
async fn arrive(session: Session, auth: Auth, number: usize) {
    let visit = async {
        increment(&session).await?;
        session.fork("tab").await?.insert("text", "x".repeat(number % 500)).await?;
        let principal = Principal::new("realm", number.to_string());
        let subject = auth.subject(session.clone());
        match number % 6 {
            0 => subject.login_verified(principal, Remember::No).await.map(drop),
            1 => subject.login_verified(principal, Remember::Yes).await.map(drop),
            2 => session.parent().invalidate().await,
            3 => session.ended().now_or_never().transpose().map(drop),
            _ => session.renew().await,
        }
    };
    // On a busy machine a session can expire between two calls.
    if let Err(error) = visit.await {
        assert_eq!(error.kind(), ErrorKind::Ended, "{error:?}");
    }
}

async fn warm_up(sessions: &Sessions) {
    let cycles = stream::iter(0..WARM_UP)
        .map(async |_| sessions.create().await.unwrap().invalidate().await.unwrap());
    cycles.buffer_unordered(64).count().await;
}

/// Returns the heap after each second.
async fn churn(
    sessions: &Sessions,
    server: &TestServer,
    seconds: usize,
    clock: Option<&Clock>,
    mut each_second: impl FnMut(),
) -> Vec<usize> {
    let auth = Auth::builder(sessions).realm("realm", Anybody).build().unwrap();
    let (mut samples, mut earlier) = (Vec::with_capacity(seconds), VecDeque::<Vec<Client>>::new());
    let mut ticks = interval(SECOND);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for second in 0..seconds {
        let numbers = second * BROWSERS_A_SECOND..(second + 1) * BROWSERS_A_SECOND;
        let arrivals = stream::iter(numbers).map(async |number| {
            let (browser, auth) = (server.client(), auth.clone());
            let handler = async move |session, _| arrive(session, auth, number).await;
            server.request(&browser, Some("shop"), handler).await;
            browser
        });
        earlier.push_back(arrivals.buffer_unordered(4).collect().await);
        // By now their parents sleep.
        if earlier.len() > 2 {
            for browser in earlier.pop_front().unwrap() {
                browser.post("/incr?key=shop").await.expect(200);
            }
        }
        match clock {
            Some(clock) => {
                clock.advance(SECOND);
                test::settle(sessions).await.unwrap();
            }
            None => drop(ticks.tick().await),
        }
        each_second();
        samples.push(HEAP.allocated());
        if second % 60 == 59 {
            let (heap, parents) = (HEAP.allocated() / KIB, sessions.stats().parents);
            println!("{} s: {parents} parents, heap {heap} KiB, {}", second + 1, resident());
        }
    }
    samples
}

fn resident() -> String {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    format!("resident {}", size.unwrap_or("unknown").trim())
}

fn median(samples: &[usize]) -> usize {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    sorted[sorted.len() / 2]
}

fn assert_levels_off(what: &str, samples: &[usize]) {
    let third = samples.len() / 3;
    let (middle, last) = (median(&samples[third..2 * third]), median(&samples[2 * third..]));
    println!(
        "median {what}: {} KiB in the middle third, {} KiB in the last",
        middle / KIB,
        last / KIB
    );
    assert!(last <= middle + SLACK, "the {what} does not level off");
}

pub(crate) async fn run(storage: &Storage, seconds: usize, clock: Option<Clock>) {
    let mut builder = (storage.builder().sleep_after(SECOND))
        .child_idle(3 * SECOND)
        .parent_idle(5 * SECOND)
        .remember_for(7 * SECOND);
    if let Some(clock) = &clock {
        builder = builder.clock(clock.clone());
    }
    let sessions = builder.start().await.unwrap();
    let server = TestServer::start(&sessions);
    warm_up(&sessions).await;
    let mut table_sizes = Vec::with_capacity(seconds);
    // The vacuum does not follow a virtual clock.
    let note_tables = || {
        if let (Storage::Postgres(postgres), None) = (storage, &clock) {
            table_sizes.push(postgres.number(TABLE_BYTES) as usize);
        }
    };
    let churning = churn(&sessions, &server, seconds, clock.as_ref(), note_tables);
    let samples = within(64 * MIB, churning).await;

    assert_levels_off("heap", &samples);
    if !table_sizes.is_empty() {
        assert_levels_off("size of the tables", &table_sizes);
    }

    // Without `settle` in real time, so that the timers alone must do it.
    let has_emptied = async || {
        clock.iter().for_each(|clock| clock.advance(SECOND));
        let stats = sessions.stats();
        let is_empty = stats.bytes == 0 && stats.awake == 0 && stats.ended == stats.created;
        (is_empty && storage.keys_on_server().is_empty()).then_some(())
    };
    wait_for("every session to end", has_emptied).await;
    assert_eq!(test::settle(&sessions).await.unwrap(), Footprint::default());
    sessions.shutdown().await.unwrap();
    if let Storage::File(directory) = storage {
        let path = directory.path().join("sessions");
        println!("the file has {} KiB", fs::metadata(&path).unwrap().len() / KIB as u64);
        assert_file_is_empty(FileStore::new(path)).await;
    }
    println!("{} sessions began and ended, and nothing is left", sessions.stats().created);
}

async fn assert_file_is_empty(mut store: FileStore) {
    store.open().await.unwrap();
    assert!(store.list(None, 1).await.unwrap().is_empty());
    let in_a_year = SystemTime::now() + 365 * 24 * 3600 * SECOND;
    assert!(store.claim_due(in_a_year, 1).await.unwrap().is_empty());
    store.close().await.unwrap();
}
