//! Settings from code and from a file, and what is logged.

use std::{
    io,
    sync::{Mutex, Once},
    time::Duration,
};

use actix_subsession::{Config, CookieConfig, ErrorKind, SameSite, Session, Sessions};
use actix_web::{App, dev::ServiceResponse, test, web};
use serde_json::{Value, json};
use tracing::Instrument;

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
        (builder().cookie(cookie().persistent(true).max_age(MINUTE)), "drop one"),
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

fn read(settings: Value) -> Result<String, String> {
    let config = serde_json::from_value::<Config>(settings);
    config.map(|config| format!("{config:?}")).map_err(|error| error.to_string())
}

#[tokio::test]
async fn values_are_read_as_people_type_them() {
    let cookie = |name: &str, value: &Value| json!({ "cookie": { name: value } });
    let top = |name: &str, value: &Value| json!({ name: value });
    for (name, spellings, shown) in [
        ("lifetime", json!(["90m", "1h 30m", "1H30Min", " 1.5 Hours ", "5 400s"]), "Some(5400s)"),
        ("lifetime", json!(["PT90M", "pt1h30m", "PT1.5H", "P0DT5400S"]), "Some(5400s)"),
        ("lifetime", json!(["off", "Off", "OFF", "none", "Never", false]), "None"),
        ("remember_for", json!(["2 Weeks", "14D", "P2W", "P13DT24H"]), "1209600s"),
        ("remember_for", json!(["1 month", "1Months"]), "2630016s"),
        ("renewal_grace", json!([0, "0", "0s", "PT0S"]), "0ns"),
        ("max_children", json!([3200, "3200", " 3_200 "]), "3200"),
        ("max_total_bytes", json!([1_048_576, "1048576", "1MiB", "1 mib", "1024Ki"]), "1048576"),
        ("max_total_bytes", json!(["1.5MB", "1500 kB"]), "1500000"),
        ("birth", json!(["empty", "Empty", "EMPTY"]), "Empty"),
        (
            "when_full",
            json!(["EvictLeastRecentlyUsed", "evict-least-recently-used"]),
            "EvictLeastRecentlyUsed",
        ),
        ("same_site", json!(["strict", "Strict", "STRICT "]), "Strict"),
        ("persistent", json!([true, "true", "True", "yes", "ON", 1, "1"]), "true"),
        ("http_only", json!([false, "false", "No", "off", 0]), "false"),
    ] {
        for value in spellings.as_array().unwrap() {
            let is_cookie = ["same_site", "persistent", "http_only"].contains(&name);
            let file = if is_cookie { cookie(name, value) } else { top(name, value) };
            let config = read(file).unwrap();
            assert!(config.contains(&format!(" {name}: {shown},")), "{value}: {config}");
        }
    }
}

#[tokio::test]
async fn an_ambiguous_or_wrong_value_is_refused_with_a_hint() {
    for (name, values, hint) in [
        ("lifetime", json!(["1h 30M", "30M", "1H30M", "30 M"]), "`min` for minutes"),
        ("lifetime", json!(["P30M"]), "write \"PT30M\""),
        ("lifetime", json!([1800, "1800"]), "add a unit, as in \"1800s\""),
        ("lifetime", json!(["1h 30", "PT30"]), "add a unit, as in \"30s\""),
        ("lifetime", json!(["1 30m"]), "give each number its unit"),
        ("lifetime", json!(["-5m", "1,5h", "01:30:00"]), "not a number such as"),
        ("lifetime", json!(["", "P", "PT"]), "it is empty"),
        ("lifetime", json!(["18446744073709551615s 1000ms"]), "too long"),
        ("lifetime", json!([null, [], {}]), "or \"off\""),
        ("store_timeout", json!(["off", true]), "not a span of time"),
        ("max_children", json!(["1,000", "1.000", 1.5, -1, "", "1k"]), "not a whole number"),
        ("max_total_bytes", json!(["1,5MB", "1.024", "-1MB", "1 lot"]), "not a size"),
        ("birth", json!(["copy"]), "`copy_parent` or `empty`"),
        ("cookie", json!([{ "http_only": "maybe" }, { "http_only": 2 }]), "not true or false"),
    ] {
        for value in values.as_array().unwrap() {
            let message = read(json!({ name: value })).unwrap_err();
            assert!(message.contains(hint), "{value}: {message}");
        }
    }
}

#[tokio::test]
async fn a_time_that_another_cuts_short_gets_one_warning_that_names_both() {
    let max_age = |time| json!({ "max_age": time });
    let cases = [
        (json!({}), None),
        (json!({ "child_idle": "8h", "parent_idle": "8h" }), None),
        (json!({ "child_idle": "off", "parent_idle": "off" }), None),
        (json!({ "cookie": max_age("24h") }), None),
        (json!({ "cookie": { "persistent": true }, "lifetime": "off" }), None),
        (json!({ "child_idle": "8h" }), Some("child_idle (8h) is longer than parent_idle (40m)")),
        (json!({ "child_idle": "2d" }), Some("child_idle (2days) is longer than parent_idle")),
        (
            json!({ "parent_idle": "2d" }),
            Some("parent_idle (2days) is longer than lifetime (1day)"),
        ),
        (json!({ "lifetime": "10m" }), Some("parent_idle (40m) is longer than lifetime (10m)")),
        (
            json!({ "lifetime": "10m", "parent_idle": "off" }),
            Some("child_idle (15m) is longer than lifetime"),
        ),
        (
            json!({ "cookie": max_age("30d") }),
            Some("cookie.max_age (30days) is longer than lifetime"),
        ),
        (
            json!({ "cookie": max_age("4s") }),
            Some("cookie.max_age (4s) is shorter than lifetime (1day)"),
        ),
        (
            json!({ "cookie": max_age("30d"), "lifetime": "off" }),
            Some("shorter than lifetime (off)"),
        ),
    ];
    collect_logs();
    for (case, (file, wanted)) in cases.into_iter().enumerate() {
        let start = Sessions::builder().config(serde_json::from_value(file).unwrap()).start();
        start.instrument(tracing::info_span!("starting", case)).await.unwrap();
        let (log, span) = (logged(), format!("WARN starting{{case={case}}}"));
        let warnings: Vec<_> = log.lines().filter(|line| line.contains(&span)).collect();
        assert_eq!(warnings.len(), wanted.iter().len(), "{case}: {warnings:?}");
        assert!(wanted.is_none_or(|wanted| warnings[0].contains(wanted)), "{warnings:?}");
    }
}

#[actix_web::test]
async fn a_persistent_cookie_lasts_as_long_as_the_session_can_and_is_sent_only_with_a_new_token() {
    let day = 24 * 60 * MINUTE;
    for (lifetime, seconds) in [
        (Some(day), 86_400),
        (Some(Duration::from_millis(3_600_001)), 3_601),
        (Some(Duration::MAX), 400 * 86_400),
        (None, 400 * 86_400),
    ] {
        let cookie = CookieConfig::new().persistent(true);
        let world = World::with(|builder| builder.cookie(cookie).lifetime(lifetime)).await;
        let app = App::new().wrap(world.sessions.middleware());
        let count = |session: Session| async move {
            session.update("n", |n: Option<u32>| n.unwrap_or(0) + 1).await.map(web::Json)
        };
        let app = test::init_service(app.route("/count", web::to(count)).configure(routes)).await;
        let set_cookie = |response: &ServiceResponse| {
            response.headers().get("set-cookie").map(|line| line.to_str().unwrap().to_owned())
        };
        let first = test::TestRequest::with_uri("/count").send_request(&app).await;
        let line = set_cookie(&first).unwrap();
        assert!(line.ends_with(&format!("; Max-Age={seconds}")), "{line}");

        let held = ("cookie", line.split_once(';').unwrap().0);
        for n in 2..=5 {
            world.pass(10 * MINUTE).await;
            let request = test::TestRequest::with_uri("/count").insert_header(held);
            let response = request.send_request(&app).await;
            assert_eq!(set_cookie(&response), None);
            assert_eq!(test::read_body(response).await, n.to_string());
        }
        let renewal = test::TestRequest::with_uri("/renew").insert_header(held);
        let line = set_cookie(&renewal.send_request(&app).await).unwrap();
        assert!(line.ends_with(&format!("; Max-Age={seconds}")), "{line}");
    }
}

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Log;

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Sets the subscriber of the whole process, since actors log on threads of their own.
fn collect_logs() {
    static SUBSCRIBER: Once = Once::new();
    SUBSCRIBER.call_once(|| {
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_span_events(tracing_subscriber::fmt::format::FmtSpan::NEW)
            .with_writer(|| Log)
            .init();
    });
}

fn logged() -> String {
    String::from_utf8(LOG.lock().unwrap().clone()).unwrap()
}

#[actix_web::test]
async fn logs_hold_public_ids_no_secret_and_one_warning_of_plain_http() {
    collect_logs();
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
