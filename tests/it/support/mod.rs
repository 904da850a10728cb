//! Sessions on a virtual clock, and servers on real sockets.

#[allow(dead_code, unreachable_pub, reason = "the harness uses the rest")]
#[path = "../../../harness/src/http.rs"]
mod http;
mod routes;

use std::{env, fmt::Debug, time::Duration};

use actix_subsession::{
    Builder, EndReason, Error, ErrorKind, EventKind, Events, Select, Session, SessionMiddleware,
    Sessions,
    test::{self, Browser, Clock, Footprint},
};
use actix_web::{
    App, HttpServer,
    body::MessageBody,
    dev::{ServerHandle, ServiceFactory, ServiceRequest, ServiceResponse},
};
pub(crate) use http::{Client, Response};
pub(crate) use routes::{Gate, routes};
use tempfile::TempDir;

pub(crate) const MILLISECOND: Duration = Duration::from_millis(1);
pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const MINUTE: Duration = Duration::from_secs(60);

pub(crate) struct World {
    pub(crate) sessions: Sessions,
    pub(crate) clock: Clock,
    _directory: Option<TempDir>,
}

impl World {
    /// With the defaults, on the store under test.
    pub(crate) async fn new() -> Self {
        Self::with(|builder| builder).await
    }

    /// On the store under test.
    pub(crate) async fn with(configure: impl FnOnce(Builder) -> Builder) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let world =
            Self::in_memory(|builder| configure(on_store_under_test(builder, &directory))).await;
        Self { _directory: Some(directory), ..world }
    }

    /// For what holds only without a store, or with one that `configure` sets.
    pub(crate) async fn in_memory(configure: impl FnOnce(Builder) -> Builder) -> Self {
        let clock = Clock::new();
        // A busy machine must not look like a store that hangs.
        let builder = Sessions::builder().clock(clock.clone()).store_timeout(MINUTE);
        Self { sessions: configure(builder).start().await.unwrap(), clock, _directory: None }
    }

    pub(crate) fn browser(&self) -> Browser {
        Browser::new(&self.sessions)
    }

    /// Advances the clock and waits for the timers.
    pub(crate) async fn pass(&self, span: Duration) -> Footprint {
        self.clock.advance(span);
        test::settle(&self.sessions).await.unwrap()
    }

    /// Serves [`routes`], with the child picked by `?key=`.
    pub(crate) fn serve(&self) -> Server {
        Server::of_routes(self.sessions.middleware().select(Select::query("key")))
    }
}

#[cfg_attr(not(feature = "file"), expect(unused_variables))]
fn on_store_under_test(builder: Builder, directory: &TempDir) -> Builder {
    match env::var("SUBSESSION_TEST_STORE").as_deref().unwrap_or("memory") {
        "memory" => builder,
        #[cfg(feature = "file")]
        "file" => builder
            .store(actix_subsession::store::FileStore::new(directory.path().join("sessions"))),
        #[cfg(feature = "redis")]
        url if url.starts_with("redis") => {
            let prefix = uuid::Uuid::new_v4().simple().to_string();
            builder.store(actix_subsession::store::RedisStore::new(url).prefix(prefix))
        }
        #[cfg(feature = "postgres")]
        url if url.starts_with("postgres") => {
            let prefix = uuid::Uuid::new_v4().simple().to_string();
            builder.store(actix_subsession::store::PostgresStore::new(url).prefix(prefix))
        }
        other => panic!("SUBSESSION_TEST_STORE is {other:?}: unknown, or its feature is off"),
    }
}

/// An HTTP server with three workers on a free loopback port.
pub(crate) struct Server {
    pub(crate) port: u16,
    /// Holds the routes of [`routes`] that stand for a slow handler.
    pub(crate) gate: Gate,
    handle: ServerHandle,
}

impl Server {
    pub(crate) fn start<T, B>(app: impl Fn() -> App<T> + Clone + Send + 'static) -> Self
    where
        T: ServiceFactory<
                ServiceRequest,
                Config = (),
                Response = ServiceResponse<B>,
                Error = actix_web::Error,
                InitError = (),
            > + 'static,
        B: MessageBody + 'static,
    {
        let gate = Gate::default();
        let shared = gate.clone();
        let server =
            HttpServer::new(move || app().app_data(shared.clone())).workers(3).disable_signals();
        let server = server.client_request_timeout(MINUTE).bind(("127.0.0.1", 0)).unwrap();
        let port = server.addrs()[0].port();
        let running = server.run();
        let handle = running.handle();
        tokio::spawn(running);
        Self { port, gate, handle }
    }

    pub(crate) fn of_routes(middleware: SessionMiddleware) -> Self {
        Self::start(move || App::new().wrap(middleware.clone()).configure(routes))
    }

    /// A browser without cookies.
    pub(crate) fn client(&self) -> Client {
        Client::new(self.port)
    }

    /// Stops the workers at once.
    pub(crate) async fn stop(self) {
        self.handle.stop(false).await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.handle.stop(false));
    }
}

/// The events so far as text: `created`, `renewed` or the reason of an end, then any key.
pub(crate) fn drain(events: &mut Events) -> Vec<String> {
    let describe = |kind: EventKind, reason: Option<EndReason>| {
        reason.map_or_else(|| kind.to_string(), |reason| reason.to_string())
    };
    let all = std::iter::from_fn(|| events.try_recv()).map(Result::unwrap);
    all.map(|event| {
        let what = describe(event.kind(), event.reason());
        event.id().key().map_or(what.clone(), |key| format!("{what} {key}"))
    })
    .collect()
}

/// Asserts the kind of a failure, and returns its message.
#[track_caller]
pub(crate) fn fails<T: Debug>(result: Result<T, Error>, kind: ErrorKind) -> String {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), kind, "{error:?}");
    error.to_string()
}

/// Blocks the thread of the session's actor inside a closure until the result is dropped.
pub(crate) async fn stall(session: &Session) -> std::sync::mpsc::Sender<()> {
    let (hold, released) = std::sync::mpsc::channel();
    let (entered, mut is_inside) = tokio::sync::mpsc::unbounded_channel();
    let session = session.clone();
    let wait = move |_: &mut actix_subsession::Transaction<'_>| {
        let _ = (entered.send(()), released.recv());
        Ok(())
    };
    tokio::spawn(async move { session.transact(wait).await });
    is_inside.recv().await.unwrap();
    hold
}
