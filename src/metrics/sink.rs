use std::{cell::Cell, sync::Arc, time::Instant};

use metrics::{
    Counter, Gauge, Histogram, IntoF64, Unit, counter, describe_counter, describe_gauge,
    describe_histogram, gauge, histogram,
};

use super::Operation;
use crate::{EndReason, Error, ErrorKind, Event, EventKind, model::Usage};

const REASONS: [EndReason; 7] = [
    EndReason::Invalidated,
    EndReason::Idle,
    EndReason::Lifetime,
    EndReason::ParentEnded,
    EndReason::Evicted,
    EndReason::Revoked,
    EndReason::Shutdown,
];

/// `None` without a recorder, so that a call then costs a branch and reads no clock.
#[derive(Clone)]
pub(crate) struct Metrics(Option<Arc<Handles>>);

pub(crate) struct Started(Option<(Operation, Instant)>);

/// All registered at the start: no call looks a name up, and every series begins at zero.
struct Handles {
    parents: Gauge,
    children: Gauge,
    awake: Gauge,
    bytes: Gauge,
    /// For parents, then for children.
    lives: [Lives; 2],
    /// By [`Operation`].
    durations: [Histogram; 5],
    /// By [`ErrorKind`].
    call_errors: Vec<Counter>,
    store_errors: Counter,
    conflicts: Counter,
}

struct Lives {
    created: Counter,
    renewed: Counter,
    ended: [(EndReason, Counter); REASONS.len()],
}

impl Metrics {
    /// With the recorder that this thread has now.
    pub(crate) fn register() -> Self {
        describe();
        let call = |name| histogram!("subsession_call_duration_seconds", "operation" => name);
        let store = |name| histogram!("subsession_store_duration_seconds", "operation" => name);
        let errors =
            |kind: &ErrorKind| counter!("subsession_call_errors_total", "error" => kind.name());
        let handles = Handles {
            parents: gauge!("subsession_parents"),
            children: gauge!("subsession_children"),
            awake: gauge!("subsession_awake_parents"),
            bytes: gauge!("subsession_memory_bytes"),
            lives: ["parent", "child"].map(|session| Lives {
                created: counter!("subsession_created_total", "session" => session),
                renewed: counter!("subsession_renewed_total", "session" => session),
                ended: REASONS.map(|reason| {
                    let labels = [("session", session.to_owned()), ("reason", reason.to_string())];
                    (reason, counter!("subsession_ended_total", &labels))
                }),
            }),
            durations: [
                call("read"),
                call("write"),
                store("load"),
                store("commit"),
                store("query"),
            ],
            call_errors: ErrorKind::ALL.iter().map(errors).collect(),
            store_errors: counter!("subsession_store_errors_total"),
            conflicts: counter!("subsession_store_conflicts_total"),
        };
        Self(handles.are_recorded().then(|| Arc::new(handles)))
    }

    #[inline]
    pub(crate) fn start(&self, operation: Operation) -> Started {
        Started(self.0.as_ref().map(|_| (operation, Instant::now())))
    }

    #[inline]
    pub(crate) fn finish_call(&self, started: Started, error: Option<&Error>) {
        if let (Some(handles), Some(error)) = (self.finish(started), error) {
            handles.call_errors[error.kind() as usize].increment(1);
        }
    }

    pub(crate) fn finish_store_call<T, E>(&self, started: Started, answer: &Result<T, E>) {
        if let (Some(handles), Err(_)) = (self.finish(started), answer) {
            handles.store_errors.increment(1);
        }
    }

    #[inline]
    fn finish(&self, started: Started) -> Option<&Handles> {
        let ((operation, since), handles) = started.0.zip(self.0.as_deref())?;
        handles.durations[operation as usize].record(since.elapsed());
        Some(handles)
    }

    pub(crate) fn count_conflict(&self) {
        if let Some(handles) = &self.0 {
            handles.conflicts.increment(1);
        }
    }

    pub(crate) fn count_event(&self, event: &Event) {
        let Some(handles) = &self.0 else { return };
        let lives = &handles.lives[usize::from(event.id().key().is_some())];
        match event.kind() {
            EventKind::Created => lives.created.increment(1),
            EventKind::Renewed => lives.renewed.increment(1),
            EventKind::Ended => (lives.ended.iter())
                .filter(|(reason, _)| Some(*reason) == event.reason())
                .for_each(|(_, ended)| ended.increment(1)),
        }
    }

    pub(crate) fn shift_awake(&self, by: i8) {
        if let Some(handles) = &self.0 {
            shift(&handles.awake, by.into());
        }
    }

    /// Gauges are shifted, never set, so that several `Sessions` in a process add up.
    #[inline]
    pub(crate) fn replace(&self, old: Usage, new: Usage) {
        let Some(handles) = &self.0 else { return };
        shift(&handles.parents, f64::from(new.parents) - f64::from(old.parents));
        shift(&handles.children, f64::from(new.children) - f64::from(old.children));
        shift(&handles.bytes, new.bytes as f64 - old.bytes as f64);
    }
}

fn shift(gauge: &Gauge, by: f64) {
    if by > 0.0 {
        gauge.increment(by);
    } else if by < 0.0 {
        gauge.decrement(-by);
    }
}

impl Handles {
    /// The facade cannot be asked whether it has a recorder, but it converts a value only for one.
    fn are_recorded(&self) -> bool {
        struct Zero<'a>(&'a Cell<bool>);

        impl IntoF64 for Zero<'_> {
            fn into_f64(self) -> f64 {
                self.0.set(true);
                0.0
            }
        }

        let was_converted = Cell::new(false);
        for gauge in [&self.parents, &self.children, &self.awake, &self.bytes] {
            gauge.increment(Zero(&was_converted));
        }
        was_converted.get()
    }
}

fn describe() {
    describe_gauge!("subsession_parents", "Live parents in this process, asleep or awake");
    describe_gauge!("subsession_children", "Their children");
    describe_gauge!("subsession_awake_parents", "Running parent actors");
    describe_gauge!("subsession_memory_bytes", Unit::Bytes, "What counts towards max_total_bytes");
    describe_counter!("subsession_created_total", "Sessions created");
    describe_counter!("subsession_renewed_total", "Tokens replaced");
    describe_counter!("subsession_ended_total", "Sessions ended");
    describe_histogram!("subsession_call_duration_seconds", Unit::Seconds, "Calls on a session");
    describe_counter!("subsession_call_errors_total", "Calls on a session that failed");
    describe_histogram!("subsession_store_duration_seconds", Unit::Seconds, "Calls to the store");
    describe_counter!(
        "subsession_store_errors_total",
        "Calls to the store that failed or timed out"
    );
    describe_counter!("subsession_store_conflicts_total", "Commits that another node came before");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_recorder_no_clock_is_read() {
        assert!(Metrics::register().start(Operation::Read).0.is_none());
    }
}
