//! A small app with a login, behind nginx.

use actix_subsession::{
    CrossOriginProtection, ErrorPages, Session, SessionMiddleware, Sessions, Tab, TabScript,
    auth::{Auth, Credentials, Grants, Realm, RealmError, Remember, Require, ReturnTo, Subject},
};
use actix_web::{
    App, HttpResponse, HttpServer, Result,
    dev::ServerHandle,
    web::{self, Bytes, Data, Path},
};
use harness::nginx::Nginx;

struct Anyone;

impl Realm for Anyone {
    async fn authenticate(&self, given: &Credentials) -> Result<Option<String>, RealmError> {
        Ok(Some(given.account().into()))
    }

    async fn grants(&self, _: &str) -> Result<Grants, RealmError> {
        Ok(Grants::new())
    }
}

pub struct ProxiedApp {
    pub nginx: Nginx,
    server: ServerHandle,
}

impl ProxiedApp {
    pub async fn start(
        locations: &str,
        configure: impl FnOnce(SessionMiddleware) -> SessionMiddleware,
    ) -> Self {
        let sessions = Sessions::builder().start().await.unwrap();
        let auth = Auth::builder(&sessions).realm("any", Anyone).login_page("/login").build();
        let (auth, middleware) = (Data::new(auth.unwrap()), configure(sessions.middleware()));
        let server = HttpServer::new(move || {
            let report = web::to(async || "the report").wrap(Require::authenticated());
            App::new()
                .app_data(auth.clone())
                .wrap(middleware.clone())
                .wrap(CrossOriginProtection::new())
                .wrap(ErrorPages::new())
                .service(TabScript::at("/tabs.js"))
                .route("/login", web::post().to(login))
                .route("/logout", web::post().to(logout))
                .route("/report", report)
                .route("/checked", web::to(checked))
                .route("/set/{value}", web::post().to(set))
                .route("/value", web::to(value))
                .route("/cacheable", web::to(cacheable))
                .route("/step", web::to(async |tab: Tab| tab.redirect("/value")))
                .route("/upload", web::post().to(upload))
                .route("/plain", web::to(async || "plain"))
        });
        let server = server.workers(1).client_request_timeout(std::time::Duration::ZERO);
        let server = server.disable_signals().bind(("127.0.0.1", 0)).unwrap();
        let port = server.addrs()[0].port();
        let running = server.run();
        let server = running.handle();
        tokio::spawn(running);
        Self { nginx: Nginx::start(port, locations).await, server }
    }
}

impl Drop for ProxiedApp {
    fn drop(&mut self) {
        drop(self.server.stop(false));
    }
}

async fn login(subject: Subject, back: ReturnTo) -> Result<HttpResponse> {
    subject.login(Credentials::new("customer", ""), Remember::Yes).await?;
    Ok(back.redirect_or("/value"))
}

async fn logout(subject: Subject) -> Result<&'static str> {
    subject.logout().await?;
    Ok("bye")
}

async fn checked(subject: Subject) -> Result<String> {
    Ok(subject.require_authenticated().await?.principal().name().to_owned())
}

async fn set(session: Session, value: Path<String>) -> Result<&'static str> {
    session.insert("value", value.as_str()).await?;
    Ok("set")
}

async fn value(session: Session) -> Result<String> {
    Ok(session.get("value").await?.unwrap_or_default())
}

/// Asks to be cached, and has two `Vary` lines of its own.
async fn cacheable(session: Session) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok()
        .insert_header(("cache-control", "public, max-age=600"))
        .append_header(("vary", "cookie"))
        .append_header(("vary", "accept-language"))
        .body(value(session).await?))
}

async fn upload(session: Session, body: Bytes) -> Vec<u8> {
    [session.key().unwrap_or("-").as_bytes(), &body].concat()
}
