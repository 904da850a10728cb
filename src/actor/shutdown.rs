//! Stopping one `Sessions`, in order: refuse new jobs, finish those that were admitted, send the
//! last event, close the store, join the threads.
//!
//! The supervisor's thread may be stuck in an app's closure, so a watchdog thread that runs none
//! holds the shutdown to its deadline.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
        mpsc::{self as blocking, RecvTimeoutError},
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

use tokio::{
    sync::{Notify, SetOnce, watch},
    time::{sleep, timeout},
};

use super::{Engine, messages::Drain};
use crate::{Error, ErrorKind};

/// How a thread, or the whole shutdown, ended.
pub(super) type ShutdownResult = Result<(), Error>;

/// Begins the shutdown when the last handle is gone.
pub(crate) struct StopOnDrop(pub(crate) Arc<Engine>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.begin_shutdown();
    }
}

/// The engine's side of a shutdown.
pub(super) struct ShutdownState {
    has_begun: AtomicBool,
    has_sent_last_event: AtomicBool,
    waits_interrupted: SetOnce<()>,
    wake_supervisor: Notify,
    wake_watchdog: blocking::Sender<()>,
    outcome: watch::Receiver<Option<ShutdownResult>>,
}

impl ShutdownState {
    pub(super) fn new(limit: Duration) -> (Self, Watchdog) {
        let (wake_watchdog, begun) = blocking::channel();
        let (publish, outcome) = watch::channel(None);
        let shutdown = Self {
            has_begun: AtomicBool::new(false),
            has_sent_last_event: AtomicBool::new(false),
            waits_interrupted: SetOnce::new(),
            wake_supervisor: Notify::new(),
            wake_watchdog,
            outcome,
        };
        (shutdown, Watchdog { begun, publish, limit })
    }

    pub(super) fn has_sent_last_event(&self) -> bool {
        self.has_sent_last_event.load(SeqCst)
    }
}

impl Engine {
    pub(super) fn is_shutting_down(&self) -> bool {
        self.shutdown.has_begun.load(SeqCst)
    }

    pub(crate) fn interrupt_waits(&self) {
        let _ = self.shutdown.waits_interrupted.set(());
    }

    pub(crate) async fn waits_are_interrupted(&self) {
        self.shutdown.waits_interrupted.wait().await;
    }

    pub(crate) fn interrupt_waits_at_signal(
        self: &Arc<Self>,
    ) -> io::Result<impl Future<Output = ()> + Send + use<>> {
        let (engine, signal) = (self.clone(), stop_signal()?);
        Ok(async move {
            signal.await;
            engine.interrupt_waits();
        })
    }

    pub(crate) fn begin_shutdown(&self) {
        self.shutdown.has_begun.store(true, SeqCst);
        self.shutdown.wake_supervisor.notify_one();
        let _ = self.shutdown.wake_watchdog.send(());
    }

    pub(crate) async fn shutdown(&self) -> ShutdownResult {
        self.begin_shutdown();
        let mut outcome = self.shutdown.outcome.clone();
        let known = outcome.wait_for(Option::is_some).await.ok().and_then(|known| known.clone());
        known.unwrap_or_else(|| Err(Error::shutting_down()))
    }

    /// The main task of the supervisor's thread: waits for the shutdown, and carries it out.
    pub(super) async fn run_until_shutdown(&self) -> ShutdownResult {
        self.shutdown.wake_supervisor.notified().await;
        let limit = self.settings.shutdown_timeout;
        let drain = async {
            while self.supervisor.send(Drain).await.is_ok_and(|is_drained| !is_drained) {
                sleep(Duration::from_millis(1)).await;
            }
        };
        let drained = timeout(limit, drain).await.map_err(|_| too_slow(limit));
        self.shutdown.has_sent_last_event.store(true, SeqCst);
        let _ = self.events.send(None);
        // Even past the deadline, so that a file is released.
        let closed = match &self.store {
            Some(store) => {
                timeout(limit, store.close()).await.unwrap_or_else(|_| Err(too_slow(limit)))
            }
            None => Ok(()),
        };
        // The answers to the last messages are sent by tasks on this thread.
        sleep(Duration::from_millis(1)).await;
        drained.and(closed)
    }
}

pub(super) struct Watchdog {
    begun: blocking::Receiver<()>,
    publish: watch::Sender<Option<ShutdownResult>>,
    limit: Duration,
}

impl Watchdog {
    /// Blocks until the shutdown begins, then publishes how it ended. Each of the `threads` sends
    /// one of the `outcomes`.
    pub(super) fn run(
        self,
        threads: Vec<JoinHandle<()>>,
        outcomes: &blocking::Receiver<ShutdownResult>,
    ) {
        let _ = self.begun.recv();
        self.publish.send_replace(Some(self.join(threads, outcomes)));
    }

    fn join(
        &self,
        threads: Vec<JoinHandle<()>>,
        outcomes: &blocking::Receiver<ShutdownResult>,
    ) -> ShutdownResult {
        let (started, mut all) = (Instant::now(), Ok(()));
        loop {
            match outcomes.recv_timeout(self.limit.saturating_sub(started.elapsed())) {
                Ok(outcome) => all = all.and(outcome),
                Err(RecvTimeoutError::Timeout) => return Err(too_slow(self.limit)),
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        let panicked = |_| Error::new(ErrorKind::Panicked, "a thread of the sessions panicked");
        threads.into_iter().fold(all, |all, thread| all.and(thread.join().map_err(panicked)))
    }
}

fn too_slow(limit: Duration) -> Error {
    let message = format!("the shutdown did not finish within shutdown_timeout ({limit:?})");
    Error::new(ErrorKind::ShuttingDown, message)
}

/// The handlers are in place when this returns, so no signal is missed.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()> + Send> {
    use tokio::signal::unix::{SignalKind, signal};

    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(windows)]
fn stop_signal() -> io::Result<impl Future<Output = ()> + Send> {
    let mut ctrl_c = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        ctrl_c.recv().await;
    })
}
