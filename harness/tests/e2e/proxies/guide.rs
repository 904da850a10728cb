//! The guide's nginx settings, as printed, in front of the demo.

use futures_util::StreamExt;
use harness::{nginx::Nginx, process::Server, websocket};
use tokio_tungstenite::tungstenite::Message;

use crate::demo::log_in;

fn locations_in_the_guide() -> String {
    let guide = include_str!("../../../../docs/guide.md");
    let block = guide.split("```nginx").nth(1).and_then(|rest| rest.split("```").next());
    block.expect("an nginx block").replace("127.0.0.1:8080", "app")
}

#[tokio::test]
async fn the_guides_settings_carry_a_login_a_socket_and_a_logout() {
    let server = Server::start("demo", &["--store", "memory"]).await;
    let nginx = Nginx::start(server.port(), &locations_in_the_guide()).await;
    let origin = format!("http://127.0.0.1:{}", nginx.port());
    let user = nginx.client().with_header("Origin", &origin);
    log_in(&user, "shop", "customer").await.expect(200);
    let mut socket = websocket::open(&user, "/shop/live").await;

    let other_site = user.with_copied_cookies().with_header("Sec-Fetch-Site", "cross-site");
    other_site.post("/shop/logout").await.expect(403);
    user.post("/shop/logout").await.expect(200);
    let Some(Ok(Message::Close(Some(close)))) = socket.next().await else {
        panic!("no close frame")
    };
    assert_eq!(close.reason, "invalidated");
}
