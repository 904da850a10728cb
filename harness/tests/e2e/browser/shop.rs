//! A shop and its admin area under one cookie, behind a link that can be slow, and pages elsewhere
//! that post to them.

use std::{net::SocketAddr, time::Duration};

use actix_subsession::{
    CrossOriginProtection, Repost, Select, Session, Sessions,
    auth::{Auth, Credentials, Grants, Realm, RealmError, Remember, Subject},
};
use actix_web::{
    App, HttpRequest, HttpResponse, HttpServer, Responder, Result, Scope,
    body::MessageBody,
    dev::{ServerHandle, ServiceRequest, ServiceResponse},
    http::header::{self, HeaderValue},
    middleware::{Next, from_fn},
    web::{self, Data, Form, Html, Redirect},
};
use harness::{browser::Browser, proxy::Proxy};
use serde_json::{Value, json};
use tokio::sync::watch;

use super::site::cookie;

/// Replaces the policy of every response of the shop.
const STRICT_POLICY: &str =
    "default-src 'none'; script-src 'self'; form-action 'self'; base-uri 'none'; img-src data:";

/// What the other site posts as the field `note`.
pub const NOTE: &str = "\"><script>alert(1)</script> & é\r\n+%20";

/// The paths of the posts that have been carried out.
type Handled = watch::Sender<Vec<String>>;

pub struct Shop {
    pub sessions: Sessions,
    /// Between the browser and the shop.
    pub link: Proxy,
    /// While it is set, requests are carried out but their answers wait.
    pub holds_answers: watch::Sender<bool>,
    handled: Data<Handled>,
    /// On another port of the shop's host, so browsers send the shop's cookie with its posts.
    pub other_origin: SocketAddr,
    /// On another host, so browsers withhold the cookie.
    pub other_site: SocketAddr,
    server: ServerHandle,
}

impl Shop {
    pub async fn start() -> Self {
        Self::launch(false).await
    }

    pub async fn with_strict_policy() -> Self {
        Self::launch(true).await
    }

    async fn launch(is_strict: bool) -> Self {
        let sessions = Sessions::builder().cookie(cookie()).start().await.unwrap();
        let auth = Auth::builder(&sessions).realm("people", Anyone).build().unwrap();
        let handled = Data::new(Handled::default());
        let (holds_answers, is_holding) = watch::channel(false);
        let (shared, middleware) = (handled.clone(), sessions.middleware());
        let server = HttpServer::new(move || {
            let [shop, admin] = ["shop", "admin"]
                .map(|name| area(name).wrap(middleware.clone().select(Select::fixed(name))));
            App::new()
                .app_data(auth.clone())
                .app_data(shared.clone())
                .app_data(Data::new(is_holding.clone()))
                .app_data(IsStrict(is_strict))
                .wrap(CrossOriginProtection::new().exempt("/shop/return").exempt("/shop/callback"))
                .wrap(from_fn(observe))
                .service(shop)
                .service(admin)
                .route("/elsewhere", web::get().to(elsewhere))
                .route("/favicon.ico", web::to(HttpResponse::NoContent))
        });
        let mut server = server.workers(1).client_request_timeout(Duration::ZERO).disable_signals();
        for host in ["127.0.0.1", "127.0.0.1", "127.0.0.2"] {
            server = server.bind((host, 0)).unwrap();
        }
        let [own, other_origin, other_site] = server.addrs().try_into().unwrap();
        let running = server.run();
        let server = running.handle();
        tokio::spawn(running);
        let link = Proxy::start(own.port()).await;
        Self { sessions, link, holds_answers, handled, other_origin, other_site, server }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.link.port())
    }

    /// Logs in at the admin area, and puts one item into the shop's cart.
    pub async fn prepare(&self, browser: &Browser) {
        browser.go(&self.url("/admin/")).await;
        browser.next_page(browser.click("#login")).await;
        browser.go(&self.url("/shop/")).await;
        browser.next_page(browser.click("#add")).await;
        assert_eq!(shown(browser).await, json!({ "user": null, "cart": 1, "note": null }));
    }

    /// Goes to a page at `origin`, and sends its form, which posts to the shop's `path`.
    pub async fn post_from(&self, origin: SocketAddr, browser: &Browser, path: &str) {
        browser.go(&format!("http://{origin}/elsewhere?{}", self.url(path))).await;
        browser.next_page(browser.click("#send")).await;
    }

    /// Loads the page of the area `name`, and gives what its session holds.
    pub async fn look_at(&self, browser: &Browser, name: &str) -> Value {
        browser.go(&self.url(&format!("/{name}/"))).await;
        shown(browser).await
    }

    pub fn times_handled(&self, path: &str) -> usize {
        self.handled.borrow().iter().filter(|handled| *handled == path).count()
    }
}

impl Drop for Shop {
    fn drop(&mut self) {
        drop(self.server.stop(false));
    }
}

/// Waits for an area's page, and gives the user, cart and note on it.
pub async fn shown(browser: &Browser) -> Value {
    browser.until("JSON.parse(document.getElementById('state').textContent)").await
}

struct Anyone;

impl Realm for Anyone {
    async fn authenticate(&self, given: &Credentials) -> Result<Option<String>, RealmError> {
        Ok(Some(given.account().into()))
    }

    async fn grants(&self, _name: &str) -> Result<Grants, RealmError> {
        Ok(Grants::new())
    }
}

struct IsStrict(bool);

async fn observe(
    handled: Data<Handled>,
    is_holding: Data<watch::Receiver<bool>>,
    request: ServiceRequest,
    next: Next<impl MessageBody>,
) -> Result<ServiceResponse<impl MessageBody>> {
    let mut response = next.call(request).await?;
    let request = response.request().clone();
    if request.method() == "POST" && response.status().is_redirection() {
        handled.send_modify(|paths| paths.push(request.path().to_owned()));
    }
    let _ = is_holding.get_ref().clone().wait_for(|is_holding| !is_holding).await;
    if request.app_data::<IsStrict>().unwrap().0 && request.path().starts_with("/shop") {
        let policy = HeaderValue::from_static(STRICT_POLICY);
        response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy);
    }
    Ok(response)
}

fn area(name: &str) -> Scope {
    web::scope(name)
        .route("/", web::get().to(page))
        .route("/add", web::post().to(add))
        .route("/login", web::post().to(log_in))
        .route("/return", web::post().to(come_back))
        .service(web::resource("/callback").wrap(Repost::new()).post(callback))
}

async fn page(session: Session, subject: Subject, request: HttpRequest) -> Result<Html> {
    let state = json!({
        "user": subject.principal().await?.map(|principal| principal.name().to_owned()),
        "cart": session.get::<u32>("cart").await?,
        "note": session.get::<String>("note").await?,
    });
    let account = if request.path() == "/admin/" { "manager" } else { "customer" };
    Ok(Html::new(format!(
        r#"<!doctype html><p id="state">{}</p>
        <form method="post" action="add"><button id="add">Add</button></form>
        <form method="post" action="login?{account}"><button id="login">Log in</button></form>"#,
        escape(&state.to_string())
    )))
}

fn to_page() -> Redirect {
    Redirect::to("./").see_other()
}

async fn add(session: Session) -> Result<impl Responder> {
    session.update("cart", |n: Option<u32>| n.unwrap_or(0) + 1).await?;
    Ok(to_page())
}

/// The query is the account.
async fn log_in(subject: Subject, request: HttpRequest) -> Result<Redirect> {
    subject.login(Credentials::new(request.query_string(), ""), Remember::No).await?;
    Ok(to_page())
}

type Fields = Form<Vec<(String, String)>>;

/// Writes without asking for the session first, and with a query logs that account in.
async fn come_back(
    subject: Subject,
    session: Session,
    request: HttpRequest,
    fields: Fields,
) -> Result<Redirect> {
    session.insert("note", &fields[0].1).await?;
    if request.query_string().is_empty() { Ok(to_page()) } else { log_in(subject, request).await }
}

/// Needs the session, as a check of OAuth's `state` does.
async fn callback(session: Session, fields: Fields) -> Result<Redirect> {
    assert_eq!(session.get("cart").await?, Some(1));
    assert_eq!(json!(fields.0), json!([["note", NOTE], ["submit", "1"], ["action", "2"]]));
    session.insert("note", &fields[0].1).await?;
    Ok(to_page())
}

/// A form that posts to the URL in the query. Two fields are named like members of a form.
async fn elsewhere(request: HttpRequest) -> Html {
    Html::new(format!(
        r#"<!doctype html><form method="post" action="{}"><input type="hidden" name="note" value="{}">
        <input type="hidden" name="submit" value="1"><input type="hidden" name="action" value="2">
        <button id="send">Send</button></form>"#,
        escape(request.query_string()),
        escape(NOTE),
    ))
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}
