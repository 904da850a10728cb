//! Starting and stopping the threads of one `Sessions`.
//!
//! The supervisor's thread may be stuck in an app's closure, so a keeper thread that runs none
//! holds the shutdown to its deadline.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
        mpsc::{self as blocking, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use actix::{Addr, Context, dev::channel};
use tokio::{
    runtime,
    sync::{Notify, broadcast, mpsc, oneshot, watch},
    task::{LocalSet, spawn_local},
    time::{sleep, timeout},
};

use super::{
    Clock, Engine, Settings, Supervisor,
    clock::Time,
    engine::Shutdown,
    host::{self, Host},
    supervisor::Drain,
    timers,
};
use crate::{
    Error, ErrorKind,
    store::{AnyStore, Backend},
};

type Outcome = Result<(), Error>;

/// Begins the shutdown when the last handle is gone.
pub(crate) struct StopOnDrop(pub(crate) Arc<Engine>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.begin_shutdown();
    }
}

pub(crate) async fn start(
    settings: Settings,
    store: Option<Box<dyn AnyStore>>,
    clock: Option<Clock>,
) -> Result<StopOnDrop, Error> {
    let no_thread = |cause: io::Error| {
        Error::caused(
            ErrorKind::Setup,
            format!("a thread for the sessions did not start: {cause}"),
            cause,
        )
    };
    let (finished, outcomes) = blocking::channel();
    let (mut threads, mut dedicated) = (Vec::new(), Vec::new());
    for _ in 0..settings.dedicated_threads {
        let (host, inbox) = Host::new();
        let serve = async || {
            host::obey(None, inbox).await;
            Ok(())
        };
        threads.push(spawn("subsession-host", finished.clone(), serve).map_err(no_thread)?);
        dedicated.push(host);
    }

    let (wake_keeper, stop_requests) = blocking::channel();
    let (publish, outcome) = watch::channel(None);
    let shutdown = Shutdown {
        begun: AtomicBool::new(false),
        last_event_sent: AtomicBool::new(false),
        wake_supervisor: Notify::new(),
        wake_keeper,
        outcome,
    };
    let patience = settings.shutdown_timeout;
    let (ready, started) = oneshot::channel();
    let supervise = async move || match launch(settings, store, clock, dedicated, shutdown).await {
        Ok(engine) => {
            let _ = ready.send(Ok(StopOnDrop(engine.clone())));
            engine.shutdown.wake_supervisor.notified().await;
            stop(&engine).await
        }
        Err(error) => {
            let _ = ready.send(Err(error));
            Ok(())
        }
    };
    threads.push(spawn("subsession", finished, supervise).map_err(no_thread)?);
    let keep = move || {
        let _ = stop_requests.recv();
        publish.send_replace(Some(wait_for(threads, &outcomes, patience)));
    };
    thread::Builder::new().name("subsession-keeper".into()).spawn(keep).map_err(no_thread)?;
    started.await.map_err(|_| Error::new(ErrorKind::Setup, "the supervisor's thread panicked"))?
}

/// Runs `main` on a thread where actors can start, and reports once all of them are dropped.
fn spawn(
    name: &str,
    finished: blocking::Sender<Outcome>,
    main: impl AsyncFnOnce() -> Outcome + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let (built, was_built) = blocking::sync_channel(1);
    // Built on its own thread, because a runtime cannot be dropped inside another.
    let run = move || match runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => {
            let _ = built.send(Ok(()));
            let outcome = LocalSet::new().block_on(&runtime, main());
            drop(runtime);
            let _ = finished.send(outcome);
        }
        Err(error) => drop(built.send(Err(error))),
    };
    let thread = thread::Builder::new().name(name.into()).spawn(run)?;
    was_built.recv().map_err(io::Error::other)??;
    Ok(thread)
}

async fn launch(
    settings: Settings,
    store: Option<Box<dyn AnyStore>>,
    clock: Option<Clock>,
    dedicated: Vec<Host>,
    shutdown: Shutdown,
) -> Result<Arc<Engine>, Error> {
    let time = Time::new(clock);
    let store = match store {
        Some(store) => {
            Some(Backend::open(store, settings.store_timeout, settings.metrics.clone()).await?)
        }
        None => None,
    };
    if let Some(store) = &store
        && let Err(error) = time.follow(store).await
    {
        let _ = timeout(store.timeout, store.close()).await;
        return Err(error);
    }
    let (sender, mailbox) = channel::channel(0);
    let (sweeps, sweep_requests) = mpsc::channel(1);
    let events = broadcast::Sender::new(settings.event_buffer);
    let supervisor = Addr::new(sender);
    let engine = Arc::new(Engine {
        settings,
        time,
        store,
        supervisor,
        counters: Box::default(),
        events,
        sweeps,
        shutdown,
    });
    Context::with_receiver(mailbox).run(Supervisor::new(engine.clone(), dedicated));
    spawn_local(timers::drive_deadlines(engine.clone()));
    spawn_local(timers::follow_store_clock(engine.clone()));
    spawn_local(timers::sweep_store(engine.clone(), sweep_requests));
    Ok(engine)
}

async fn stop(engine: &Engine) -> Outcome {
    let patience = engine.settings.shutdown_timeout;
    let drain = async {
        while engine.supervisor.send(Drain).await.is_ok_and(|is_drained| !is_drained) {
            sleep(Duration::from_millis(1)).await;
        }
    };
    let drained = timeout(patience, drain).await.map_err(|_| too_slow(patience));
    engine.shutdown.last_event_sent.store(true, SeqCst);
    let _ = engine.events.send(None);
    // Even past the deadline, so that a file is released.
    let closed = match &engine.store {
        Some(store) => {
            timeout(patience, store.close()).await.unwrap_or_else(|_| Err(too_slow(patience)))
        }
        None => Ok(()),
    };
    // The answers to the last messages are sent by tasks on this thread.
    sleep(Duration::from_millis(1)).await;
    drained.and(closed)
}

fn wait_for(
    threads: Vec<JoinHandle<()>>,
    outcomes: &blocking::Receiver<Outcome>,
    patience: Duration,
) -> Outcome {
    let (started, mut all) = (Instant::now(), Ok(()));
    loop {
        match outcomes.recv_timeout(patience.saturating_sub(started.elapsed())) {
            Ok(outcome) => all = all.and(outcome),
            Err(RecvTimeoutError::Timeout) => return Err(too_slow(patience)),
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    for thread in threads {
        all = all.and(
            thread
                .join()
                .map_err(|_| Error::new(ErrorKind::Panicked, "a thread of the sessions panicked")),
        );
    }
    all
}

fn too_slow(patience: Duration) -> Error {
    let message = format!("the shutdown did not finish within shutdown_timeout ({patience:?})");
    Error::new(ErrorKind::ShuttingDown, message)
}
