//! An app with the realms `shop` and `admin`, in which `?key=` picks the child.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
};

use actix_subsession::{
    Select, Session,
    auth::{
        Auth, AuthBuilder, Credentials, Grants, Permission, Principal, Realm, RealmError, Remember,
        Require, ReturnTo, Subject,
    },
};
use actix_web::{
    App, HttpResponse, Result,
    web::{self, Json, Path, ServiceConfig},
};
use serde_json::json;
use tokio::sync::{mpsc, oneshot};

use crate::support::{self, Client, Response, Server, World};

pub(super) const COOKIE: &str = "__Host-session";
pub(super) const REMEMBER_COOKIE: &str = "__Host-session-remember";

/// A realm in which each account has its name as its password.
#[derive(Default)]
pub(super) struct Accounts {
    grants: Mutex<HashMap<String, Grants>>,
    pub(super) is_down: AtomicBool,
    pub(super) asked: AtomicUsize,
}

impl Accounts {
    pub(super) fn of(names: &[&str]) -> Arc<Self> {
        let accounts = Arc::<Self>::default();
        names.iter().for_each(|name| accounts.grant(name, Grants::new()));
        accounts
    }

    pub(super) fn grant(&self, name: &str, grants: Grants) {
        self.grants.lock().unwrap().insert(name.into(), grants);
    }

    fn find(&self, name: &str) -> Result<Option<Grants>, RealmError> {
        self.asked.fetch_add(1, SeqCst);
        if self.is_down.load(SeqCst) {
            return Err("db-7 refused the connection".into());
        }
        Ok(self.grants.lock().unwrap().get(name).cloned())
    }
}

impl Realm for Accounts {
    async fn authenticate(&self, given: &Credentials) -> Result<Option<String>, RealmError> {
        let is_right = self.find(given.account())?.is_some() && given.secret() == given.account();
        Ok(is_right.then(|| given.account().into()))
    }

    async fn grants(&self, name: &str) -> Result<Grants, RealmError> {
        Ok(self.find(name)?.unwrap_or_default())
    }
}

pub(super) fn permission(text: &str) -> Permission {
    text.parse().unwrap()
}

pub(super) fn in_shop(name: &str) -> Principal {
    Principal::new("shop", name)
}

pub(super) fn in_admin(name: &str) -> Principal {
    Principal::new("admin", name)
}

pub(super) struct Site {
    pub(super) world: World,
    pub(super) auth: Auth,
    /// `customer` and `guest`.
    pub(super) shop: Arc<Accounts>,
    /// `clerk`, and `manager` with the role `boss` and `report:*`.
    pub(super) admin: Arc<Accounts>,
}

impl Site {
    pub(super) async fn new() -> Self {
        Self::with(|auth| auth).await
    }

    pub(super) async fn with(configure: impl FnOnce(AuthBuilder) -> AuthBuilder) -> Self {
        Self::in_world(World::new().await, configure)
    }

    pub(super) fn in_world(
        world: World,
        configure: impl FnOnce(AuthBuilder) -> AuthBuilder,
    ) -> Self {
        let (shop, admin) = (Accounts::of(&["customer", "guest"]), Accounts::of(&["clerk"]));
        admin.grant("manager", Grants::new().role("boss").permission(permission("report:*")));
        let auth = Auth::builder(&world.sessions).realm("shop", shop.clone());
        let auth = configure(auth.realm("admin", admin.clone())).build().unwrap();
        Self { world, auth, shop, admin }
    }

    /// The subject of a new browser's child `main`.
    pub(super) fn subject(&self) -> Subject {
        self.auth.subject(self.world.browser().session().child("main").unwrap())
    }

    pub(super) async fn signed_in(&self, principal: Principal) -> Subject {
        self.world.browser().login_verified(&self.auth, Some("main"), principal).await.unwrap()
    }

    pub(super) fn serve(&self) -> Server {
        self.serve_with_sockets().0
    }

    /// `/login` logs in. `/` hands its subject over, and answers once the sender is dropped.
    pub(super) fn serve_with_open_requests(
        &self,
    ) -> (Server, mpsc::UnboundedReceiver<(Subject, oneshot::Sender<()>)>) {
        let (requests, opened) = mpsc::unbounded_channel();
        let middleware = self.world.sessions.middleware().select(Select::query("key"));
        let auth = self.auth.clone();
        let server = Server::start(move || {
            let requests = requests.clone();
            let hold = move |subject: Subject| {
                let (done, is_done) = oneshot::channel();
                requests.send((subject, done)).unwrap();
                async move { is_done.await.map_or("dropped", |()| "done") }
            };
            let app = App::new().app_data(auth.clone()).wrap(middleware.clone());
            app.route("/login", web::to(login)).route("/", web::to(hold))
        });
        (server, opened)
    }

    /// `/socket` hands its subject to the receiver, as a socket's task would hold it.
    pub(super) fn serve_with_sockets(&self) -> (Server, mpsc::UnboundedReceiver<Subject>) {
        let (sockets, opened) = mpsc::unbounded_channel();
        let middleware = self.world.sessions.middleware().select(Select::query("key"));
        let auth = self.auth.clone();
        let server = Server::start(move || {
            let sockets = sockets.clone();
            let socket = move |subject: Subject| {
                let sockets = sockets.clone();
                async move {
                    subject.session().create().await?;
                    subject.identity().await?;
                    sockets.send(subject).unwrap();
                    Result::<_>::Ok("open")
                }
            };
            let app = App::new().app_data(auth.clone()).wrap(middleware.clone());
            app.configure(routes).configure(support::routes).route("/socket", web::to(socket))
        });
        (server, opened)
    }
}

pub(super) fn routes(config: &mut ServiceConfig) {
    let ok = || web::to(async || "ok");
    let logout = async |subject: Subject| subject.logout().await.map(Json);
    let others = async |subject: Subject| subject.revoke_others().await.map(Json);
    let stateless = Require::anonymous().no_session_creation();
    let removal = format!("{COOKIE}=; Max-Age=0");
    let restart = move || {
        let response = HttpResponse::Ok().insert_header(("set-cookie", removal.clone())).finish();
        std::future::ready(response)
    };
    config
        .route("/login", web::post().to(login))
        .route("/own-login/{name}", web::to(own_login))
        .route("/me", web::to(me))
        .route("/logout", web::to(logout))
        .route("/logout-with-flash", web::to(logout_with_flash))
        .route("/logout-others", web::to(others))
        .route("/run-as/{name}", web::to(run_as))
        .route("/restart-browser", web::to(restart))
        .route("/admin", ok().wrap(Require::authenticated().realm("admin")))
        .route("/report", web::to(report).wrap(Require::authenticated().permission("report:read")))
        .route("/boss", ok().wrap(Require::anonymous().role("boss")))
        .route("/account", ok().wrap(Require::authenticated()))
        .route("/greeting", ok().wrap(Require::authenticated_or_remembered()))
        .route("/recent", ok().wrap(Require::authenticated().within(5 * support::MINUTE)))
        .route("/poll", ok().wrap(Require::authenticated().passive()))
        .service(
            web::scope("/known")
                .wrap(Require::authenticated_or_remembered())
                .configure(support::routes),
        )
        .service(web::scope("/stateless").wrap(stateless).configure(support::routes));
}

/// Writes to the session before and after, as a login flow and a flash message do.
async fn login(
    subject: Subject,
    session: Session,
    back: ReturnTo,
    Json((account, password, remember)): Json<(String, String, bool)>,
) -> Result<HttpResponse> {
    session.info().await?;
    let remember = if remember { Remember::Yes } else { Remember::No };
    subject.login(Credentials::new(account, password), remember).await?;
    session.create().await?;
    Ok(back.redirect_or("/home"))
}

/// The login of an app that keeps its own in an attribute.
async fn own_login(session: Session, name: Path<String>) -> Result<&'static str> {
    session.renew_for_login(&name).await?;
    session.insert("user", &*name).await?;
    Ok("ok")
}

async fn logout_with_flash(subject: Subject) -> Result<&'static str> {
    subject.identity().await?;
    subject.logout().await?;
    subject.session().insert("flash", 1).await?;
    Ok("ok")
}

async fn me(subject: Subject) -> Result<String> {
    Ok(subject.identity().await?.map_or("nobody".into(), |identity| {
        let how = if identity.is_remembered() { "remembered " } else { "" };
        format!("{how}{}", identity.principal().name())
    }))
}

async fn run_as(subject: Subject, name: Path<String>) -> Result<&'static str> {
    subject.run_as(in_shop(&name)).await?;
    Ok("ok")
}

async fn report(subject: Subject) -> Result<&'static str> {
    subject.require_permission(&permission("report:read")).await?;
    Ok("ok")
}

/// What a user does on the site.
pub(super) trait User {
    async fn submit(&self, url: &str, account: &str, password: &str, remember: bool) -> Response;

    async fn log_in(&self, key: &str, account: &str) -> Response {
        self.submit(&url("/login", key), account, account, false).await.expect(303)
    }

    async fn log_in_for_good(&self, key: &str, account: &str) -> Response {
        self.submit(&url("/login", key), account, account, true).await.expect(303)
    }

    async fn visit(&self, path: &str, key: &str) -> Response;

    async fn me(&self, key: &str) -> String {
        self.visit("/me", key).await.expect(200).body
    }

    async fn attributes(&self, key: &str) -> String {
        self.visit("/attrs", key).await.expect(200).body
    }

    /// Drops the session cookie.
    async fn restart(&self) {
        self.visit("/restart-browser", "").await.expect(200);
    }
}

impl User for Client {
    async fn submit(&self, url: &str, account: &str, password: &str, remember: bool) -> Response {
        self.send("POST", url, &json!([account, password, remember]).to_string()).await
    }

    async fn visit(&self, path: &str, key: &str) -> Response {
        self.get(&url(path, key)).await
    }
}

/// An empty key stands for the parent.
fn url(path: &str, key: &str) -> String {
    if key.is_empty() { path.into() } else { format!("{path}?key={key}") }
}
