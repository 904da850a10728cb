//! The server that the benchmarks load, on this crate. `peer` serves the same routes on the others.
//!
//! `ours --port N --workers N [--store file:PATH|redis://…|postgres://…] [--sleep-after-ms N] [--login]
//! [--virtual-clock]`

use std::{net::Ipv4Addr, time::Duration};

use actix_subsession::{
    Builder, CookieConfig, Select, Session, Sessions,
    auth::{
        Auth, Credentials, Grants, LoginOn, Realm, RealmError, Remember, Require, Rules, Subject,
    },
    store::{FileStore, RedisStore},
    test::{self, Browser, Clock},
};
use actix_web::{
    App, HttpResponse, HttpServer, Result,
    web::{self, Data, Json, Path, ServiceConfig},
};
use anyhow::{bail, ensure};
use benches::{FLASH, FORM, PAGE, edit};
use serde_json::Value;

const MINUTE: Duration = Duration::from_secs(60);

async fn get(session: Session, name: Path<String>) -> Result<Option<Json<Value>>> {
    Ok(session.get(&name).await?.map(Json))
}

async fn put(session: Session, name: Path<String>, value: Json<Value>) -> Result<HttpResponse> {
    session.insert(&name, value.0).await?;
    Ok(HttpResponse::NoContent().finish())
}

async fn increment(session: Session, name: Path<String>) -> Result<Json<u64>> {
    Ok(Json(session.update(&name, |n: Option<u64>| n.unwrap_or(0) + 1).await?))
}

async fn page(session: Session) -> Result<Json<usize>> {
    let mut bytes = 0;
    for name in PAGE {
        bytes += session.get::<String>(name).await?.map_or(0, |value| value.len());
    }
    session.remove::<String>(FLASH).await?;
    Ok(Json(bytes))
}

async fn form(session: Session) -> Result<HttpResponse> {
    for name in FORM {
        let value = edit(session.get(name).await?);
        session.insert(name, value).await?;
    }
    Ok(HttpResponse::NoContent().finish())
}

async fn transact(session: Session) -> Result<HttpResponse> {
    let edits = session.transact(|attributes| {
        FORM.into_iter().try_for_each(|name| attributes.insert(name, edit(attributes.get(name)?)))
    });
    edits.await?;
    Ok(HttpResponse::NoContent().finish())
}

async fn login(subject: Subject) -> Result<HttpResponse> {
    subject.login(Credentials::new("user", ""), Remember::No).await?;
    Ok(HttpResponse::NoContent().finish())
}

/// `Rules` has checked the login, and the handler asks whose it is.
async fn page_of_user(subject: Subject, session: Session) -> Result<Json<usize>> {
    subject.principal().await?;
    page(session).await
}

/// Creates parents that end after five minutes, well before those of the load.
async fn doom(sessions: Sessions, count: Path<usize>) -> Result<HttpResponse> {
    for _ in 0..*count {
        let parent = Browser::new(&sessions).session();
        parent.child("c0")?.insert("a0", Value::from("x".repeat(64))).await?;
        parent.set_idle_timeout(5 * MINUTE).await?;
    }
    Ok(HttpResponse::NoContent().finish())
}

/// Advances the virtual clock, and answers when the timers have done all that came due.
async fn pass(sessions: Sessions, clock: Data<Clock>, minutes: Path<u32>) -> Result<HttpResponse> {
    clock.advance(*minutes * MINUTE);
    test::settle(&sessions).await?;
    Ok(HttpResponse::NoContent().finish())
}

struct Anybody;

impl Realm for Anybody {
    async fn authenticate(&self, given: &Credentials) -> Result<Option<String>, RealmError> {
        Ok(Some(given.account().into()))
    }

    async fn grants(&self, _: &str) -> Result<Grants, RealmError> {
        Ok(Grants::new())
    }
}

fn with_store(builder: Builder, store: &str) -> anyhow::Result<Builder> {
    Ok(match store.split_once(':') {
        Some(("file", path)) => builder.store(FileStore::new(path)),
        Some(("redis", _)) => builder.store(RedisStore::new(store)),
        #[cfg(feature = "postgres")]
        Some(("postgres", _)) => builder.store(actix_subsession::store::PostgresStore::new(store)),
        _ => bail!("unknown store {store}"),
    })
}

fn routes(app: &mut ServiceConfig) {
    app.route("/plain", web::get().to(async || "ok"))
        .service(web::resource("/attr/{name}").get(get).put(put))
        .route("/incr/{name}", web::post().to(increment))
        .route("/page", web::get().to(page))
        .route("/form", web::post().to(form))
        .route("/transact", web::post().to(transact))
        .route("/stats", web::get().to(async |sessions: Sessions| Json(sessions.stats())))
        .route("/doom/{count}", web::post().to(doom))
        .route("/pass/{minutes}", web::post().to(pass));
}

fn routes_with_login(app: &mut ServiceConfig, auth: &Auth) {
    let rules =
        Rules::new().path("/page", Require::authenticated()).path("/**", Require::anonymous());
    let guarded = web::scope("")
        .wrap(rules)
        .service(web::resource("/attr/{name}").get(get).put(put))
        .route("/page", web::get().to(page_of_user))
        .route("/login", web::post().to(login));
    app.app_data(auth.clone()).service(guarded);
}

#[actix_web::main]
async fn main() -> anyhow::Result<()> {
    let mut args = pico_args::Arguments::from_env();
    let (port, workers) = (args.value_from_str("--port")?, args.value_from_str("--workers")?);
    let mut builder = Sessions::builder().cookie(CookieConfig::new().insecure_http());
    if let Some(store) = args.opt_value_from_str::<_, String>("--store")? {
        builder = with_store(builder, &store)?;
    }
    if let Some(millis) = args.opt_value_from_str("--sleep-after-ms")? {
        builder = builder.sleep_after(Duration::from_millis(millis));
    }
    let clock = Clock::new();
    if args.contains("--virtual-clock") {
        builder = builder.clock(clock.clone());
    }
    let has_login = args.contains("--login");
    let unknown = args.finish();
    ensure!(unknown.is_empty(), "unknown arguments: {unknown:?}");

    let sessions = builder.start().await?;
    // One login for the browser, as the peer has.
    let auth = Auth::builder(&sessions).realm("all", Anybody).login_on(LoginOn::Parent).build()?;
    let app = move || {
        App::new()
            .wrap(sessions.middleware().select(Select::query("uiid")))
            .app_data(Data::new(clock.clone()))
            .configure(|app| if has_login { routes_with_login(app, &auth) } else { routes(app) })
    };
    Ok(HttpServer::new(app).workers(workers).bind((Ipv4Addr::LOCALHOST, port))?.run().await?)
}
