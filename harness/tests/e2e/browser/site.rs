//! A small app with a counter per tab, under a strict Content-Security-Policy.

use std::{net::SocketAddr, time::Duration};

use actix_subsession::{Builder, CookieConfig, Select, Session, Sessions, Tab, TabScript};
use actix_web::{
    App, HttpRequest, HttpResponse, HttpServer, Result,
    body::MessageBody,
    dev::{ServerHandle, ServiceRequest, ServiceResponse},
    middleware::{DefaultHeaders, Next, from_fn},
    web::{self, Data, Html},
};
use harness::browser::{Browser, Engine};
use serde_json::{Value, json};
use tokio::sync::watch;

const POLICY: &str = "default-src 'none'; script-src 'self'; connect-src http://127.0.0.1:*; \
                      frame-src 'self'; img-src data:; require-trusted-types-for 'script'";

/// Lets a test keep forks waiting, and counts those that have arrived.
#[derive(Default)]
pub struct Forks {
    pub are_held: watch::Sender<bool>,
    pub arrived: watch::Sender<usize>,
}

pub struct Site {
    pub sessions: Sessions,
    pub forks: Data<Forks>,
    address: SocketAddr,
    server: ServerHandle,
}

impl Site {
    pub async fn start() -> Self {
        Self::with(Sessions::builder()).await
    }

    /// On another host, which makes it another site. Another port would not.
    pub async fn other() -> Self {
        Self::on("127.0.0.2", Sessions::builder()).await
    }

    pub async fn with(builder: Builder) -> Self {
        Self::on("127.0.0.1", builder).await
    }

    async fn on(host: &str, builder: Builder) -> Self {
        let (sessions, forks) =
            (builder.cookie(cookie()).start().await.unwrap(), Data::new(Forks::default()));
        let (middleware, shared) = (sessions.middleware().select(Select::tab()), forks.clone());
        let server = HttpServer::new(move || {
            let headers = DefaultHeaders::new()
                .add(("content-security-policy", POLICY))
                .add(("access-control-allow-origin", "*"));
            let isolation =
                DefaultHeaders::new().add(("cross-origin-opener-policy", "same-origin"));
            App::new()
                .app_data(shared.clone())
                .wrap(middleware.clone())
                .wrap(headers)
                .wrap(from_fn(hold_forks))
                .service(TabScript::at("/tabs.js"))
                .route("/", web::to(page))
                .route("/other", web::to(page))
                .route("/isolated", web::to(page).wrap(isolation))
                .route("/without-locks", web::to(page))
                .route("/without-locks.js", web::to(remove_locks))
                .route("/blank", web::to(async || Html::new("<!doctype html><p>No script")))
                .route("/no-content", web::to(HttpResponse::NoContent))
                .route("/add", web::to(add))
                .route("/echo", web::to(echo))
                .route("/stripped", web::to(stripped))
                .route("/leave", web::to(leave))
        });
        let server = server.workers(1).client_request_timeout(Duration::ZERO).disable_signals();
        let server = server.bind((host, 0)).unwrap();
        let address = server.addrs()[0];
        let running = server.run();
        let server = running.handle();
        tokio::spawn(running);
        Self { sessions, forks, address, server }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// A browser whose one tab has counted to 1, and that tab's key.
    pub async fn visitor(&self) -> (Browser, String) {
        let browser = Browser::start().await;
        browser.go(&self.url("/")).await;
        browser.click("#add").await;
        let key = counts(&browser, 1).await;
        (browser, key)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        drop(self.server.stop(false));
    }
}

/// The default cookie, except in WebKit, which takes no `Secure` one over HTTP even on loopback.
pub fn cookie() -> CookieConfig {
    let cookie = CookieConfig::new();
    if Engine::from_env() == Engine::WebKit { cookie.insecure_http() } else { cookie }
}

/// Waits until the page shows the count `n` and its tab is ready, and gives the tab's key.
pub async fn counts(browser: &Browser, n: u32) -> String {
    let ready = format!("document.getElementById('n').textContent == {n} && subsessionTab.ready");
    browser.until(&ready).await.as_str().unwrap().to_owned()
}

/// The count that the server holds for the current tab.
pub async fn stored_count(browser: &Browser) -> Value {
    browser.run("return (await (await fetch('/echo')).json()).n").await
}

async fn hold_forks(
    forks: Data<Forks>,
    request: ServiceRequest,
    next: Next<impl MessageBody>,
) -> Result<ServiceResponse<impl MessageBody>> {
    if request.path() == "/tabs.js" && request.method() == "POST" {
        forks.arrived.send_modify(|count| *count += 1);
        forks.are_held.subscribe().wait_for(|are_held| !are_held).await.unwrap();
    }
    next.call(request).await
}

/// Browsers have no Web Locks on plain HTTP, except on loopback.
async fn remove_locks() -> HttpResponse {
    HttpResponse::Ok().content_type("text/javascript").body("delete Navigator.prototype.locks")
}

async fn page(session: Session, tab: Tab, request: HttpRequest) -> Result<HttpResponse> {
    let has_locks = request.path() != "/without-locks";
    let first = if has_locks { "" } else { r#"<script src="/without-locks.js"></script>"# };
    let (n, add) = (session.get("n").await?.unwrap_or(0), tab.link("/add"));
    Ok(HttpResponse::Ok().content_type("text/html").body(format!(
        r#"<!doctype html><link rel="icon" href="data:,">{first}<script src="/tabs.js"></script>
        <p id="n">{n}</p>
        <form method="post" action="{add}"><button id="add">Add</button></form>
        <a id="other" href="/other">Other</a> <a id="blank" href="/other" target="_blank">New</a>"#
    )))
}

async fn add(session: Session, tab: Tab) -> Result<HttpResponse> {
    session.update("n", |n: Option<u32>| n.unwrap_or(0) + 1).await?;
    Ok(tab.redirect("/"))
}

async fn echo(session: Session, request: HttpRequest, body: String) -> Result<HttpResponse> {
    let note = request.headers().get("x-note").map(|note| note.to_str().unwrap());
    let n: Option<u32> = session.get("n").await?;
    let query = request.query_string();
    Ok(HttpResponse::Ok().json(json!({ "query": query, "body": body, "note": note, "n": n })))
}

/// Redirects away any query, as a site with canonical URLs may.
async fn stripped(session: Session, tab: Tab, request: HttpRequest) -> Result<HttpResponse> {
    match tab.key() {
        Some(_) => Ok(HttpResponse::Found().insert_header(("location", "/stripped")).finish()),
        None => page(session, tab, request).await,
    }
}

async fn leave(session: Session) -> Result<&'static str> {
    session.parent().invalidate().await?;
    Ok("left")
}
