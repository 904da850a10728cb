//! The crate behind a real nginx.

mod app;
mod guide;

use actix_subsession::Select;
use app::ProxiedApp;
use harness::http::{Client, Response};

const PLAIN: &str = "location / { proxy_pass http://app; proxy_set_header Host $http_host; }";

const CACHING: &str = "location / {
    proxy_pass http://app;
    proxy_cache pages;
    proxy_cache_valid 200 1m;
    add_header X-Cache $upstream_cache_status;
}";

fn browser(app: &ProxiedApp) -> Client {
    app.nginx.client().with_header("Accept", "text/html")
}

#[track_caller]
fn location(response: Response) -> String {
    response.expect(303).header("location").unwrap().to_owned()
}

/// An app behind a cache, and three children: two of one browser, and one of another.
async fn cached_app() -> (ProxiedApp, [(Client, &'static str); 3]) {
    let app = ProxiedApp::start(CACHING, |it| it.select(Select::header("x-site"))).await;
    let (one, other) = (app.nginx.client(), app.nginx.client());
    let users = [(&one, "shop", "a"), (&one, "admin", "b"), (&other, "shop", "c")]
        .map(|(client, site, value)| (client.with_header("X-Site", site), value));
    for (user, value) in &users {
        user.post(&format!("/set/{value}")).await.expect(200);
    }
    (app, users)
}

#[tokio::test]
async fn a_cache_keeps_no_response_that_used_the_session() {
    let (_app, users) = cached_app().await;
    for (user, value) in users.iter().chain(&users) {
        let page = user.get("/value").await;
        assert_eq!((page.body.as_str(), page.header("x-cache")), (*value, Some("MISS")));
        assert_eq!(page.header("cache-control"), Some("private, no-cache"));
    }
    users[0].0.get("/plain").await;
    assert_eq!(users[2].0.get("/plain").await.header("x-cache"), Some("HIT"));
}

#[tokio::test]
async fn a_page_that_asks_to_be_cached_is_kept_for_each_child_apart() {
    let (app, users) = cached_app().await;
    for outcome in ["MISS", "HIT"] {
        for (user, value) in &users {
            let page = user.get("/cacheable").await;
            assert_eq!((page.body.as_str(), page.header("x-cache")), (*value, Some(outcome)));
            assert!(page.header_values("vary").eq(["cookie, accept-language, x-site"]));
        }
    }
    assert_eq!(app.nginx.client().with_header("X-Site", "shop").get("/cacheable").await.body, "");
}

#[tokio::test]
async fn the_redirect_to_the_login_page_fits_the_proxys_buffer() {
    let app = ProxiedApp::start(PLAIN, |it| it.select(Select::fixed("shop"))).await;
    let user = browser(&app);
    for path in ["/report", "/checked"] {
        let long = format!("{path}?_tab=7&{}", "a=%20&".repeat(600));
        assert_eq!(location(user.get(&long).await), "/login?_tab=7");
        let long_tab = format!("{path}?_tab={}", "%20".repeat(1500));
        assert_eq!(location(user.get(&long_tab).await), "/login");
    }
    // The longest way back also fits beside the two cookies that the login sets.
    let longest = format!("/report?{}", "a".repeat(2024));
    let login = location(user.get(&longest).await);
    assert_eq!(login.len(), 2048);
    assert_eq!(location(user.post(&login).await), longest);
}

#[tokio::test]
async fn every_url_has_the_prefix_that_the_proxy_strips() {
    let stripping = "location /app/ { proxy_pass http://app/; }";
    let app = ProxiedApp::start(stripping, |it| it.base_path("/app/")).await;
    let user = browser(&app);
    assert_eq!(location(user.get("/app/checked").await), "/app/login?next=%2Fapp%2Fchecked");
    let login = location(user.get("/app/report?year=2").await);
    assert_eq!(login, "/app/login?next=%2Fapp%2Freport%3Fyear%3D2");
    let back = location(user.post(&login).await);
    assert_eq!(back, "/app/report?year=2");
    assert_eq!(user.get(&back).await.body, "the report");

    assert_eq!(location(user.post("/app/login").await), "/app/value");
    assert_eq!(location(user.post("/app/login?next=/report").await), "/app/report");
    assert_eq!(location(user.get("/app/step?_tab=7").await), "/app/value?_tab=7");
    assert_eq!(location(user.get("/app/step").await), "/app/value");
}

#[tokio::test]
async fn a_default_port_is_no_mismatch_and_a_real_one_names_the_setting() {
    let locations = "
        location /port/ { proxy_pass http://app/; proxy_set_header Host intranet:80; }
        location /forwarded/ { proxy_pass http://app/; proxy_set_header X-Forwarded-Host intranet; }
        location /unset/ { proxy_pass http://app/; }";
    let app = ProxiedApp::start(locations, |it| it.select(Select::tab())).await;
    let page = app.nginx.client().with_header("Origin", "http://intranet");
    page.post("/port/tabs.js?to=1").await.expect(204);
    page.post("/forwarded/tabs.js?to=2").await.expect(204);
    let refusal = page.post("/unset/tabs.js?to=3").await.expect(403);
    assert!(refusal.body.contains("proxy_set_header Host $http_host"), "{refusal:?}");
}

#[tokio::test]
async fn cookies_that_the_proxy_joins_with_a_comma_open_the_session() {
    let locations = r#"
        location / { proxy_pass http://app; }
        location /before/ { proxy_pass http://app/; proxy_set_header Cookie "lb=1, $http_cookie"; }
        location /after/ { proxy_pass http://app/; proxy_set_header Cookie "$http_cookie,lb=1"; }"#;
    let app = ProxiedApp::start(locations, |it| it).await;
    let user = app.nginx.client();
    user.post("/set/a").await.expect(200);
    for path in ["/before/value", "/after/value"] {
        assert_eq!(user.get(path).await.body, "a");
    }
    user.post("/login").await.expect(303);
    for path in ["/before/report", "/after/report"] {
        user.get(path).await.expect(200);
    }
}

#[tokio::test]
async fn an_upload_picks_its_child_and_arrives_whole() {
    let app = ProxiedApp::start(PLAIN, |it| it.select(Select::form("site"))).await;
    let body = format!(
        "--b\r\nContent-Disposition: form-data; name=\"site\"\r\n\r\nshop\r\n\
         --b\r\nContent-Disposition: form-data; name=\"f\"; filename=\"f\"\r\n\r\n{}\r\n--b--\r\n",
        "0123456789".repeat(20_000)
    );
    let user = app.nginx.client().with_header("Content-Type", "multipart/form-data; boundary=b");
    assert!(user.send("POST", "/upload", &body).await.body == format!("shop{body}"));
}

#[tokio::test]
async fn a_401_has_a_challenge_and_a_logout_expires_both_cookies() {
    let app = ProxiedApp::start(PLAIN, |it| it).await;
    let user = app.nginx.client();
    for path in ["/report", "/checked"] {
        let refusal = user.get(path).await.expect(401);
        assert_eq!(refusal.header("www-authenticate"), Some(r#"Session realm="login""#));
    }
    user.post("/login").await.expect(303);
    let logout = user.post("/logout").await.expect(200);
    let is_removal =
        |line: &str| line.ends_with("; Expires=Thu, 01 Jan 1970 00:00:00 GMT; Max-Age=0");
    assert!(logout.header_values("set-cookie").map(is_removal).eq([true, true]), "{logout:?}");
}
