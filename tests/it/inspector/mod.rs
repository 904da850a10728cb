//! The inspector, as its script and other sites see it.

mod logins;

use std::collections::BTreeSet;

use actix_subsession::{
    EndReason, ErrorKind, Inspector, InspectorAction, Select, Session, SessionId,
};
use actix_web::{
    App, HttpRequest, HttpResponse,
    error::{ErrorForbidden, InternalError},
    web,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use crate::support::{Client, MINUTE, SECOND, Server, World, drain, fails, routes};

const PATH: &str = "/admin/sessions";

fn open_to_all(world: &World) -> Inspector {
    world.sessions.inspector("/sessions", async |(), _| Ok(()))
}

fn serve(world: &World, inspector: Inspector) -> Server {
    let middleware = world.sessions.middleware().select(Select::query("key"));
    Server::start(move || {
        let admin = web::scope("/admin").service(inspector.clone());
        App::new().wrap(middleware.clone()).service(admin).configure(routes)
    })
}

fn script_of(server: &Server) -> Client {
    server.client().with_header("X-Session-Inspector", "1")
}

async fn data(client: &Client, query: &str) -> Value {
    let response = client.get(&format!("{PATH}?inspect=data&{query}")).await;
    assert_eq!(response.status, 200, "{}", response.body);
    response.json()
}

fn finding(text: &str) -> String {
    format!("inspect_find={}", utf8_percent_encode(text, NON_ALPHANUMERIC))
}

fn revocation(parent: &Value, session: &Value) -> String {
    let parent = parent["id"].as_str().unwrap();
    format!("{PATH}?inspect_parent={parent}&inspect_serial={}", session["serial"])
}

fn column(rows: &Value, name: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[name].clone()).collect()
}

async fn child(parent: &Session, key: &str) -> (Session, SessionId) {
    let child = parent.child(key).unwrap();
    let id = child.create().await.unwrap().id().clone();
    (child, id)
}

#[actix_web::test]
async fn the_guard_answers_for_every_part_with_its_own_response() {
    let world = World::new().await;
    let inspector = world.sessions.inspector("/sessions", async |_: HttpRequest, _| {
        let to_login = HttpResponse::SeeOther().insert_header(("Location", "/login")).finish();
        Err(InternalError::from_response("not signed in", to_login).into())
    });
    let server = serve(&world, inspector);
    for part in ["", "?inspect=script", "?inspect=style", "?inspect=data", "?inspect=nonsense"] {
        let response = script_of(&server).get(&format!("{PATH}{part}")).await;
        assert_eq!((response.status, response.header("location")), (303, Some("/login")), "{part}");
    }
    assert_eq!(script_of(&server).post(PATH).await.status, 303);
}

#[actix_web::test]
async fn a_guard_can_allow_viewing_and_refuse_revoking() {
    let world = World::new().await;
    let inspector =
        world.sessions.inspector("/sessions", async |session: Session, action| {
            match (session.contains("staff").await?, action) {
                (true, InspectorAction::View) => Ok(()),
                _ => Err(ErrorForbidden("no")),
            }
        });
    let server = serve(&world, inspector);
    let client = script_of(&server);
    client.put("/attr/staff?key=admin", "true").await;

    assert_eq!(client.get(PATH).await.status, 403);
    let parent = &data(&client, "key=admin").await["parents"][0];
    assert_eq!(client.post(&(revocation(parent, parent) + "&key=admin")).await.status, 403);
    assert_eq!(world.sessions.stats().parents, 1);
}

#[actix_web::test]
async fn the_page_links_only_to_itself_and_keeps_its_query_as_text() {
    let world = World::new().await;
    let server = serve(&world, open_to_all(&world));
    let page = server.client().get(&format!("{PATH}?key=a%20b&x='{{query}}")).await;
    assert!(page.header("content-security-policy").unwrap().starts_with("default-src 'none';"));
    assert_eq!(page.header("cache-control"), Some("no-store"));

    let links = ["href=\"", "src=\""].into_iter().flat_map(|start| page.body.split(start).skip(1));
    let links: Vec<_> = links.map(|rest| rest.split_once('"').unwrap().0).collect();
    let kept = "?key=a%20b&amp;x=%27{query}&amp;inspect=";
    assert_eq!(links, [format!("{kept}style"), format!("{kept}script")]);
    for (link, kind) in links.iter().zip(["text/css", "text/javascript"]) {
        let asset = server.client().get(&format!("{PATH}{}", link.replace("&amp;", "&"))).await;
        assert!(asset.header("content-type").unwrap().starts_with(kind));
    }
}

#[actix_web::test]
async fn parents_show_with_their_children_sizes_and_deadlines() {
    let world = World::new().await;
    let server = serve(&world, open_to_all(&world));
    let visitor = server.client().with_header("User-Agent", "<b>agent</b>");
    visitor.put("/attr/cart?key=shop", "[1]").await;
    visitor.put("/attr/step?key=%3Ci%3E", "2").await;
    world.pass(MINUTE).await;

    let data = data(&script_of(&server), "").await;
    let (parent, now) = (&data["parents"][0], data["now"].as_u64().unwrap());
    assert_eq!(
        (&parent["agent"], &parent["address"]),
        (&json!("<b>agent</b>"), &json!("127.0.0.1"))
    );
    assert_eq!(parent["expires"], now + 39 * 60_000);
    assert_eq!(parent["bytes"], world.sessions.stats().bytes);
    assert_eq!(column(&parent["children"], "key"), json!(["<i>", "shop"]));
    let shop = &parent["children"][1];
    assert_eq!(shop["id"], visitor.get("/id?key=shop").await.json());
    assert_eq!(shop["expires"], now + 14 * 60_000);
}

#[actix_web::test]
async fn values_show_only_where_the_app_opts_in() {
    let world = World::new().await;
    let session = world.browser().session();
    session.insert("card", "hidden-text").await.unwrap();
    session.insert("theme", "dark").await.unwrap();
    let ended = child(&session, "ended").await.0;

    let closed = serve(&world, open_to_all(&world));
    let open = serve(&world, open_to_all(&world).show_values(|name| name == "theme"));
    ended.invalidate().await.unwrap();
    for (server, theme) in [(closed, json!(null)), (open, json!("\"dark\""))] {
        let data = data(&script_of(&server), "").await;
        let attributes = &data["parents"][0]["attributes"];
        assert_eq!(column(attributes, "name"), json!(["card", "theme"]));
        assert_eq!(column(attributes, "value"), json!([null, theme]));
        assert!(!data.to_string().contains("hidden-text"));
    }
}

#[actix_web::test]
async fn a_large_session_makes_a_small_row() {
    let world = World::new().await;
    let session = world.browser().session();
    let fill = session.transact(|attributes| {
        (0..100).try_for_each(|n| attributes.insert(&format!("{n:é<1000}"), "ü".repeat(1000)))
    });
    fill.await.unwrap();
    let server = serve(&world, open_to_all(&world).show_values(|_| true));
    let parent = &data(&script_of(&server), "").await["parents"][0];
    assert_eq!(parent["attribute_count"], 100);
    assert!(parent.to_string().len() < 32 * 1024);
}

#[actix_web::test]
async fn watching_keeps_no_session_alive() {
    let world = World::new().await;
    let server = serve(&world, open_to_all(&world));
    let (shop, id) = child(&world.browser().session(), "shop").await;
    world.pass(14 * MINUTE).await;
    for query in [String::new(), finding(&id.to_string())] {
        assert_eq!(
            data(&script_of(&server), &query).await["parents"][0]["children"][0]["key"],
            "shop"
        );
    }
    world.pass(MINUTE).await;
    fails(shop.info().await, ErrorKind::Ended);
}

#[actix_web::test]
async fn pages_hold_every_parent_once() {
    let world = World::new().await;
    let server = serve(&world, open_to_all(&world));
    let mut expected = BTreeSet::new();
    for _ in 0..50 {
        expected.insert(world.browser().session().create().await.unwrap().id().to_string());
    }
    let first = data(&script_of(&server), "").await;
    let after = format!("inspect_after={}", first["next"].as_str().unwrap());
    let second = data(&script_of(&server), &after).await;

    let expected: Vec<_> = expected.into_iter().collect();
    assert_eq!(column(&first["parents"], "id"), json!(expected[..25]));
    assert_eq!(column(&second["parents"], "id"), json!(expected[25..]));
    assert_eq!(second["next"], Value::Null);
}

#[actix_web::test]
async fn a_search_finds_a_family_by_either_id() {
    let world = World::new().await;
    let server = serve(&world, open_to_all(&world));
    let (_, id) = child(&world.browser().session(), "a_b & c").await;
    child(&world.browser().session(), "a_b & c").await;

    for text in [id.to_string(), format!(" {} ", id.parent())] {
        let found = data(&script_of(&server), &finding(&text)).await;
        assert_eq!(column(&found["parents"], "id"), json!([id.parent()]));
    }
    for text in ["nobody", "\0_", "00000000-0000-4000-8000-000000000000"] {
        assert_eq!(data(&script_of(&server), &finding(text)).await["parents"], json!([]));
    }
}

#[actix_web::test]
async fn counts_and_the_latest_events_are_kept_while_nobody_watches() {
    let world = World::new().await;
    let server = serve(&world, open_to_all(&world));
    let client = script_of(&server);
    data(&client, "").await;
    let parent = world.browser().session();
    for n in 0..60 {
        child(&parent, &n.to_string()).await;
    }
    let (last, id) = child(&parent, "last").await;
    last.invalidate().await.unwrap();
    world.pass(5 * SECOND).await;

    let data = data(&client, "").await;
    assert_eq!(column(&data["counts"], "children"), json!([0, 60]));
    let events = data["events"].as_array().unwrap();
    assert_eq!(events.len(), 50);
    assert_eq!((&events[49]["id"], &events[49]["reason"]), (&json!(id), &json!("invalidated")));
}

#[actix_web::test]
async fn revoking_ends_just_that_session_and_tells_its_handles() {
    let world = World::new().await;
    let server = serve(&world, open_to_all(&world));
    let client = script_of(&server);
    let browser = world.browser().session();
    let (admin, _) = child(&browser, "admin").await;
    child(&browser, "shop").await;
    let parent = &data(&client, "").await["parents"][0];
    let mut events = world.sessions.events();

    let of_admin = revocation(parent, &parent["children"][0]);
    assert_eq!(client.post(&of_admin).await.status, 204);
    assert_eq!(admin.ended().await.unwrap(), EndReason::Revoked);
    child(&browser, "admin").await;
    assert_eq!(client.post(&of_admin).await.status, 204);
    assert_eq!(drain(&mut events), ["revoked admin", "created admin"]);

    for _ in 0..2 {
        assert_eq!(client.post(&revocation(parent, parent)).await.status, 204);
    }
    assert_eq!(drain(&mut events), ["parent_ended admin", "parent_ended shop", "revoked"]);
}

#[actix_web::test]
async fn another_site_can_neither_revoke_nor_read() {
    let world = World::new().await;
    let server = serve(&world, open_to_all(&world));
    world.browser().session().create().await.unwrap();
    let script = script_of(&server);
    let parent = &data(&script, "").await["parents"][0];
    let (revoke, own_origin) =
        (revocation(parent, parent), format!("http://127.0.0.1:{}", server.port));

    let strangers = [
        server.client(),
        server.client().with_header("Sec-Fetch-Site", "same-origin"),
        script.with_header("Sec-Fetch-Site", "cross-site"),
        script.with_header("Sec-Fetch-Site", "same-site"),
        script.with_header("Origin", "http://other.example"),
        script.with_header("Origin", "http://127.0.0.1"),
        script.with_header("Origin", "null"),
    ];
    for stranger in strangers {
        assert_eq!(stranger.post(&revoke).await.status, 403, "{stranger:?}");
        assert_eq!(stranger.get(&format!("{PATH}?inspect=data")).await.status, 403);
    }
    script.get(&revoke).await;
    assert_eq!(world.sessions.stats().parents, 1);

    assert_eq!(script.with_header("Origin", &own_origin).post(&revoke).await.status, 204);
    assert_eq!(world.sessions.stats().parents, 0);
}

#[actix_web::test]
async fn a_bad_query_is_a_400_that_says_why() {
    let world = World::new().await;
    let server = serve(&world, open_to_all(&world));
    let response = script_of(&server).post(&format!("{PATH}?inspect_serial=1")).await;
    assert_eq!(response.status, 400);
    assert!(response.body.contains("inspect_parent"), "{}", response.body);
    let bad_cursor = format!("{PATH}?inspect=data&inspect_after=x");
    assert_eq!(script_of(&server).get(&bad_cursor).await.status, 400);
}
