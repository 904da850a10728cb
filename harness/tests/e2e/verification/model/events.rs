//! Collects the nodes' events, and compares them with the reference's.

use std::{
    collections::BTreeMap,
    iter,
    time::{Duration, Instant},
};

use actix_subsession::{SessionId, test};
use harness::verification::PATIENCE;

use super::{node::Node, reference::Event};

/// Lets the timers run. `expected` holds each parent's events.
pub(super) async fn assert_events(nodes: &mut [Node], expected: Vec<Vec<Event>>) {
    let (mut events, deadline) = (Vec::new(), Instant::now() + PATIENCE / 4);
    loop {
        for node in &mut *nodes {
            // After a shutdown there are no timers to wait for.
            let _ = test::settle(&node.sessions).await;
            events.extend(iter::from_fn(|| node.events.try_recv()).map(Result::unwrap));
        }
        // A node's own sweep may have claimed a record, and still be at it.
        if events.len() >= expected.iter().map(Vec::len).sum::<usize>() || Instant::now() > deadline
        {
            break;
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let mut actual = BTreeMap::<SessionId, Vec<_>>::new();
    for event in events {
        actual.entry(event.id().parent()).or_default().push(describe(&event));
    }
    let actual = actual.into_values().collect();
    assert_eq!(canonical(actual, nodes.len()), canonical(expected, nodes.len()));
}

/// No order is promised among parents, among nodes, or among siblings that expire together.
fn canonical(mut parents: Vec<Vec<Event>>, node_count: usize) -> Vec<Vec<Event>> {
    let is_loose = |(key, what, _): &Event| {
        node_count > 1 || (key.is_some() && (what == "idle" || what == "lifetime"))
    };
    for events in &mut parents {
        events.chunk_by_mut(|a, b| is_loose(a) && is_loose(b)).for_each(<[_]>::sort);
    }
    parents.retain(|events| !events.is_empty());
    parents.sort();
    parents
}

fn describe(event: &actix_subsession::Event) -> Event {
    let what = event.reason().map_or(event.kind().to_string(), |reason| reason.to_string());
    let last = event.entries().unwrap().into_iter().map(|(name, n)| (name, n.as_u64().unwrap()));
    (event.id().key().map(String::from), what, last.collect())
}
