//! The read route of `kv` on a virtual clock, so that any number of parents can expire at once.
//!
//! `expiring --port N --workers N [--awake]`

use std::time::Duration;

use actix_subsession::{
    Error, Select, Session, Sessions,
    test::{self, Browser, Clock},
};
use actix_web::{
    App, HttpServer,
    web::{self, Data, Json, Path},
};
use serde_json::Value;

const MINUTE: Duration = Duration::from_secs(60);

async fn read(session: Session, name: Path<String>) -> Result<Option<Json<Value>>, Error> {
    Ok(session.get(&name).await?.map(Json))
}

async fn write(session: Session, name: Path<String>, value: Json<Value>) -> Result<String, Error> {
    session.insert(&name, value.0).await.map(|()| String::new())
}

/// Creates parents that end after five minutes, well before those of the load.
async fn doom(sessions: Sessions, count: Path<usize>) -> Result<String, Error> {
    for _ in 0..*count {
        let parent = Browser::new(&sessions).session();
        parent.child("c0")?.insert("a0", "x".repeat(64)).await?;
        parent.set_idle_timeout(5 * MINUTE).await?;
    }
    Ok(String::new())
}

/// Answers when the timers have done all that came due.
async fn pass(sessions: Sessions, clock: Data<Clock>, minutes: Path<u32>) -> Result<String, Error> {
    clock.advance(*minutes * MINUTE);
    test::settle(&sessions).await.map(|_| String::new())
}

fn main() -> anyhow::Result<()> {
    let mut args = pico_args::Arguments::from_env();
    let (port, workers): (u16, usize) =
        (args.value_from_str("--port")?, args.value_from_str("--workers")?);
    let sleep_after = (!args.contains("--awake")).then_some(MINUTE);
    actix_web::rt::System::new().block_on(async {
        let clock = Clock::new();
        let sessions =
            Sessions::builder().clock(clock.clone()).sleep_after(sleep_after).start().await?;
        let middleware = sessions.middleware().select(Select::query("uiid"));
        let app = move || {
            App::new()
                .wrap(middleware.clone())
                .app_data(Data::new(clock.clone()))
                .route("/attr/{name}", web::get().to(read))
                .route("/attr/{name}", web::put().to(write))
                .route("/doom/{count}", web::post().to(doom))
                .route("/pass/{minutes}", web::post().to(pass))
                .route("/stats", web::get().to(async |sessions: Sessions| Json(sessions.stats())))
        };
        Ok(HttpServer::new(app).workers(workers).bind(("127.0.0.1", port))?.run().await?)
    })
}
