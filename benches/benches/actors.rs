//! The actors without HTTP: messages, creation, cascade and expiry.

use std::time::{Duration, Instant};

use actix_subsession::{
    SessionId, Sessions,
    messages::{self, Create, Get, Invalidate, Update},
    test::{self, Clock},
};
use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use tokio::runtime::Builder;

/// Times what `round` says it spent, on fresh sessions with a virtual clock.
fn measure(rounds: u64, round: impl AsyncFn(&Sessions, &Clock) -> Duration) -> Duration {
    Builder::new_current_thread().build().unwrap().block_on(async {
        let clock = Clock::new();
        let sessions = Sessions::builder().clock(clock.clone()).start().await.unwrap();
        let mut total = Duration::ZERO;
        for _ in 0..rounds {
            total += round(&sessions, &clock).await;
        }
        sessions.shutdown().await.unwrap();
        total
    })
}

async fn timed(work: impl Future) -> Duration {
    let start = Instant::now();
    work.await;
    start.elapsed()
}

async fn family(sessions: &Sessions, children: usize) -> SessionId {
    let parent = sessions.create().await.unwrap();
    for key in 0..children {
        parent.child(&key.to_string()).unwrap().insert("a0", "x".repeat(64)).await.unwrap();
    }
    parent.create().await.unwrap().id().clone()
}

/// Each message is sent once the last is answered, except in `update, pipelined`.
fn message_api(criterion: &mut Criterion) {
    const MESSAGES: u64 = 500;
    let mut group = criterion.benchmark_group("500 messages");
    group.throughput(Throughput::Elements(MESSAGES));
    let increment = |id: &SessionId| Update::new(id, "n", |n: Option<u64>| n.unwrap_or(0) + 1);
    for name in ["get", "update", "update, pipelined", "create"] {
        let round = async |sessions: &Sessions, _: &Clock| {
            let (supervisor, id) = (messages::address(sessions), family(sessions, 0).await);
            let spent = timed(async {
                for _ in 0..MESSAGES {
                    match name {
                        "get" => {
                            _ = supervisor.send(Get::<u64>::new(&id, "n")).await.unwrap().unwrap()
                        }
                        "update" => _ = supervisor.send(increment(&id)).await.unwrap().unwrap(),
                        "create" => drop(supervisor.send(Create::parent()).await.unwrap().unwrap()),
                        _ => supervisor.do_send(increment(&id)),
                    }
                }
                let count = supervisor.send(Get::<u64>::new(&id, "n")).await.unwrap().unwrap();
                assert_eq!(count, name.starts_with("update").then_some(MESSAGES));
            });
            spent.await
        };
        group.bench_function(name, |bencher| bencher.iter_custom(|rounds| measure(rounds, round)));
    }
}

fn cascade(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("end a parent");
    for children in [1, 16, 256] {
        let round = async |sessions: &Sessions, _: &Clock| {
            let (supervisor, id) = (messages::address(sessions), family(sessions, children).await);
            let spent = timed(supervisor.send(Invalidate::new(&id))).await;
            assert_eq!(sessions.stats().children, 0);
            spent
        };
        let name = BenchmarkId::new("children", children);
        group.bench_function(name, |bencher| bencher.iter_custom(|rounds| measure(rounds, round)));
    }
}

fn expiry(criterion: &mut Criterion) {
    const PARENTS: u64 = 10_000;
    let mut group = criterion.benchmark_group("expire 10,000 parents");
    group.throughput(Throughput::Elements(PARENTS));
    for (name, idle_minutes) in [("awake", 0), ("asleep", 2)] {
        let round = async |sessions: &Sessions, clock: &Clock| {
            for _ in 0..PARENTS {
                family(sessions, 1).await;
            }
            clock.advance(Duration::from_secs(60 * idle_minutes));
            test::settle(sessions).await.unwrap();
            clock.advance(Duration::from_secs(3600));
            let spent = timed(test::settle(sessions)).await;
            assert_eq!(sessions.stats().parents, 0);
            spent
        };
        group.bench_function(name, |bencher| bencher.iter_custom(|rounds| measure(rounds, round)));
    }
}

fn brief() -> Criterion {
    Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2))
}

criterion_group!(name = benches; config = brief(); targets = message_api, cascade, expiry);
criterion_main!(benches);
