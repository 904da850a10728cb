//! The secret, its renewal, and the cookie or header that carries it.

use actix_subsession::{CookieConfig, EndReason, ErrorKind, SameSite, Select, Session};
use serde_json::json;

use crate::support::{Client, MILLISECOND, MINUTE, SECOND, Server, World, fails};

fn token(client: &Client) -> String {
    client.cookies()["__Host-session"].clone()
}

async fn socket(server: &Server, client: &Client, query: &str) -> Session {
    client.post(&format!("/incr{query}")).await.expect(200);
    client.get(&format!("/keep{query}")).await.expect(200);
    server.gate.arrival().await.0
}

#[tokio::test]
async fn the_cookie_holds_the_parents_id_and_a_secret_of_256_bits() {
    let world = World::new().await;
    let server = world.serve();
    let (one, other) = (server.client(), server.client());
    one.post("/incr").await.expect(200);
    other.post("/incr").await.expect(200);

    let (token, other_token) = (token(&one), token(&other));
    let (id, secret) = token.split_once('.').unwrap();
    assert_eq!(one.get("/id").await.json(), id);
    assert_eq!(secret.len(), 256_usize.div_ceil(6));
    assert!(!other_token.contains(secret));
}

#[tokio::test]
async fn an_id_opens_nothing_without_its_secret_and_a_made_up_one_is_never_adopted() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post("/incr").await.expect(200);
    let real = token(&client);
    let (id, secret) = real.split_once('.').unwrap();

    let (zeros, other_id) = ("A".repeat(43), uuid::Uuid::new_v4());
    for forged in [
        id.to_owned(),
        format!("{id}."),
        format!("{id}.{zeros}"),
        format!("{other_id}.{secret}"),
        format!("{real}A"),
    ] {
        let visitor = server.client().with_header("Cookie", &format!("__Host-session={forged}"));
        assert_eq!(visitor.get("/attrs").await.json(), json!({}));
        assert_eq!(visitor.post("/incr").await.json(), 1);
        assert_ne!(token(&visitor)[..36], forged[..36]);
    }
    assert_eq!(
        server.client().get(&format!("/attrs?__Host-session={real}")).await.json(),
        json!({})
    );
}

#[tokio::test]
async fn renewal_replaces_the_secret_and_keeps_the_id() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post("/incr").await.expect(200);
    let old = token(&client);
    client.post("/renew").await.expect(200);

    assert_eq!(token(&client)[..37], old[..37]);
    assert_ne!(token(&client), old);
    assert_eq!(client.post("/incr").await.json(), 2);
}

#[tokio::test]
async fn the_old_cookie_opens_nothing_and_for_ten_seconds_gets_no_set_cookie() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post("/incr").await.expect(200);
    let (old, logging_in) = (client.with_copied_cookies(), client.with_copied_cookies());
    client.post("/renew").await.expect(200);
    client.post("/renew").await.expect(200);
    world.pass(10 * SECOND - MILLISECOND).await;

    let read = old.get("/attrs").await;
    assert_eq!((read.json(), read.header("set-cookie")), (json!({}), None));
    for path in ["/incr", "/incr?key=a", "/invalidate"] {
        assert_eq!(old.post(path).await.expect(409).header("set-cookie"), None);
    }
    logging_in.post("/renew").await.expect(200);
    assert_ne!(token(&logging_in)[..36], token(&client)[..36]);

    world.pass(MILLISECOND).await;
    assert_eq!(old.post("/incr").await.json(), 1);
    assert_eq!(client.post("/incr").await.json(), 2);
}

#[tokio::test]
async fn an_old_handle_keeps_only_its_own_child() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    let shop = socket(&server, &client, "?key=shop").await;
    let (admin, parent) =
        (socket(&server, &client, "?key=admin").await, socket(&server, &client, "").await);
    let (closed, _) = tokio::join!(admin.ended(), client.post("/renew?key=admin"));

    assert_eq!(closed.unwrap(), EndReason::Revoked);
    shop.insert("n", 5).await.unwrap();
    for lost in
        [admin, parent, shop.parent(), shop.child("admin").unwrap(), shop.child("new").unwrap()]
    {
        fails(lost.entries().await, ErrorKind::Renewed);
        fails(lost.invalidate().await, ErrorKind::Renewed);
    }
    fails(shop.children().await, ErrorKind::Renewed);
    fails(shop.fork("copy").await, ErrorKind::Renewed);

    client.post("/renew").await.expect(200);
    fails(shop.entries().await, ErrorKind::Renewed);
}

#[tokio::test]
async fn a_slow_request_with_the_old_secret_cannot_renew_its_way_in() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post("/incr?key=shop").await.expect(200);
    let stale = client.with_copied_cookies();
    tokio::join!(stale.post("/slow?key=shop"), async {
        let (session, _held) = server.gate.arrival().await;
        client.post("/renew?key=admin").await.expect(200);
        session.renew().await.unwrap();
    });
    assert_ne!(token(&stale)[..36], token(&client)[..36]);
    assert_eq!(client.post("/incr?key=shop").await.json(), 2);
}

#[tokio::test]
async fn the_cookie_is_secure_by_default_and_its_removal_matches_it() {
    let custom = CookieConfig::new()
        .name("__Secure-id")
        .domain("example.org")
        .path("/app")
        .http_only(false)
        .partitioned(true)
        .same_site(SameSite::None)
        .max_age(MINUTE);
    for (cookie, name, attributes, age) in [
        (CookieConfig::new(), "__Host-session", "Path=/; Secure; HttpOnly; SameSite=Lax", ""),
        (CookieConfig::new().insecure_http(), "session", "Path=/; HttpOnly; SameSite=Lax", ""),
        (
            custom,
            "__Secure-id",
            "Path=/app; Domain=example.org; Secure; Partitioned; SameSite=None",
            "; Max-Age=60",
        ),
    ] {
        let world = World::with(|builder| builder.cookie(cookie)).await;
        let server = world.serve();
        let client = server.client();
        let set = client.post("/incr").await;
        assert_eq!(
            set.header("set-cookie").unwrap(),
            format!("{name}={}; {attributes}{age}", client.cookies()[name])
        );
        assert_eq!(client.post("/incr").await.header("set-cookie"), None);
        let removal = client.post("/invalidate").await;
        assert_eq!(
            removal.header("set-cookie").unwrap(),
            format!("{name}=; {attributes}; Expires=Thu, 01 Jan 1970 00:00:00 GMT; Max-Age=0")
        );
    }
}

#[tokio::test]
async fn an_api_client_carries_the_token_in_a_header() {
    let world = World::new().await;
    let server = Server::of_routes(
        world.sessions.middleware().select(Select::query("key")).token_header("X-Session"),
    );
    let first = server.client().post("/incr?key=a").await;
    assert_eq!(
        (first.header("set-cookie"), first.header("cache-control")),
        (None, Some("private, no-cache"))
    );

    let client = server.client().with_header("X-Session", first.header("x-session").unwrap());
    let second = client.post("/incr?key=a").await;
    assert_eq!(
        (second.json(), second.header("x-session"), second.header("vary")),
        (json!(2), None, Some("x-session"))
    );
    assert_eq!(client.post("/invalidate").await.header("x-session"), Some(""));
}
