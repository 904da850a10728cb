//! Code written for actix-session and actix-identity, behind the bridge.

mod app;
mod first_step;
mod migration;
mod races;
mod versions;

use std::time::Duration;

use actix_identity::IdentityMiddleware;
use actix_subsession::{Birth, Bridge, Select, Sessions};
use actix_web::{
    App, HttpServer,
    body::MessageBody,
    dev::{ServerHandle, ServiceFactory, ServiceRequest, ServiceResponse},
};
use harness::http::Client;

/// An HTTP server with two workers on a free loopback port.
struct Server {
    port: u16,
    handle: ServerHandle,
}

impl Server {
    fn start<T, B>(app: impl Fn() -> App<T> + Clone + Send + 'static) -> Self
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
        let server = HttpServer::new(app).workers(2).disable_signals();
        let server = server.client_request_timeout(Duration::ZERO).bind(("127.0.0.1", 0)).unwrap();
        let (port, running) = (server.addrs()[0].port(), server.run());
        let handle = running.handle();
        tokio::spawn(running);
        Self { port, handle }
    }

    fn browser(&self) -> Client {
        Client::new(self.port)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.handle.stop(false));
    }
}

async fn sessions() -> Sessions {
    Sessions::builder().birth(Birth::Empty).start().await.unwrap()
}

/// The app as it was written.
fn before(identity: fn() -> IdentityMiddleware) -> Server {
    use actix_session_0_11::{SessionMiddleware, storage::CookieSessionStore};

    let key = actix_web::cookie::Key::generate();
    Server::start(move || {
        App::new()
            .wrap(identity())
            .wrap(SessionMiddleware::new(CookieSessionStore::default(), key.clone()))
            .configure(app::routes)
    })
}

/// The same app with other set-up lines.
fn after(sessions: &Sessions, identity: fn() -> IdentityMiddleware) -> Server {
    let middleware = sessions.middleware().select(Select::path_segment(0));
    Server::start(move || {
        App::new()
            .wrap(identity())
            .wrap(Bridge::actix_session_0_11())
            .wrap(middleware.clone())
            .configure(app::routes)
    })
}
