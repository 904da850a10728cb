//! An app whose realm knows its accounts as they are now, with a second factor and API tokens.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
};

use actix_subsession::{
    FlashLevel, Select,
    auth::{
        Account, Auth, AuthBuilder, Credentials, CurrentUser, Grants, LoginStep, Principal, Realm,
        RealmError, Remember, Require, ReturnTo, Subject,
    },
};
use actix_web::{
    App, HttpResponse, Result,
    web::{self, Data, Json, Path},
};
use tokio::sync::oneshot;

use super::site;
use crate::support::{self, Client, Gate, MINUTE, Server, World};

pub(super) const CODE: &str = "123456";

pub(super) struct Member(pub(super) String);

/// `ann` and `bob`, and `eve` with a second factor. Each starts with its name as its password.
#[derive(Default)]
pub(super) struct Members {
    pub(super) passwords: Mutex<HashMap<String, String>>,
    pub(super) asked: AtomicUsize,
    /// A new password for `ann` that takes effect just after the next check of one.
    pub(super) racing_change: Mutex<Option<String>>,
    /// The next look at an account says that it has begun, and waits to be told to go on.
    pub(super) slow_look: Mutex<Option<(oneshot::Sender<()>, oneshot::Receiver<()>)>>,
    /// Leaves the grants to a call of their own.
    pub(super) omits_grants: AtomicBool,
}

impl Members {
    pub(super) fn set_password(&self, name: &str, password: &str) {
        self.passwords.lock().unwrap().insert(name.into(), password.into());
    }
}

impl Realm for Members {
    async fn authenticate(&self, given: &Credentials) -> Result<Option<String>, RealmError> {
        let is_right = self
            .passwords
            .lock()
            .unwrap()
            .get(given.account())
            .is_some_and(|it| it == given.secret());
        self.racing_change.lock().unwrap().take().inspect(|new| self.set_password("ann", new));
        Ok(is_right.then(|| given.account().into()))
    }

    async fn account(&self, name: &str) -> Result<Option<Account>, RealmError> {
        self.asked.fetch_add(1, SeqCst);
        let slow_look = self.slow_look.lock().unwrap().take();
        if let Some((has_begun, go_on)) = slow_look {
            drop(has_begun);
            let _ = go_on.await;
        }
        Ok(self.passwords.lock().unwrap().get(name).map(|password| {
            let account = Account::new().stamp(password).user(Member(name.to_uppercase()));
            let account = account.second_factor(name == "eve");
            if self.omits_grants.load(SeqCst) {
                return account;
            }
            account.grants(Grants::new().role("member"))
        }))
    }
}

pub(super) fn member(name: &str) -> Principal {
    Principal::new("club", name)
}

pub(super) struct Club {
    pub(super) world: World,
    pub(super) auth: Auth,
    pub(super) members: Arc<Members>,
    pub(super) server: Server,
}

impl Club {
    pub(super) async fn new() -> Self {
        Self::with(|auth| auth).await
    }

    pub(super) async fn with(configure: impl FnOnce(AuthBuilder) -> AuthBuilder) -> Self {
        let (world, members) = (World::new().await, Arc::<Members>::default());
        ["ann", "bob", "eve"].iter().for_each(|name| members.set_password(name, name));
        let auth = configure(Auth::builder(&world.sessions).realm("club", members.clone()))
            .build()
            .unwrap();
        let (sessions, shared, realm) =
            (world.sessions.clone(), auth.clone(), Data::from(members.clone()));
        let server = Server::start(move || {
            let ok = || web::to(async || "ok");
            let strong = Require::authenticated().second_factor().within(5 * MINUTE);
            // The outer middleware takes no bearer token, as in an app with routes of both kinds.
            let inner = sessions.middleware().select(Select::query("key")).accept_bearer();
            let routes = web::scope("")
                .wrap(inner)
                .route("/begin", web::to(begin))
                .route("/code/{code}", web::to(code))
                .route("/pending", web::to(pending))
                .route("/password/{new}", web::to(change_password))
                .route("/held/{then}", web::to(held).wrap(Require::authenticated()))
                .route("/profile", web::to(profile).wrap(Require::authenticated().role("member")))
                .route("/user", web::to(profile))
                .route("/strong", ok().wrap(strong))
                .route("/leave", web::to(leave))
                .route("/goodbye", web::to(goodbye))
                .route("/flashes", web::to(flashes))
                .configure(site::routes)
                .configure(support::routes);
            App::new()
                .app_data(shared.clone())
                .app_data(realm.clone())
                .wrap(sessions.middleware())
                .service(routes)
        });
        Self { world, auth, members, server }
    }

    pub(super) fn program(&self, token: &str) -> Client {
        self.server.client().with_header("Authorization", &format!("Bearer {token}"))
    }
}

async fn begin(
    subject: Subject,
    back: ReturnTo,
    Json((account, password, remember)): Json<(String, String, bool)>,
) -> Result<HttpResponse> {
    let remember = if remember { Remember::Yes } else { Remember::No };
    Ok(
        match subject
            .begin_login(Credentials::new(account, password), remember, back.target())
            .await?
        {
            LoginStep::LoggedIn(_) => HttpResponse::Ok().finish(),
            _ => HttpResponse::Accepted().finish(),
        },
    )
}

async fn pending(subject: Subject) -> Result<String> {
    Ok(subject.pending_principal().await?.map_or("nobody".into(), |it| it.name().into()))
}

async fn code(subject: Subject, code: Path<String>) -> Result<String> {
    let attempt = subject.attempt_second_factor().await?;
    let page = attempt.return_to();
    attempt.finish(*code == CODE).await?;
    Ok(page.unwrap_or_default())
}

/// The password `slow` waits at the gate once it has taken effect.
async fn change_password(
    request: actix_web::HttpRequest,
    subject: Subject,
    members: Data<Members>,
    new: Path<String>,
) -> Result<&'static str> {
    let identity = subject.require_authenticated().await?;
    let change = async {
        members.set_password(identity.principal().name(), &new);
        if *new == "slow" {
            let _ = Gate::announce(&request, subject.session()).await;
        }
        Ok("changed")
    };
    subject.change_account(change).await
}

/// Waits at the gate, as for a slow body, and then issues a token or changes the account.
async fn held(
    request: actix_web::HttpRequest,
    subject: Subject,
    then: Path<String>,
) -> Result<String> {
    let _ = Gate::announce(&request, subject.session()).await;
    if *then == "token" {
        return Ok(subject.token().await?.issue().await?.secret().into());
    }
    subject.change_account(async { Ok("changed".into()) }).await
}

async fn profile(user: CurrentUser<Member>) -> String {
    let Member(name) = &*user;
    name.clone()
}

/// Revokes the caller's own logins, and says so on the next page.
async fn leave(subject: Subject, auth: Auth) -> Result<&'static str> {
    auth.revoke_all(subject.require_authenticated().await?.principal()).await?;
    subject.session().flash(FlashLevel::Info, "Goodbye").await?;
    Ok("ok")
}

async fn goodbye(subject: Subject) -> Result<&'static str> {
    subject.logout().await?;
    subject.session().flash(FlashLevel::Info, "Goodbye").await?;
    Ok("ok")
}

async fn flashes(subject: Subject) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(subject.session().take_flashes().await?))
}
