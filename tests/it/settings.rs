//! Settings from code and from a file, and what is logged.

use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use actix_subsession::{Config, CookieConfig, ErrorKind, SameSite, Sessions};
use actix_web::{App, test};
use serde_json::json;

use crate::support::{MINUTE, World, fails, routes};

#[tokio::test]
async fn bad_settings_fail_at_the_start_with_the_remedy() {
    let (builder, cookie) = (Sessions::builder, CookieConfig::new);
    for (builder, remedy) in [
        (builder().child_idle(Duration::ZERO), "child_idle is zero; set a longer time, or `None`"),
        (builder().store_timeout(Duration::ZERO), "store_timeout is zero"),
        (builder().max_children(0), "max_children is 0; set it to at least 1"),
        (builder().max_depth(500), "at most 127"),
        (builder().event_buffer(usize::MAX), "event_buffer"),
        (builder().cookie(cookie().domain("example.org")), "name it `__Secure-session`"),
        (builder().cookie(cookie().name("__host-x").path("/app")), "no path but `/`"),
        (builder().cookie(cookie().name("__Secure-x").insecure_http()), "drop the prefix"),
        (builder().cookie(cookie().insecure_http().same_site(SameSite::None)), "needs `Secure`"),
        (builder().cookie(cookie().insecure_http().partitioned(true)), "needs `Secure`"),
        (builder().cookie(cookie().name("a;b")), "bad name"),
        (builder().cookie(cookie().name("x").path("/a\r\nb")), "bad path"),
        (builder().cookie(cookie().name("x").domain("https://example.org")), "without scheme"),
        (builder().cookie(cookie().name("x").domain("example.org.")), "trailing dot"),
        (builder().cookie(cookie().name("x").domain("a..b")), "bad domain"),
        (builder().cookie(cookie().name("x").domain("-")), "bad domain"),
    ] {
        let message = fails(builder.start().await, ErrorKind::Setup);
        assert!(message.contains(remedy), "{message}");
    }
}

#[tokio::test]
async fn settings_can_come_from_a_config_file() {
    let file = json!({ "child_idle": "1h 5m", "parent_idle": "off", "max_children": 1, "cookie": { "insecure_http": true } });
    let config: Config = serde_json::from_value(file).unwrap();
    let world = World::with(|builder| builder.config(config)).await;
    let parent = world.sessions.create().await.unwrap();
    assert_eq!(parent.create().await.unwrap().idle_timeout(), None);
    assert_eq!(
        parent.child("a").unwrap().create().await.unwrap().idle_timeout(),
        Some(65 * MINUTE)
    );
    fails(parent.fork("b").await, ErrorKind::TooManyChildren);

    for (file, fault) in
        [(json!({ "child_idel": "5m" }), "child_idel"), (json!({ "lifetime": "15" }), "\"15m\"")]
    {
        assert!(serde_json::from_value::<Config>(file).unwrap_err().to_string().contains(fault));
    }
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The only test that sets the process's subscriber, since actors log on threads of their own.
#[actix_web::test]
async fn logs_hold_public_ids_no_secret_and_one_warning_of_plain_http() {
    let log = Log::default();
    let writer = log.clone();
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::TRACE)
        .with_span_events(tracing_subscriber::fmt::format::FmtSpan::NEW)
        .with_writer(move || writer.clone())
        .init();
    let logged = || String::from_utf8(log.0.lock().unwrap().clone()).unwrap();

    let world = World::new().await;
    let (mut events, middleware) = (world.sessions.events(), world.sessions.middleware());
    let app = test::init_service(App::new().wrap(middleware.clone()).configure(routes)).await;
    let (mut shown, mut cookies) = (String::new(), Vec::new());
    for (scheme, warnings) in [("https", 0), ("http", 1), ("http", 1)] {
        let request =
            test::TestRequest::with_uri("/renew").insert_header(("x-forwarded-proto", scheme));
        let call = test::call_service(&app, request.to_request());
        let response =
            tracing::Instrument::instrument(call, tracing::info_span!("this_test")).await;
        cookies.push(response.headers().get("set-cookie").unwrap().to_str().unwrap().to_owned());
        shown += &format!("{:?} {:?}", response.headers(), events.recv().await);
        let is_warning = |line: &&str| line.contains("this_test") && line.contains("insecure_http");
        assert_eq!(logged().lines().filter(is_warning).count(), warnings);
    }
    let browser = world.browser();
    browser.session().renew().await.unwrap();
    cookies.push(format!("={};", browser.token().unwrap()));
    shown += &format!(
        "{browser:?} {middleware:?} {:?} {:?}{}",
        world.sessions,
        browser.session().info().await,
        logged()
    );
    assert!(logged().contains("session_call"));
    for cookie in cookies {
        let [_, id, secret, ..] = cookie.split(['=', '.', ';']).collect::<Vec<_>>()[..] else {
            panic!("{cookie}")
        };
        assert!(logged().contains(id) && !shown.contains(secret));
    }
}
