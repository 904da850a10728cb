//! What browsers, proxies and handlers do to a session's requests and responses.

use actix_subsession::{ErrorKind, Select, Session, test::Footprint};
use actix_web::{
    App, HttpResponse, Result,
    body::BoxBody,
    dev::{ServiceRequest, ServiceResponse},
    error::ErrorForbidden,
    http::header::HeaderValue,
    middleware::{Next, from_fn},
    test, web,
};
use futures_util::{FutureExt, stream};
use serde_json::json;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::support::{MINUTE, SECOND, Server, World, fails, routes};

#[tokio::test]
async fn the_very_first_request_writes_only_under_its_key() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.put("/attr/cart?key=a", "1").await.expect(200);
    for (query, expected) in
        [("?key=a", json!({ "cart": 1 })), ("?key=b", json!({})), ("", json!({}))]
    {
        assert_eq!(client.get(&format!("/attrs{query}")).await.json(), expected);
    }
}

#[tokio::test]
async fn of_two_cookieless_first_writes_one_parent_is_kept_and_the_other_expires() {
    let world = World::new().await;
    let server = world.serve();
    let (kept, lost) = (server.client(), server.client());
    tokio::join!(kept.post("/incr"), lost.post("/incr"));
    assert_eq!(world.sessions.stats().parents, 2);
    world.pass(30 * MINUTE).await;
    assert_eq!(kept.post("/incr").await.json(), 2);
    world.pass(10 * MINUTE).await;
    assert_eq!(world.sessions.stats().parents, 1);
}

#[actix_web::test]
async fn our_cookie_is_read_whatever_its_neighbours_are() {
    let world = World::new().await;
    let browser = world.browser();
    browser.session().insert("n", 1).await.unwrap();
    let ours = format!("__Host-session={}", browser.token().unwrap());
    let app =
        test::init_service(App::new().wrap(world.sessions.middleware()).configure(routes)).await;

    let neighbours: [&[u8]; 9] = [
        b"bare",
        b"=",
        b";;",
        b"a=\"open",
        b"a=\xff\xfe",
        b"a=%zz",
        b"j={\"a\":1, \"b\"}",
        b"__Host-session=",
        b"x__Host-session=1",
    ];
    for neighbour in neighbours {
        let one_line = [neighbour, b";", ours.as_bytes(), b" ; ", neighbour].concat();
        for lines in [vec![&one_line[..]], vec![neighbour, ours.as_bytes()]] {
            let add = |request: test::TestRequest, line| {
                request.append_header(("cookie", HeaderValue::from_bytes(line).unwrap()))
            };
            let request = lines.into_iter().fold(test::TestRequest::with_uri("/attrs"), add);
            assert_eq!(
                test::call_and_read_body(&app, request.to_request()).await,
                r#"{"n":1}"#,
                "{neighbour:?}"
            );
        }
    }
}

#[tokio::test]
async fn of_several_cookies_with_our_name_the_first_live_one_is_used_and_few_are_tried() {
    let world = World::new().await;
    let server = world.serve();
    let cookie = async |name: &str| {
        let browser = world.browser();
        browser.session().insert(name, 1).await.unwrap();
        let cookie = format!("__Host-session={}; ", browser.token().unwrap());
        if name == "dead" {
            browser.session().invalidate().await.unwrap();
        }
        cookie
    };
    let (dead, first, second) =
        (cookie("dead").await, cookie("first").await, cookie("second").await);
    let read = async |header: String| {
        server.client().with_header("Cookie", &header).get("/attrs").await.json()
    };
    assert_eq!(read(format!("{dead}{first}{second}")).await, json!({ "first": 1 }));
    assert_eq!(read(dead.repeat(3) + &second).await, json!({ "second": 1 }));
    assert_eq!(read(dead.repeat(4) + &second).await, json!({}));
}

#[tokio::test]
async fn no_shared_cache_keeps_a_cookie_or_mixes_sessions_up() {
    async fn cached(session: Session) -> Result<HttpResponse> {
        session.create().await?;
        let mut response = HttpResponse::Ok();
        response.insert_header(("cache-control", "Public, s-maxage=600, max-age=60"));
        Ok(response
            .insert_header(("cdn-cache-control", "max-age=600"))
            .insert_header(("vary", "Accept, cookie"))
            .finish())
    }
    let world = World::new().await;
    let middleware = world.sessions.middleware().select(Select::header("X-Site"));
    let server = Server::start(move || {
        App::new().wrap(middleware.clone()).configure(routes).route("/cached", web::to(cached))
    });
    let client = server.client();

    let setting = client.get("/cached").await;
    assert_eq!(
        (setting.header("cache-control"), setting.header("cdn-cache-control")),
        (Some("private, max-age=60"), None)
    );
    let using = client.get("/cached").await;
    assert_eq!(using.header("cache-control"), Some("Public, s-maxage=600, max-age=60"));
    assert!(using.header_values("vary").eq(["Accept, cookie, x-site"]));
    assert!(client.get("/attrs").await.header_values("vary").eq(["Cookie, x-site"]));
    let plain = client.get("/plain").await;
    assert_eq!((plain.header("vary"), plain.header("cache-control")), (None, None));
}

#[tokio::test]
async fn an_error_response_still_carries_the_cookie() {
    async fn act(session: &Session, action: &str) -> Result<()> {
        Ok(match action {
            "write" => session.insert("n", 1).await,
            "renew" => session.renew().await,
            _ => session.invalidate().await,
        }?)
    }
    async fn inner(mut request: ServiceRequest, next: Next<BoxBody>) -> Result<ServiceResponse> {
        let path = request.path().to_owned();
        let Some((place, action)) = path[1..].split_once('/') else {
            return next.call(request).await;
        };
        if place != "handler" {
            act(&request.extract::<Session>().await?, action).await?;
        }
        if place == "middleware" { Err(ErrorForbidden("no")) } else { next.call(request).await }
    }
    async fn handler(session: Session, action: web::Path<String>) -> Result<String> {
        act(&session, &action).await.and(Err(ErrorForbidden("no")))
    }
    let world = World::new().await;
    let middleware = world.sessions.middleware();
    let server = Server::start(move || {
        let app = App::new().wrap(from_fn(inner)).wrap(middleware.clone()).configure(routes);
        app.route("/handler/{action}", web::to(handler))
            .route("/extractor/{action}", web::to(async |_: web::Json<u8>| ""))
    });
    for place in ["handler", "extractor", "middleware"] {
        let client = server.client();
        for (action, attributes) in
            [("write", json!({ "n": 1 })), ("renew", json!({ "n": 1 })), ("logout", json!({}))]
        {
            let failed = client.post(&format!("/{place}/{action}")).await;
            assert!(
                failed.status >= 400 && failed.header("set-cookie").is_some(),
                "{place} {action}: {failed:?}"
            );
            assert_eq!(client.get("/attrs").await.json(), attributes);
        }
    }
}

#[tokio::test]
async fn a_session_works_after_the_headers_left_unless_it_needs_a_new_cookie() {
    async fn streamed(session: Session) -> HttpResponse {
        HttpResponse::Ok().streaming(stream::once(async move {
            let written = session.update("n", |n: Option<u32>| n.unwrap_or(0) + 1).await;
            let text = written.map_or_else(|error| error.to_string(), |n| n.to_string());
            Ok::<_, actix_web::Error>(web::Bytes::from(text))
        }))
    }
    let world = World::new().await;
    let middleware = world.sessions.middleware().select(Select::query("key"));
    let server = Server::start(move || {
        App::new().wrap(middleware.clone()).configure(routes).route("/stream", web::to(streamed))
    });
    let client = server.client();
    assert!(client.get("/stream").await.body.contains("no response left"));
    assert_eq!(world.sessions.stats().created, 0);

    client.post("/incr").await.expect(200);
    assert_eq!(client.get("/stream?key=new").await.body, "2");
    client.get("/keep").await.expect(200);
    fails(server.gate.arrival().await.0.renew().await, ErrorKind::NoResponse);
    assert_eq!(client.post("/incr").await.json(), 2);
}

#[tokio::test]
async fn a_renewal_that_the_handler_gave_up_on_still_reaches_the_client() {
    let world = World::new().await;
    let middleware = world.sessions.middleware();
    let impatient =
        async |session: Session| format!("{:?}", session.renew().now_or_never().is_some());
    let server = Server::start(move || {
        App::new().wrap(middleware.clone()).configure(routes).route("/hurry", web::to(impatient))
    });
    let client = server.client();
    client.post("/incr").await.expect(200);
    assert!(client.post("/hurry").await.header("set-cookie").is_some());
    assert_eq!(client.post("/incr").await.json(), 2);
}

#[tokio::test]
async fn a_client_that_disconnects_in_mid_call_leaks_nothing() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post("/incr").await.expect(200);
    let request = format!(
        "POST /slow HTTP/1.1\r\nHost: localhost\r\nCookie: __Host-session={}\r\n\r\n",
        client.cookies()["__Host-session"]
    );
    for _ in 0..20 {
        let mut connection = TcpStream::connect(("127.0.0.1", server.port)).await.unwrap();
        connection.write_all(request.as_bytes()).await.unwrap();
        let _held = server.gate.arrival().await;
        drop(connection);
    }
    assert!((2..=22).contains(&client.post("/incr").await.json().as_u64().unwrap()));
    world.pass(60 * MINUTE).await;
    // A worker drops its routes a moment after the supervisor has.
    let is_clean = async {
        while world.pass(SECOND).await != Footprint::default() {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(MINUTE, is_clean).await.unwrap();
}

#[tokio::test]
async fn health_checks_and_crawlers_create_nothing() {
    let world = World::new().await;
    let server = world.serve();
    for path in ["/plain", "/plain?key=", "/attrs", "/attrs?key=a", "/id", "/robots.txt"] {
        assert_eq!(server.client().get(path).await.header("set-cookie"), None);
    }
    assert_eq!(world.pass(SECOND).await, Footprint::default());
}

#[tokio::test]
async fn a_route_that_does_not_use_the_session_sends_no_message() {
    let world = World::new().await;
    let server = world.serve();
    let client = server.client();
    client.post("/incr").await.expect(200);
    assert_eq!(world.pass(MINUTE).await.actors, 0);
    client.get("/plain").await.expect(200);
    assert_eq!(world.sessions.stats().awake, 0);
    world.sessions.shutdown().await.unwrap();
    client.get("/plain").await.expect(200);
    client.get("/attrs").await.expect(503);
}

#[tokio::test]
async fn middlewares_nest_under_one_cookie() {
    async fn count_visit(
        mut request: ServiceRequest,
        next: Next<BoxBody>,
    ) -> Result<ServiceResponse> {
        request.extract::<Session>().await?.insert("visited", true).await?;
        next.call(request).await
    }
    let world = World::new().await;
    let sessions = world.sessions.clone();
    let server = Server::start(move || {
        let shop = web::scope("/shop").wrap(sessions.middleware().select(Select::fixed("shop")));
        App::new()
            .wrap(from_fn(count_visit))
            .wrap(sessions.middleware())
            .service(shop.configure(routes))
            .configure(routes)
    });
    let client = server.client();
    assert_eq!(client.post("/shop/incr").await.header_values("set-cookie").count(), 1);
    assert_eq!(client.get("/shop/attrs").await.json(), json!({ "n": 1, "visited": true }));
    assert_eq!(client.get("/attrs").await.json(), json!({ "visited": true }));
}

#[tokio::test]
async fn a_missing_middleware_is_an_error_that_says_how_to_add_it() {
    let server = Server::start(|| App::new().configure(routes));
    let failed = server.client().get("/attrs").await.expect(500).json();
    assert_eq!(failed["error"], "setup");
    assert!(failed["message"].as_str().unwrap().contains(".wrap(sessions.middleware())"));
}

#[tokio::test]
async fn an_app_behind_a_proxy_names_the_clients_address() {
    let world = World::new().await;
    let forwarded = |request: &actix_web::HttpRequest| {
        request.connection_info().realip_remote_addr()?.parse().ok()
    };
    let middleware = world.sessions.middleware();
    for (middleware, expected) in [
        (middleware.clone(), [127, 0, 0, 1]),
        (middleware.client_address(forwarded), [192, 0, 2, 7]),
    ] {
        let server = Server::of_routes(middleware);
        let client = server.client().with_header("X-Forwarded-For", "192.0.2.7");
        client.post("/incr").await.expect(200);
        client.get("/keep").await.expect(200);
        let info = server.gate.arrival().await.0.info().await.unwrap().unwrap();
        assert_eq!(info.address(), Some(expected.into()));
    }
}
