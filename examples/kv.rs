//! A JSON API over sessions. `?uiid=KEY` picks the child; without it a route works on the parent.
//!
//! ```sh
//! cargo run --example kv -- --port 8080
//! curl -b jar -c jar -X POST 'http://127.0.0.1:8080/incr/visits?uiid=shop'
//! ```

mod common;

use std::{collections::VecDeque, error::Error, process::ExitCode, time::Duration};

use actix_subsession::{CookieConfig, Events, Select, Session, Sessions};
use actix_web::{
    App, HttpResponse, HttpServer, Result, delete,
    error::{ErrorBadRequest, ErrorServiceUnavailable},
    get, post, put,
    web::{Bytes, Data, Json, Path, PayloadConfig, Query},
};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

const USAGE: &str = "usage: kv [--port N] [--workers N] [--store memory|file:PATH|redis://…|postgres://…] \
                     [--child-idle-ms N] [--parent-idle-ms N] [--lifetime-ms N] [--sleep-after-ms N] \
                     [--sweep-interval-ms N]";
const EVENTS_KEPT: usize = 10_000;

#[get("/plain")]
async fn plain() -> &'static str {
    "ok"
}

#[get("/attr/{name}")]
async fn read(session: Session, name: Path<String>) -> Result<HttpResponse> {
    Ok(match session.get::<Value>(&name).await? {
        Some(value) => HttpResponse::Ok().json(value),
        None => HttpResponse::NotFound().finish(),
    })
}

#[put("/attr/{name}")]
async fn write(
    session: Session,
    name: Path<String>,
    delay: Query<Delay>,
    body: Bytes,
) -> Result<HttpResponse> {
    let value: Value = serde_json::from_slice(&body).map_err(ErrorBadRequest)?;
    delay.pass(&session).await?;
    session.insert(&name, value).await?;
    Ok(HttpResponse::NoContent().finish())
}

#[delete("/attr/{name}")]
async fn remove(session: Session, name: Path<String>) -> Result<HttpResponse> {
    session.remove::<IgnoredAny>(&name).await?;
    Ok(HttpResponse::NoContent().finish())
}

#[get("/attrs")]
async fn read_all(session: Session) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(session.entries().await?))
}

#[post("/incr/{name}")]
async fn increment(session: Session, name: Path<String>, delay: Query<Delay>) -> Result<Json<i64>> {
    delay.pass(&session).await?;
    // The closure runs in the parent's actor, so no other request can come between.
    Ok(Json(session.update(&name, |n: Option<i64>| n.unwrap_or(0).saturating_add(1)).await?))
}

#[post("/renew")]
async fn renew(session: Session) -> Result<HttpResponse> {
    session.renew().await?;
    Ok(HttpResponse::NoContent().finish())
}

#[post("/invalidate")]
async fn invalidate(session: Session) -> Result<HttpResponse> {
    session.invalidate().await?;
    Ok(HttpResponse::NoContent().finish())
}

#[get("/children")]
async fn children(session: Session) -> Result<HttpResponse> {
    let children = session.children().await?;
    Ok(HttpResponse::Ok().json(children.iter().map(|child| child.key()).collect::<Vec<_>>()))
}

#[get("/ended")]
async fn ended(session: Session) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(session.ended().await?))
}

#[get("/stats")]
async fn stats(sessions: Sessions) -> HttpResponse {
    HttpResponse::Ok().json(sessions.stats())
}

#[get("/events")]
async fn recent_events(log: Data<EventLog>) -> Result<Json<Value>> {
    let (reply, answer) = oneshot::channel();
    log.send(reply).await.map_err(ErrorServiceUnavailable)?;
    Ok(Json(answer.await.map_err(ErrorServiceUnavailable)?))
}

/// `&delay_ms=N` stands for a slow handler: it reads the session, waits, then writes.
#[derive(Deserialize)]
struct Delay {
    delay_ms: Option<u64>,
}

impl Delay {
    async fn pass(&self, session: &Session) -> Result<()> {
        if let Some(delay) = self.delay_ms {
            session.info().await?;
            tokio::time::sleep(Duration::from_millis(delay)).await;
        }
        Ok(())
    }
}

/// Asks the task that keeps the last events for them.
type EventLog = mpsc::Sender<oneshot::Sender<Value>>;

async fn keep_events(mut events: Events, mut questions: mpsc::Receiver<oneshot::Sender<Value>>) {
    let mut kept = VecDeque::new();
    loop {
        tokio::select! {
            // Events first, so that an answer holds all that happened before its question.
            biased;
            Some(next) = events.recv() => {
                kept.extend(next.map(|event| (event.kind(), event.id().clone(), event.reason())));
                kept.drain(..kept.len().saturating_sub(EVENTS_KEPT));
            }
            Some(reply) = questions.recv() => {
                let rows = kept.iter().map(|(kind, id, reason)| {
                    json!({ "kind": kind, "parent": id.parent(), "child": id.key(), "reason": reason })
                });
                let _ = reply.send(rows.collect());
            }
            else => return,
        }
    }
}

async fn serve() -> Result<(), Box<dyn Error>> {
    let mut flags = pico_args::Arguments::from_env();
    let port: u16 = flags.opt_value_from_str("--port")?.unwrap_or(8080);
    let workers: std::num::NonZeroUsize =
        flags.opt_value_from_str("--workers")?.unwrap_or(2.try_into()?);
    let store: String = flags.opt_value_from_str("--store")?.unwrap_or("memory".into());

    let builder = Sessions::builder().cookie(CookieConfig::new().insecure_http());
    let mut builder = common::with_store(builder, &store)?;
    let mut span =
        |flag| flags.opt_value_from_fn(flag, |text| text.parse().map(Duration::from_millis));
    if let Some(timeout) = span("--child-idle-ms")? {
        builder = builder.child_idle(timeout);
    }
    if let Some(timeout) = span("--parent-idle-ms")? {
        builder = builder.parent_idle(timeout);
    }
    if let Some(timeout) = span("--lifetime-ms")? {
        builder = builder.lifetime(timeout);
    }
    if let Some(idle) = span("--sleep-after-ms")? {
        builder = builder.sleep_after(idle);
    }
    if let Some(interval) = span("--sweep-interval-ms")? {
        builder = builder.sweep_interval(interval);
    }
    if let Some(unknown) = flags.finish().first() {
        return Err(format!("unknown argument {unknown:?}\n{USAGE}").into());
    }

    let sessions = builder.start().await?;
    let (log, questions) = mpsc::channel(16);
    tokio::spawn(keep_events(sessions.events(), questions));

    let (middleware, log) = (sessions.middleware().select(Select::query("uiid")), Data::new(log));
    let app = move || {
        App::new()
            .wrap(middleware.clone())
            .app_data(log.clone())
            // Above the session's own limit, so that its error is the one that clients see.
            .app_data(PayloadConfig::new(16 << 20))
            .service((plain, read, increment, write, remove, read_all))
            .service((renew, invalidate, children, ended, recent_events, stats))
    };
    let server = HttpServer::new(app).workers(workers.get()).tcp_nodelay(true).shutdown_timeout(1);
    // Otherwise `/ended` would wait on for a client that has gone.
    let server = server.h1_allow_half_closed(false).bind(("127.0.0.1", port))?;
    let address = server.addrs()[0];
    let running = server.shutdown_signal(sessions.shutdown_signal()?).run();
    println!("listening on http://{address}");
    running.await?;
    Ok(sessions.shutdown().await?)
}

#[actix_web::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_writer(std::io::stderr)
        .init();
    serve().await.map_or_else(
        |error| {
            eprintln!("kv: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
