//! Where the actors run, under each runtime.

use std::thread;

use actix_subsession::{Session, Sessions};
use actix_web::{App, web};

use crate::support::{Server, World};

/// The threads of the handler and of its session's actor.
async fn threads(sessions: &Sessions) -> [String; 2] {
    fn here() -> String {
        thread::current().name().unwrap().to_owned()
    }
    let both = async |session: Session| {
        session.update("thread", |_| here()).await.map(|actor| web::Json([here(), actor]))
    };
    let middleware = sessions.middleware();
    let server =
        Server::start(move || App::new().wrap(middleware.clone()).default_service(web::to(both)));
    serde_json::from_value(server.client().get("/").await.json()).unwrap()
}

async fn sessions_survive_their_server() {
    let world = World::new().await;
    let [handler, actor] = threads(&world.sessions).await;
    assert_eq!(handler, actor, "a parent starts on the worker that asked for it");

    let mut client = world.serve().client();
    for round in 0..3 {
        let server = world.serve();
        client = client.at(server.port);
        for step in 1..=6 {
            assert_eq!(client.post("/incr?key=a").await.json(), round * 6 + step);
        }
        server.stop().await;
    }
    world.sessions.shutdown().await.unwrap();
}

#[actix_web::test]
async fn sessions_survive_their_server_under_actix() {
    sessions_survive_their_server().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sessions_survive_their_server_under_tokio() {
    sessions_survive_their_server().await;
}

#[tokio::test]
async fn parents_can_have_dedicated_threads() {
    let world = World::with(|builder| builder.dedicated_threads(2)).await;
    assert_eq!(threads(&world.sessions).await[1], "subsession-host");
    world.sessions.shutdown().await.unwrap();
}

#[test]
fn handles_and_their_calls_can_go_to_other_tasks() {
    fn is_portable<T: Clone + Send + Sync + 'static>(_: &T) {}
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let sessions = runtime.block_on(runtime.spawn(Sessions::builder().start())).unwrap().unwrap();
    is_portable(&sessions.middleware());
    let listed = runtime.spawn(async move {
        let session = sessions.create().await?;
        is_portable(&session);
        session.fork("a").await?.insert("n", 1).await?;
        sessions.list(None, 2).await
    });
    assert_eq!(runtime.block_on(listed).unwrap().unwrap().len(), 1);
}
