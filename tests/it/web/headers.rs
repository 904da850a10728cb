//! Headers and paths as proxies change them.

use std::panic::{AssertUnwindSafe, catch_unwind};

use actix_subsession::{
    Select, Session, Tab,
    auth::{Principal, Require, ReturnTo, Subject},
};
use actix_web::{
    App, Result,
    web::{self, Data},
};

use super::{auth, request, start};
use crate::support::World;

async fn name(session: Session) -> Result<String> {
    Ok(session.get("name").await?.unwrap_or_default())
}

#[actix_web::test]
async fn a_cookie_after_a_comma_counts_unless_one_came_the_regular_way() {
    let world = World::new().await;
    let cookie = async |name: &str| {
        let browser = world.browser();
        browser.session().insert("name", name).await.unwrap();
        format!("__Host-session={}", browser.token().unwrap())
    };
    let (own, other) = (cookie("own").await, cookie("other").await);
    let ask = start(App::new().wrap(world.sessions.middleware()).route("/", web::to(name))).await;
    for line in [
        format!("a=1, {own}"),
        format!("{own},a=1"),
        format!("a=1; b=\"2,3\", {own}, c=4; d=5"),
        format!("__Host-session=stale, {own}"),
        // The value of a cookie that a sibling domain has set.
        format!("a=1, {other}; {own}"),
    ] {
        assert_eq!(ask(request("GET", "/", &[("cookie", &line)])).await.body, "own", "{line}");
    }
}

#[actix_web::test]
async fn nested_middlewares_send_one_vary_and_leave_a_guard_its_no_store() {
    let world = World::new().await;
    let (auth, browser) = (auth(&world).build().unwrap(), world.browser());
    browser.login_verified(&auth, None, Principal::new("shop", "customer")).await.unwrap();
    let inner = || web::to(name).wrap(world.sessions.middleware().select(Select::header("x-site")));
    let api = web::to(name).wrap(world.sessions.middleware().token_header("x-token"));
    let app = App::new()
        .app_data(auth.clone())
        .wrap(world.sessions.middleware())
        .route("/open", inner())
        .route("/api", api)
        .service(web::scope("/guarded").wrap(Require::authenticated()).route("", inner()));
    let ask = start(app).await;
    for (path, vary, cache_control) in [
        ("/open", "Cookie, x-site", "private, no-cache"),
        ("/api", "x-token", "private, no-cache"),
        ("/guarded", "Cookie, x-site", "no-store"),
    ] {
        let page = ask(browser.attach(request("GET", path, &[]))).await.expect(200);
        assert!(page.header_values("vary").eq([vary]), "{page:?}");
        assert!(page.header_values("cache-control").eq([cache_control]), "{page:?}");
    }
}

#[actix_web::test]
async fn the_base_path_goes_once_before_each_path_from_the_root() {
    let world = World::new().await;
    let link = async |tab: Tab, url: String| tab.link(&url);
    let back = async |tab: Tab, back: ReturnTo| back.redirect_or(&tab.link("/home"));
    let app = App::new()
        .wrap(world.sessions.middleware())
        .wrap(world.sessions.middleware().base_path("/app"))
        .route("/link", web::to(link))
        .route("/back", web::to(back));
    let ask = start(app).await;
    for (url, expected) in [
        ("/", "/app/?_tab=7"),
        ("/apple#top", "/app/apple?_tab=7#top"),
        ("/app/cart", "/app/cart?_tab=7"),
        ("cart", "cart?_tab=7"),
        ("//other.example/", "//other.example/"),
        ("https://other.example/", "https://other.example/"),
    ] {
        assert_eq!(ask(request("POST", "/link?_tab=7", &[]).set_payload(url)).await.body, expected);
    }
    let answer = ask(request("GET", "/back?_tab=7&next=//other.example", &[])).await;
    assert_eq!(answer.header("location"), Some("/app/home?_tab=7"));

    for bad in ["app", "//app", "/a b", "/app?x", "https://example.com/app"] {
        let set = AssertUnwindSafe(|| world.sessions.middleware().base_path(bad));
        assert!(catch_unwind(set).is_err(), "{bad}");
    }
}

#[actix_web::test]
async fn an_auth_is_also_found_in_web_data() {
    let world = World::new().await;
    let (auth, browser) = (auth(&world).build().unwrap(), world.browser());
    browser.login_verified(&auth, None, Principal::new("shop", "customer")).await.unwrap();
    let is_in = async |subject: Subject| subject.is_authenticated().await.map(web::Json);
    let app = App::new()
        .app_data(Data::new(auth))
        .wrap(Require::authenticated())
        .wrap(world.sessions.middleware())
        .route("/", web::to(is_in));
    let ask = start(app).await;
    assert_eq!(ask(browser.attach(request("GET", "/", &[]))).await.body, "true");
    ask(request("GET", "/", &[])).await.expect(401);
}
