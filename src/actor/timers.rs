//! The loops on the supervisor's thread: its deadlines, the clock, and the sweep of the store.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{mpsc, oneshot},
    task::yield_now,
    time::{sleep, timeout},
};

use super::{
    Engine,
    messages::{NextTick, Tick},
    sweep::Sweeper,
};

const TICK: Duration = Duration::from_millis(100);
const SOON: Duration = Duration::from_millis(1);
const CHECK_CLOCK_EVERY: Duration = Duration::from_secs(1);
/// A shared store's clock is read at every so many checks.
const CHECKS_PER_READING: u32 = 5;

pub(super) async fn drive_deadlines(engine: Arc<Engine>) {
    while let Ok(next) = engine.supervisor.send(Tick).await {
        match next {
            NextTick::AtOnce => yield_now().await,
            NextTick::Soon => sleep(SOON).await,
            NextTick::Later | NextTick::Idle => sleep(TICK).await,
        }
    }
}

/// Logs steps of this machine's clock, and follows a shared store's.
pub(super) async fn follow_store_clock(engine: Arc<Engine>) {
    loop {
        for _ in 0..CHECKS_PER_READING {
            sleep(CHECK_CLOCK_EVERY).await;
            engine.time.log_system_clock_step();
        }
        if let Some(store) = &engine.store {
            // The sweep reports an outage, and the last reading holds meanwhile.
            let _ = engine.time.follow(store).await;
        }
    }
}

/// Sweeps at intervals, and at once for each request to settle.
pub(super) async fn sweep_store(
    engine: Arc<Engine>,
    mut requests: mpsc::Receiver<oneshot::Sender<()>>,
) {
    let mut sweeper = engine.store.as_ref().map(|store| Sweeper::new(&engine, store));
    while !engine.is_shutting_down() {
        let request = match &sweeper {
            Some(sweeper) => timeout(sweeper.pause(), requests.recv()).await.ok().flatten(),
            None => requests.recv().await,
        };
        if let Some(sweeper) = &mut sweeper {
            match request {
                Some(_) => sweeper.settle().await,
                None => sweeper.run_due().await,
            }
        }
        if let Some(done) = request {
            while engine.supervisor.send(Tick).await.is_ok_and(|next| next != NextTick::Idle) {
                sleep(SOON).await;
            }
            let _ = done.send(());
        }
    }
}
