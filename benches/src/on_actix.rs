//! actix-session on its memory store or on Redis.

use std::net::SocketAddr;

use actix_session::{
    Session, SessionMiddleware,
    config::CookieContentSecurity,
    storage::{MemorySessionStore, RedisSessionStore, SessionStore},
};
use actix_web::{App, HttpResponse, HttpServer, Result, cookie::Key, web};
use benches::{FLASH, FORM, PAGE, edit};
use serde_json::Value;

use crate::{Child, redis_per_worker::RedisPerWorker};

/// Above anything a scenario creates: a full store evicts live sessions.
const CAPACITY: usize = 10_000_000;

pub(crate) struct Setup {
    pub(crate) redis_url: Option<String>,
    /// Encrypt the cookie, as the library does by default, instead of signing it.
    pub(crate) encrypt: bool,
    /// One Redis connection for all workers, as the library's guide has it, instead of one each.
    pub(crate) share_connection: bool,
}

pub(crate) async fn serve(address: SocketAddr, workers: usize, setup: Setup) -> anyhow::Result<()> {
    let security =
        if setup.encrypt { CookieContentSecurity::Private } else { CookieContentSecurity::Signed };
    match setup.redis_url {
        None => {
            let store = MemorySessionStore::with_capacity(CAPACITY);
            serve_on(store, security, address, workers).await
        }
        Some(url) if setup.share_connection => {
            let store = RedisSessionStore::new(url).await?;
            serve_on(store, security, address, workers).await
        }
        Some(url) => serve_on(RedisPerWorker::new(url), security, address, workers).await,
    }
}

async fn serve_on(
    store: impl SessionStore + Clone + Send + 'static,
    security: CookieContentSecurity,
    address: SocketAddr,
    workers: usize,
) -> anyhow::Result<()> {
    let key = Key::generate();
    let app = move || {
        let middleware = SessionMiddleware::builder(store.clone(), key.clone())
            .cookie_content_security(security)
            .build();
        App::new()
            .wrap(middleware)
            .route("/plain", web::get().to(async || "ok"))
            .service(web::resource("/attr/{name}").get(get).put(put))
            .route("/incr/{name}", web::post().to(increment))
            .route("/page", web::get().to(page))
            .route("/form", web::post().to(form))
    };
    let server = HttpServer::new(app).workers(workers).bind(address)?;
    Ok(server.run().await?)
}

async fn get(session: Session, name: web::Path<String>, child: web::Query<Child>) -> HttpResponse {
    // `entries` lends the value; `get` would copy it.
    match session.entries().get(&child.attribute(&name)) {
        Some(value) => HttpResponse::Ok().json(value),
        None => HttpResponse::NotFound().finish(),
    }
}

async fn put(
    session: Session,
    name: web::Path<String>,
    child: web::Query<Child>,
    value: web::Json<Value>,
) -> Result<HttpResponse> {
    session.insert(child.attribute(&name), value.0)?;
    Ok(HttpResponse::NoContent().finish())
}

async fn increment(
    session: Session,
    name: web::Path<String>,
    child: web::Query<Child>,
) -> Result<web::Json<u64>> {
    let name = child.attribute(&name);
    let next = session.get::<u64>(&name)?.unwrap_or(0) + 1;
    // `update` does not mark the session as changed, so it would not be saved.
    session.insert(name, next)?;
    Ok(web::Json(next))
}

async fn page(session: Session, child: web::Query<Child>) -> Result<web::Json<usize>> {
    let mut bytes = 0;
    for name in PAGE {
        bytes += session.get::<String>(&child.attribute(name))?.map_or(0, |value| value.len());
    }
    let flash = child.attribute(FLASH);
    if !child.check || session.contains_key(&flash) {
        session.remove(&flash);
    }
    Ok(web::Json(bytes))
}

async fn form(session: Session, child: web::Query<Child>) -> Result<HttpResponse> {
    for name in FORM.map(|name| child.attribute(name)) {
        let value = edit(session.get(&name)?);
        session.insert(name, value)?;
    }
    Ok(HttpResponse::NoContent().finish())
}
