//! Starting the threads of one `Sessions`: the supervisor's, the dedicated ones and the watchdog.
//!
//! If the store does not open, all of them end again.

use std::{
    io,
    sync::{Arc, mpsc as blocking},
    thread::{self, JoinHandle},
};

use actix::{Addr, Context, dev::channel};
use tokio::{
    runtime,
    sync::{broadcast, mpsc, oneshot},
    task::{LocalSet, spawn_local},
    time::timeout,
};

use super::{
    Clock, Engine, Settings, Supervisor,
    clock::Time,
    shutdown::{ShutdownResult, ShutdownState, StopOnDrop},
    timers,
    worker::{self, Worker},
};
use crate::{
    Error, ErrorKind,
    store::{AnyStore, Backend},
};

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
        let (worker, inbox) = Worker::new();
        let serve = async || {
            worker::run(None, inbox).await;
            Ok(())
        };
        threads.push(spawn("subsession-host", finished.clone(), serve).map_err(no_thread)?);
        dedicated.push(worker);
    }

    let (shutdown, watchdog) = ShutdownState::new(settings.shutdown_timeout);
    let (ready, started) = oneshot::channel();
    let supervise =
        async move || match start_supervisor(settings, store, clock, dedicated, shutdown).await {
            Ok(engine) => {
                let _ = ready.send(Ok(StopOnDrop(engine.clone())));
                engine.run_until_shutdown().await
            }
            Err(error) => {
                let _ = ready.send(Err(error));
                Ok(())
            }
        };
    threads.push(spawn("subsession", finished, supervise).map_err(no_thread)?);
    let watch = move || watchdog.run(threads, &outcomes);
    thread::Builder::new().name("subsession-watchdog".into()).spawn(watch).map_err(no_thread)?;
    started.await.map_err(|_| Error::new(ErrorKind::Setup, "the supervisor's thread panicked"))?
}

/// Runs `main` on a thread where actors can start, and reports once all of them are dropped.
fn spawn(
    name: &str,
    finished: blocking::Sender<ShutdownResult>,
    main: impl AsyncFnOnce() -> ShutdownResult + Send + 'static,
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

async fn start_supervisor(
    settings: Settings,
    store: Option<Box<dyn AnyStore>>,
    clock: Option<Clock>,
    dedicated: Vec<Worker>,
    shutdown: ShutdownState,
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
    let (new_parents, to_enter) = blocking::channel();
    let events = broadcast::Sender::new(settings.event_buffer);
    let supervisor = Addr::new(sender);
    let engine = Arc::new(Engine {
        settings,
        time,
        store,
        supervisor,
        new_parents,
        counters: Box::default(),
        events,
        sweeps,
        reminders: Default::default(),
        shutdown,
    });
    Context::with_receiver(mailbox).run(Supervisor::new(engine.clone(), dedicated, to_enter));
    spawn_local(timers::drive_deadlines(engine.clone()));
    spawn_local(timers::follow_store_clock(engine.clone()));
    spawn_local(timers::sweep_store(engine.clone(), sweep_requests));
    Ok(engine)
}
