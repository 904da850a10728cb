//! The loops on the supervisor's thread that drive its deadlines and sweep the store.

use std::{error::Error as _, sync::Arc, time::Duration};

use tokio::{
    sync::{mpsc, oneshot},
    task::yield_now,
    time::{sleep, timeout},
};

use super::{
    Engine, Job, JobKind,
    messages::{NextTick, Tick},
};
use crate::{Error, model::to_system_time, store::Backend};

const TICK: Duration = Duration::from_millis(100);
const SOON: Duration = Duration::from_millis(1);
const SWEEP_EVERY: Duration = Duration::from_millis(250);
const SWEEP_SLICE: usize = 256;
const FOLLOW_CLOCK_EVERY: Duration = Duration::from_secs(1);

pub(super) async fn drive_deadlines(engine: Arc<Engine>) {
    while let Ok(next) = engine.supervisor.send(Tick).await {
        match next {
            NextTick::AtOnce => yield_now().await,
            NextTick::Soon => sleep(SOON).await,
            NextTick::Later | NextTick::Idle => sleep(TICK).await,
        }
    }
}

pub(super) async fn follow_store_clock(engine: Arc<Engine>) {
    while let Some(store) = engine.store.as_ref().filter(|store| store.is_shared) {
        sleep(FOLLOW_CLOCK_EVERY).await;
        // The sweeper reports an outage, and the last offset holds meanwhile.
        let _ = engine.time.follow(store).await;
    }
}

/// Sweeps at intervals, and at once for each request to settle.
pub(super) async fn sweep_store(
    engine: Arc<Engine>,
    mut requests: mpsc::Receiver<oneshot::Sender<()>>,
) {
    let mut was_failing = false;
    while !engine.is_shutting_down() {
        let request = match &engine.store {
            Some(_) => timeout(SWEEP_EVERY, requests.recv()).await.ok().flatten(),
            None => requests.recv().await,
        };
        if let Some(store) = engine.store.as_ref().filter(|_| !engine.is_shutting_down()) {
            let patience = if request.is_some() { store.timeout } else { SWEEP_EVERY * 2 };
            let swept = sweep(&engine, store, patience).await;
            if let (Err(error), false) = (&swept, was_failing) {
                let cause = error.source().map(tracing::field::display);
                tracing::warn!(cause, "expired sessions are not being removed: {error}");
            }
            was_failing = swept.is_err();
        }
        if let Some(done) = request {
            while engine.supervisor.send(Tick).await.is_ok_and(|next| next != NextTick::Idle) {
                sleep(SOON).await;
            }
            let _ = done.send(());
        }
    }
}

async fn sweep(engine: &Engine, store: &Backend, patience: Duration) -> Result<(), Error> {
    while !engine.is_shutting_down() {
        let due = store.claim_due(to_system_time(engine.now()), SWEEP_SLICE).await?;
        let dispatch = |parent: &uuid::Uuid| {
            let (job, answer) = Job::peek(*parent, JobKind::Sweep, |_, _| ());
            engine.dispatch(job);
            answer
        };
        let answers: Vec<_> = due.iter().map(dispatch).collect();
        // Whatever fails, or waits behind a blocked worker, comes due again when its claim ends.
        let _ = timeout(patience, futures_util::future::join_all(answers)).await;
        if due.len() < SWEEP_SLICE {
            break;
        }
    }
    Ok(())
}
