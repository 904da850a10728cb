//! Logins whose requests reach different processes of the demo.

use futures_util::future::join_all;
use harness::{postgres::Postgres, process::Server, redis::Redis};
use serde_json::json;

use crate::demo::{log_in, submit};

async fn check(store: &str) {
    let flags = ["--store", store];
    let (one, other) = tokio::join!(Server::start("demo", &flags), Server::start("demo", &flags));
    let ports = [one.port(), other.port()];
    let user = one.client();
    log_in(&user, "admin", "manager").await.expect(200);
    submit(&user, "/shop/cart", "item=Tea").await.expect(200);

    // A double click, whose answers each reach a browser.
    let clicks = ports.map(|port| user.with_copied_cookies().at(port));
    for answer in join_all(clicks.iter().map(|it| log_in(it, "shop", "customer"))).await {
        user.receive(&answer.expect(200));
        for port in ports {
            assert_eq!(user.at(port).get("/shop/me").await.json()["account"], "customer");
            assert_eq!(user.at(port).get("/admin/me").await.json()["account"], "manager");
            assert_eq!(user.at(port).get("/shop/cart").await.json(), json!({ "Tea": 1 }));
        }
    }

    // A lost answer, and then the old token closes on both nodes.
    let earlier = user.with_copied_cookies().at(ports[1]);
    log_in(&user.with_copied_cookies(), "admin", "clerk").await.expect(200);
    earlier.get("/shop/me").await.expect(200);
    earlier.get("/admin/me").await.expect(401);
    log_in(&user.at(ports[1]), "admin", "auditor").await.expect(202);
    user.get("/shop/me").await.expect(200);
    assert_ne!(earlier.get("/shop/me").await.status, 200);

    let guessers: Vec<_> = (0..20).map(|number| user.at(ports[number % 2])).collect();
    let guesses = join_all(guessers.iter().map(|it| submit(it, "/admin/code", "code=x"))).await;
    assert_eq!(guesses.iter().filter(|it| it.body.contains("the code is wrong")).count(), 5);
}

#[tokio::test]
async fn two_nodes_on_redis_agree_on_tokens_and_attempts() {
    let redis = Redis::start().await;
    check(&redis.url()).await;
}

#[tokio::test]
async fn two_nodes_on_postgres_agree_on_tokens_and_attempts() {
    let postgres = Postgres::start().await;
    check(&postgres.url()).await;
}
