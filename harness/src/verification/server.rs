//! A real HTTP server whose handlers a test supplies request by request.

use std::{
    cell::Cell,
    collections::HashMap,
    sync::{Arc, Mutex},
};

use actix_subsession::{Select, Session, Sessions};
use actix_web::{
    App, HttpRequest, HttpServer,
    dev::ServerHandle,
    web::{self, Data, Json, Path},
};
use futures_util::future::LocalBoxFuture;
use tokio::sync::oneshot;
use uuid::Uuid;

use super::{PATIENCE, increment};
use crate::{
    http::{Client, Response},
    process::wait_for,
};

type Handler = Box<dyn FnOnce(Session, HttpRequest) -> LocalBoxFuture<'static, ()> + Send>;
type Handlers = Mutex<HashMap<String, Handler>>;

/// Two workers on a free loopback port, with the child picked by `?key=`. `/incr` adds 1 to the
/// attribute `n`, and `/n` reads it.
pub struct TestServer {
    port: u16,
    handle: ServerHandle,
    handlers: Arc<Handlers>,
    /// Each worker's thread holds a clone until it ends.
    threads: Arc<()>,
}

thread_local! {
    static SIGN_OF_LIFE: Cell<Option<Arc<()>>> = const { Cell::new(None) };
}

impl TestServer {
    /// Serves `sessions`.
    pub fn start(sessions: &Sessions) -> Self {
        let middleware = sessions.middleware().select(Select::query("key"));
        let handlers = Arc::<Handlers>::default();
        let shared = Data::from(handlers.clone());
        let threads = Arc::new(());
        let sign_of_life = Arc::downgrade(&threads);
        let app = move || {
            SIGN_OF_LIFE.set(sign_of_life.upgrade());
            App::new()
                .wrap(middleware.clone())
                .app_data(shared.clone())
                .route("/incr", web::to(async |it: Session| increment(&it).await.map(Json)))
                .route("/n", web::to(async |it: Session| it.get::<u64>("n").await.map(Json)))
                .route("/run/{handler}", web::to(run))
        };
        let server = HttpServer::new(app).workers(2).disable_signals();
        let server = server.client_request_timeout(PATIENCE).bind(("127.0.0.1", 0));
        let server = server.expect("a free port");
        let port = server.addrs()[0].port();
        let running = server.run();
        let handle = running.handle();
        tokio::spawn(running);
        Self { port, handle, handlers, threads }
    }

    /// A browser without cookies.
    pub fn client(&self) -> Client {
        Client::new(self.port)
    }

    /// Has `browser` send a request for the child `key`, which `handler` serves on a worker.
    pub async fn request<T: Send + 'static>(
        &self,
        browser: &Client,
        key: Option<&str>,
        handler: impl AsyncFnOnce(Session, HttpRequest) -> T + Send + 'static,
    ) -> T {
        self.exchange(browser, key, handler).await.0
    }

    /// Like [`request`](Self::request), and also returns the response.
    pub async fn exchange<T: Send + 'static>(
        &self,
        browser: &Client,
        key: Option<&str>,
        handler: impl AsyncFnOnce(Session, HttpRequest) -> T + Send + 'static,
    ) -> (T, Response) {
        let (reply, answer) = oneshot::channel();
        let handler: Handler = Box::new(|session, request| {
            Box::pin(async { drop(reply.send(handler(session, request).await)) })
        });
        let name = Uuid::new_v4().to_string();
        let query = key.map(|key| format!("?key={key}")).unwrap_or_default();
        self.handlers.lock().unwrap().insert(name.clone(), handler);
        let response = browser.at(self.port).post(&format!("/run/{name}{query}")).await.expect(200);
        (answer.await.expect("the handler has finished"), response)
    }

    /// Stops the workers at once, with whatever runs on them, and waits for their threads to end.
    pub async fn stop(&self) {
        self.handle.stop(false).await;
        wait_for("the workers", async || (Arc::strong_count(&self.threads) == 1).then_some(()))
            .await;
    }
}

impl Drop for TestServer {
    fn drop(&mut self) {
        drop(self.handle.stop(false));
    }
}

async fn run(
    session: Session,
    request: HttpRequest,
    name: Path<String>,
    handlers: Data<Handlers>,
) -> &'static str {
    let handler = handlers.lock().unwrap().remove(name.as_str()).expect("a test has set it");
    handler(session, request).await;
    "done"
}
