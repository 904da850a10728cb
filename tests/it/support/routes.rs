//! Routes for each call of a session.

use std::sync::Arc;

use actix_subsession::Session;
use actix_web::{
    HttpRequest, HttpResponse, Result,
    web::{self, Json, Path, ServiceConfig},
};
use serde_json::Value;
use tokio::sync::{Mutex, mpsc, oneshot};

type Arrival = (Session, oneshot::Sender<()>);

/// Where a handler waits for its test, in place of sleeping.
#[derive(Clone)]
pub(crate) struct Gate(
    mpsc::UnboundedSender<Arrival>,
    Arc<Mutex<mpsc::UnboundedReceiver<Arrival>>>,
);

impl Default for Gate {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self(sender, Arc::new(Mutex::new(receiver)))
    }
}

impl Gate {
    /// The session of the next handler at the gate. The handler goes on when the rest is dropped.
    pub(crate) async fn arrival(&self) -> Arrival {
        let next = async { self.1.lock().await.recv().await };
        tokio::time::timeout(super::MINUTE, next).await.expect("no handler came").unwrap()
    }

    pub(crate) fn announce(request: &HttpRequest, session: &Session) -> oneshot::Receiver<()> {
        let (hold, released) = oneshot::channel();
        request.app_data::<Self>().unwrap().0.send((session.clone(), hold)).unwrap();
        released
    }
}

pub(crate) fn routes(config: &mut ServiceConfig) {
    config
        .route("/plain", web::to(async || "ok"))
        .route("/attrs", web::to(async |session: Session| session.entries().await.map(Json)))
        .route("/attr/{name}", web::put().to(write))
        .route("/incr", web::to(increment))
        .route("/renew", web::to(async |session: Session| session.renew().await.map(Json)))
        .route(
            "/invalidate",
            web::to(async |session: Session| session.invalidate().await.map(Json)),
        )
        .route("/id", web::to(id))
        .route("/slow", web::to(slow))
        .route("/keep", web::to(keep));
}

async fn write(session: Session, name: Path<String>, value: Json<Value>) -> Result<HttpResponse> {
    session.insert(&name, value.0).await?;
    Ok(HttpResponse::Ok().finish())
}

async fn increment(session: Session) -> Result<Json<u32>> {
    Ok(Json(session.update("n", |n: Option<u32>| n.unwrap_or(0) + 1).await?))
}

async fn id(session: Session) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(session.info().await?.map(|info| info.id().clone())))
}

/// Reads, waits at the gate, then increments.
async fn slow(request: HttpRequest, session: Session) -> Result<Json<u32>> {
    session.info().await?;
    let _ = Gate::announce(&request, &session).await;
    increment(session).await
}

/// Reads, and leaves its handle at the gate as a socket's task would hold it.
async fn keep(request: HttpRequest, session: Session) -> Result<&'static str> {
    session.info().await?;
    drop(Gate::announce(&request, &session));
    Ok("kept")
}
