//! What a recorder of the `metrics` facade is told.

use std::{collections::BTreeMap, time::Duration};

use actix_subsession::{
    Builder, Sessions,
    auth::{Auth, Principal},
    store::RedisStore,
    test::{Browser, Clock, settle},
};
use harness::{redis::Redis, verification::Anybody};
use metrics_util::debugging::{DebugValue, DebuggingRecorder};

/// Each series by its name without the prefix, then its labels' values. A histogram gives its count.
#[derive(Default)]
struct Figures {
    recorder: DebuggingRecorder,
    totals: BTreeMap<String, f64>,
}

impl Figures {
    async fn start(&self, builder: Builder) -> Sessions {
        let _installed = metrics::set_default_local_recorder(&self.recorder);
        builder.store_timeout(Duration::from_secs(60)).start().await.unwrap()
    }

    #[track_caller]
    fn get(&mut self, series: &str) -> usize {
        // A snapshot resets the recorder.
        for (key, _, description, value) in self.recorder.snapshotter().snapshot().into_vec() {
            assert!(description.is_some(), "{key:?} has no description");
            let name = key.key().name().strip_prefix("subsession_").unwrap().to_owned();
            let name = key.key().labels().fold(name, |name, label| name + " " + label.value());
            *self.totals.entry(name).or_default() += match value {
                DebugValue::Counter(count) => count as f64,
                DebugValue::Gauge(shift) => shift.0,
                DebugValue::Histogram(samples) => samples.len() as f64,
            };
        }
        assert!(self.totals[series] >= 0.0);
        self.totals[series] as usize
    }

    fn gauges(&mut self) -> [usize; 4] {
        ["parents", "children", "awake_parents", "memory_bytes"].map(|name| self.get(name))
    }
}

#[tokio::test]
async fn gauges_and_counters_follow_the_sessions() {
    let (mut figures, clock) = (Figures::default(), Clock::new());
    let sessions = figures.start(Sessions::builder().clock(clock.clone())).await;
    let parent = Browser::new(&sessions).session();
    for key in ["a", "b", "c"] {
        parent.child(key).unwrap().insert("name", "value").await.unwrap();
    }
    parent.child("a").unwrap().renew().await.unwrap();
    parent.child("b").unwrap().invalidate().await.unwrap();
    assert_eq!(figures.gauges(), [1, 2, 1, sessions.stats().bytes]);

    clock.advance(Duration::from_secs(15 * 60));
    settle(&sessions).await.unwrap();
    assert_eq!(figures.gauges(), [1, 0, 0, sessions.stats().bytes]);
    sessions.shutdown().await.unwrap();
    assert_eq!(figures.gauges(), [0; 4]);

    let counts = [
        ("created_total parent", 1),
        ("created_total child", 3),
        ("renewed_total child", 1),
        ("ended_total child invalidated", 1),
        ("ended_total child idle", 2),
        ("ended_total parent shutdown", 1),
        ("ended_total parent idle", 0),
    ];
    assert_eq!(counts.map(|(series, _)| (series, figures.get(series))), counts);
}

#[tokio::test]
async fn each_call_is_timed_and_each_failure_is_counted_by_its_kind() {
    let mut figures = Figures::default();
    let sessions = figures.start(Sessions::builder().max_children(1)).await;
    let parent = Browser::new(&sessions).session();
    let child = parent.child("a").unwrap();
    child.insert("n", 1).await.unwrap();
    child.contains("n").await.unwrap();
    parent.child("b").unwrap().create().await.unwrap_err();
    parent.invalidate().await.unwrap();

    assert_eq!(figures.get("call_duration_seconds read"), 1);
    assert_eq!(figures.get("call_duration_seconds write"), 3);
    assert_eq!(figures.get("call_errors_total too_many_children"), 1);
    assert_eq!(figures.get("call_errors_total ended"), 0);
}

#[tokio::test]
async fn checking_a_login_counts_as_a_read() {
    let mut figures = Figures::default();
    let sessions = figures.start(Sessions::builder()).await;
    let auth = Auth::builder(&sessions).realm("shop", Anybody).build().unwrap();
    let browser = Browser::new(&sessions);
    let subject = browser.login_verified(&auth, None, Principal::new("shop", "ann")).await.unwrap();
    let before = figures.get("call_duration_seconds read");
    subject.identity().await.unwrap();
    assert_eq!(figures.get("call_duration_seconds read"), before + 1);
    sessions.shutdown().await.unwrap();
    subject.require_authenticated().await.unwrap_err();
    assert_eq!(figures.get("call_errors_total shutting_down"), 1);
}

#[tokio::test]
async fn several_sessions_in_one_process_add_up() {
    let mut figures = Figures::default();
    let both = [figures.start(Sessions::builder()).await, figures.start(Sessions::builder()).await];
    for sessions in &both {
        sessions.create().await.unwrap();
    }
    assert_eq!(figures.get("parents"), 2);
    both[0].shutdown().await.unwrap();
    assert_eq!(figures.get("parents"), 1);
}

#[tokio::test]
async fn store_calls_conflicts_and_failures_are_counted() {
    let (mut figures, mut redis) = (Figures::default(), Redis::start().await);
    let node = || Sessions::builder().store(RedisStore::new(redis.url()));
    let sessions = figures.start(node()).await;
    let other = Figures::default().start(node()).await;
    let here = Browser::new(&sessions).session();
    let there = other.open(here.create().await.unwrap().id()).await.unwrap();
    assert_eq!(figures.get("store_duration_seconds commit"), 1);

    there.insert("n", 1).await.unwrap();
    here.insert("n", 2).await.unwrap();
    assert_eq!(figures.get("store_conflicts_total"), 1);
    assert_eq!(figures.get("store_duration_seconds commit"), 3);
    assert_eq!(sessions.list(None, 1).await.unwrap().len(), 1);
    assert!(figures.get("store_duration_seconds load") > 0);
    assert!(figures.get("store_duration_seconds query") > 0);
    assert_eq!(figures.get("store_errors_total"), 0);

    redis.kill();
    here.insert("n", 3).await.unwrap_err();
    assert!(figures.get("store_errors_total") > 0);
}
