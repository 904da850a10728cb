//! A stop signal ends the waits on `ended()`, so that actix need not wait for their connections.

use futures_util::StreamExt;
use harness::{
    process::{Server, wait_for},
    redis::Redis,
    websocket,
};
use tokio_tungstenite::tungstenite::{Message, protocol::frame::coding::CloseCode};

use super::{browser, counter, node};

#[tokio::test]
async fn a_stopping_demo_closes_its_sockets_itself() {
    let server = Server::start("demo", &["--store", "memory"]).await;
    let client = server.client().with_header("Content-Type", "application/x-www-form-urlencoded");
    client.send("POST", "/shop/cart", "item=Tea").await.expect(200);
    let mut socket = websocket::open(&client, "/shop/live").await;

    server.signal("TERM");
    // A server that waited out its timeout would cut the connection without this frame.
    let Some(Ok(Message::Close(Some(close)))) = socket.next().await else {
        panic!("no close frame")
    };
    assert_eq!(close.code, CloseCode::Away);
    drop(socket);
    assert!(server.wait().await.status.success());
}

#[tokio::test]
async fn a_stopping_node_answers_its_long_polls_and_the_session_lives_on() {
    let redis = Redis::start().await;
    let server = node(&redis.url()).await;
    let browser = browser(&server).await;
    let writes = redis.calls_of("hset");
    let stop = async {
        wait_for("the watch", async || (redis.calls_of("hset") > writes).then_some(())).await;
        server.signal("INT");
    };
    let (answer, ()) = tokio::join!(browser.get("/ended?uiid=a"), stop);
    assert_eq!(answer.expect(503).json()["error"], "shutting_down");
    assert!(server.wait().await.status.success());
    assert_eq!(counter(&browser.at(node(&redis.url()).await.port())).await, Some(1));
}
