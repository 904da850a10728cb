//! The server's side of tabs: the selector, the fork that a client asks for, links and the script.

use actix_subsession::{
    Select, Tab, TabScript,
    auth::{Auth, Principal, Realm, Remember},
};
use actix_web::{App, FromRequest, test::TestRequest, web};
use serde_json::json;

use crate::support::{Client, MINUTE, Server, World, routes};

/// A child per tab at the root, per site and tab under `/shop` and `/admin`, and one for `/whole`.
fn serve(world: &World) -> Server {
    let sessions = world.sessions.clone();
    Server::start(move || {
        let scope = |path, select| {
            web::scope(path).wrap(sessions.middleware().select(select)).configure(routes)
        };
        App::new()
            .wrap(sessions.middleware().select(Select::tab()))
            .service(TabScript::at("/tabs.js"))
            .service(scope("/shop", Select::fixed("shop").and(Select::tab())))
            .service(scope("/admin", Select::tab().and(Select::fixed("admin"))))
            .service(scope("/whole", Select::fixed("whole")))
            .configure(routes)
    })
}

async fn keys(world: &World) -> Vec<String> {
    let [parent] = &world.sessions.list(None, 2).await.unwrap()[..] else { panic!("not one") };
    let children = world.sessions.open(parent.id()).await.unwrap().children().await.unwrap();
    children.iter().map(|child| child.key().unwrap().to_owned()).collect()
}

async fn increment(client: &Client, paths: &[&str]) {
    for path in paths {
        client.post(path).await.expect(200);
    }
}

async fn tab(query: &str) -> Tab {
    let request = TestRequest::with_uri(&format!("/{query}")).insert_header(("host", "app.test"));
    Tab::extract(&request.to_http_request()).await.unwrap()
}

#[tokio::test]
async fn a_fork_copies_the_tab_at_every_site_and_changes_only_the_tab_part() {
    let world = World::new().await;
    let server = serve(&world);
    let client = server.client();
    increment(&client, &["/incr?_tab=a", "/shop/incr?_tab=a", "/shop/incr?_tab=a"]).await;
    increment(&client, &["/admin/incr?_tab=a", "/shop/incr?_tab=ab", "/whole/incr"]).await;

    client.post("/tabs.js?from=a&to=b").await.expect(204);
    let mut forks = keys(&world).await;
    forks.retain(|key| key.contains("tab=b"));
    assert_eq!(forks, ["shop:tab=b", "tab=b", "tab=b:admin"]);
    assert_eq!(client.post("/shop/incr?_tab=b").await.json(), 3);
    assert_eq!(client.get("/admin/attrs?_tab=b").await.json(), json!({ "n": 1 }));
    assert_eq!(client.get("/shop/attrs?_tab=a").await.json(), json!({ "n": 2 }));
}

#[tokio::test]
async fn a_first_tab_starts_from_what_its_site_wrote_without_a_tab() {
    let world = World::new().await;
    let server = serve(&world);
    let client = server.client();
    increment(&client, &["/shop/incr"]).await;
    client.post("/tabs.js?from=&to=a").await.expect(204);
    assert_eq!(keys(&world).await, ["shop:tab=", "shop:tab=a"]);
    assert_eq!(client.get("/shop/attrs?_tab=a").await.json(), json!({ "n": 1 }));
}

#[tokio::test]
async fn a_tab_named_like_a_site_neither_reads_nor_forks_it() {
    let world = World::new().await;
    let server = serve(&world);
    let client = server.client();
    increment(&client, &["/whole/incr", "/shop/incr?_tab=a"]).await;
    assert_eq!(client.get("/attrs?_tab=whole").await.json(), json!({}));
    for query in ["from=whole&to=admin", "from=shop&to=admin"] {
        client.post(&format!("/tabs.js?{query}")).await.expect(204);
    }
    assert_eq!(keys(&world).await, ["shop:tab=a", "whole"]);
}

#[tokio::test]
async fn a_fork_never_carries_a_login() {
    struct Customers;
    impl Realm for Customers {}

    let world = World::new().await;
    let auth = Auth::builder(&world.sessions).realm("shop", Customers).build().unwrap();
    let (server, browser) = (serve(&world), world.browser());
    let subject = |key| auth.subject(browser.session().child(key).unwrap());
    subject("shop:tab=a")
        .login_verified(Principal::new("shop", "customer"), Remember::No)
        .await
        .unwrap();

    let cookie = format!("__Host-session={}", browser.token().unwrap());
    server.client().with_header("Cookie", &cookie).post("/tabs.js?from=a&to=b").await.expect(204);
    assert_eq!(keys(&world).await, ["shop:tab=a", "shop:tab=b"]);
    assert!(subject("shop:tab=a").is_authenticated().await.unwrap());
    assert_eq!(subject("shop:tab=b").principal().await.unwrap(), None);
}

#[tokio::test]
async fn a_fork_stays_inside_its_own_parent() {
    let world = World::new().await;
    let server = serve(&world);
    let (owner, stranger) = (server.client(), server.client());
    increment(&owner, &["/incr?_tab=a"]).await;
    stranger.post("/tabs.js?from=a&to=b").await.expect(204);
    assert_eq!(stranger.cookies().len(), 1);
    assert_eq!(stranger.get("/attrs?_tab=b").await.json(), json!({}));
    assert_eq!(world.sessions.stats().children, 1);
}

#[tokio::test]
async fn a_fork_onto_a_live_tab_changes_nothing() {
    let world = World::new().await;
    let server = serve(&world);
    let client = server.client();
    increment(&client, &["/incr?_tab=a", "/shop/incr?_tab=b"]).await;
    let refusal = client.post("/tabs.js?from=a&to=b").await.expect(409);
    assert_eq!(refusal.json()["error"], "already_exists");
    assert_eq!(keys(&world).await, ["shop:tab=b", "tab=a"]);
}

#[tokio::test]
async fn a_fork_past_a_limit_leaves_no_part_behind() {
    let world = World::with(|builder| builder.max_children(3)).await;
    let server = serve(&world);
    let client = server.client();
    increment(&client, &["/incr?_tab=a", "/shop/incr?_tab=a"]).await;
    client.post("/tabs.js?from=a&to=b").await.expect(429);
    assert_eq!(keys(&world).await, ["shop:tab=a", "tab=a"]);
}

#[tokio::test]
async fn a_fork_does_not_keep_the_original_alive() {
    let world = World::new().await;
    let server = serve(&world);
    let client = server.client();
    increment(&client, &["/incr?_tab=a"]).await;
    world.pass(10 * MINUTE).await;
    client.post("/tabs.js?from=a&to=b").await.expect(204);
    world.pass(10 * MINUTE).await;
    assert_eq!(keys(&world).await, ["tab=b"]);
}

#[tokio::test]
async fn only_a_post_from_the_own_origin_forks() {
    let world = World::new().await;
    let server = serve(&world);
    let (client, fork) = (server.client(), "/tabs.js?from=a&to=b");
    increment(&client, &["/incr?_tab=a"]).await;
    let foreign = [
        ("Sec-Fetch-Site", "cross-site"),
        ("Sec-Fetch-Site", "same-site"),
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "null"),
    ];
    for (name, value) in foreign {
        client.with_header(name, value).post(fork).await.expect(403);
    }
    client.get(fork).await.expect(200);
    assert_eq!(keys(&world).await, ["tab=a"]);
    let own = format!("http://127.0.0.1:{}", server.port);
    client.with_header("Origin", &own).post(fork).await.expect(204);
}

#[tokio::test]
async fn a_malformed_tab_key_is_a_400_that_names_the_parameter() {
    let world = World::new().await;
    let server = serve(&world);
    let client = server.client();
    for bad in ["", "a:admin", "%3Cb%3E", "%FF", "a+b", &"a".repeat(65)] {
        let targets = [("/incr?", "_tab"), ("/shop/incr?", "_tab"), ("/tabs.js?from=a&", "to")];
        for (start, name) in targets {
            let refusal = client.post(&format!("{start}{name}={bad}")).await.expect(400);
            assert!(refusal.body.contains(&format!("`{name}`")), "{refusal:?}");
        }
    }
    client.post("/tabs.js?from=a:b&to=c").await.expect(400);
    client.post("/tabs.js?from=a").await.expect(400);
    assert!(client.cookies().is_empty());
}

#[tokio::test]
async fn the_script_is_cacheable_and_creates_nothing() {
    let world = World::new().await;
    let server = serve(&world);
    let script = server.client().get("/tabs.js").await.expect(200);
    assert_eq!(script.header("content-type"), Some("text/javascript; charset=utf-8"));
    assert_eq!((script.header("set-cookie"), script.header("vary")), (None, None));
    let weakened = format!("W/{}", script.header("etag").unwrap());
    server.client().with_header("If-None-Match", &weakened).get("/tabs.js").await.expect(304);
}

#[tokio::test]
async fn links_within_the_origin_get_the_key() {
    let tab = tab("?_tab=k").await;
    let links = [
        ("/a", "/a?_tab=k"),
        ("", "?_tab=k"),
        ("a/b:c?x=%20+&y#z?", "a/b:c?x=%20+&y&_tab=k#z?"),
        ("/a?_tab=old&x=1&%5Ftab=older", "/a?x=1&_tab=k"),
        ("?next=http://other.test", "?next=http://other.test&_tab=k"),
        ("http://APP.test/a", "http://APP.test/a?_tab=k"),
    ];
    for (url, keyed) in links {
        assert_eq!(tab.link(url), keyed);
    }
    let redirect = tab.redirect("/a");
    assert_eq!(redirect.status(), 303);
    assert_eq!(redirect.headers().get("location").unwrap(), "/a?_tab=k");
}

#[tokio::test]
async fn links_to_other_origins_and_fragments_stay_as_they_are() {
    let tab = tab("?_tab=k").await;
    let others = [
        "#part",
        "//other.test",
        "/\\other.test",
        " \t/\n/other.test",
        "https://app.test/",
        "http://app.test:81/",
        "http://app.test.other.test/",
        "http://app.test@other.test/",
        "mailto:clerk@app.test",
    ];
    for url in others {
        assert_eq!(tab.link(url), url);
    }
}

#[tokio::test]
async fn a_page_without_javascript_can_start_a_tab() {
    let none = tab("").await;
    assert_eq!((none.key(), &*none.link("/a")), (None, "/a"));
    let started = none.clone().or_new();
    assert_ne!(started.key(), none.or_new().key());
    assert_eq!(tab(&started.link("")).await.or_new().key(), started.key());
}
