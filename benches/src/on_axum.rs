//! tower-sessions on axum, with its memory or PostgreSQL store and its default, unsigned cookie.

use std::net::SocketAddr;

use anyhow::Result;
use axum::{
    Json, Router,
    extract::{Path, Query},
    http::StatusCode,
    routing,
    serve::ListenerExt,
};
use benches::{FLASH, FORM, PAGE, edit};
use serde_json::Value;
use tokio::{net::TcpListener, runtime};
use tower_sessions::{MemoryStore, Session, SessionManagerLayer, SessionStore, session};

use crate::Child;

pub(crate) fn serve(address: SocketAddr, workers: usize, store: Option<String>) -> Result<()> {
    let runtime =
        runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
    runtime.block_on(async {
        match store {
            None => serve_on(address, MemoryStore::default()).await,
            #[cfg(feature = "postgres")]
            Some(url) => serve_on(address, postgres(&url).await?).await,
            #[cfg(not(feature = "postgres"))]
            Some(_) => anyhow::bail!("this store needs the feature postgres"),
        }
    })
}

#[cfg(feature = "postgres")]
async fn postgres(url: &str) -> Result<impl SessionStore + Clone + use<>> {
    use tower_sessions_sqlx_store::{PostgresStore, sqlx::postgres::PgPoolOptions};

    // By default the pool has 10 connections, and spends a round trip on checking each before use.
    let pool = PgPoolOptions::new().max_connections(16).test_before_acquire(false);
    let store = PostgresStore::new(pool.connect(url).await?);
    store.migrate().await?;
    Ok(store)
}

async fn serve_on(address: SocketAddr, store: impl SessionStore + Clone) -> Result<()> {
    let app = Router::new()
        .route("/plain", routing::get(async || "ok"))
        .route("/attr/{name}", routing::get(get).put(put))
        .route("/incr/{name}", routing::post(increment))
        .route("/page", routing::get(page))
        .route("/form", routing::post(form))
        .layer(SessionManagerLayer::new(store));
    // actix-web sets TCP_NODELAY by default; axum does not.
    let listener = TcpListener::bind(address).await?.tap_io(|stream| {
        if let Err(error) = stream.set_nodelay(true) {
            eprintln!("cannot set TCP_NODELAY: {error}");
        }
    });
    Ok(axum::serve(listener, app.into_make_service()).await?)
}

fn failed(_: session::Error) -> StatusCode {
    StatusCode::INTERNAL_SERVER_ERROR
}

async fn get(
    session: Session,
    Path(name): Path<String>,
    Query(child): Query<Child>,
) -> Result<Json<Value>, StatusCode> {
    let value = session.get_value(&child.attribute(&name)).await;
    value.map_err(failed)?.map(Json).ok_or(StatusCode::NOT_FOUND)
}

async fn put(
    session: Session,
    Path(name): Path<String>,
    Query(child): Query<Child>,
    Json(value): Json<Value>,
) -> Result<StatusCode, StatusCode> {
    let name = child.attribute(&name);
    session.insert_value(&name, value).await.map_err(failed)?;
    Ok(StatusCode::NO_CONTENT)
}

async fn increment(
    session: Session,
    Path(name): Path<String>,
    Query(child): Query<Child>,
) -> Result<Json<u64>, StatusCode> {
    let name = child.attribute(&name);
    let next = session.get(&name).await.map_err(failed)?.unwrap_or(0) + 1;
    session.insert(&name, next).await.map_err(failed)?;
    Ok(Json(next))
}

async fn page(session: Session, Query(child): Query<Child>) -> Result<Json<usize>, StatusCode> {
    let mut bytes = 0;
    for name in PAGE {
        let value = session.get::<String>(&child.attribute(name)).await.map_err(failed)?;
        bytes += value.map_or(0, |value| value.len());
    }
    let flash = child.attribute(FLASH);
    if !child.check || session.get_value(&flash).await.map_err(failed)?.is_some() {
        session.remove::<String>(&flash).await.map_err(failed)?;
    }
    Ok(Json(bytes))
}

async fn form(session: Session, Query(child): Query<Child>) -> Result<StatusCode, StatusCode> {
    for name in FORM.map(|name| child.attribute(name)) {
        let value = edit(session.get(&name).await.map_err(failed)?);
        session.insert(&name, value).await.map_err(failed)?;
    }
    Ok(StatusCode::NO_CONTENT)
}
