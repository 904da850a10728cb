//! What a guard demands, and the way to the login page and back.

use actix_subsession::{
    Select,
    auth::{Auth, Require, Rules, Subject},
};
use actix_web::{App, test, web};

use super::site::{self, Site, User, in_admin, permission};
use crate::support::{self, MILLISECOND, MINUTE, Response, Server, World};

fn location(response: Response) -> String {
    response.expect(303).header("location").unwrap().into()
}

#[actix_web::test]
async fn a_shop_user_gets_a_401_in_the_admin_area_whatever_key_it_names() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    for key in ["shop", "admin", ""] {
        user.log_in(key, "customer").await;
    }
    for key in ["shop", "admin", "", "other", "%73hop", "admin&key=shop"] {
        user.visit("/admin", key).await.expect(401);
    }
    user.log_in("admin", "clerk").await;
    user.visit("/admin", "admin").await.expect(200);
    user.visit("/report", "admin").await.expect(403);
}

#[actix_web::test]
async fn a_login_from_a_realm_that_the_scope_lacks_counts_as_none() {
    let site = Site::new().await;
    site.shop.grant("customer", actix_subsession::auth::Grants::new().role("boss"));
    let staff = Auth::builder(&site.world.sessions).realm("admin", site.admin.clone());
    let (staff, auth) = (staff.build().unwrap(), site.auth.clone());
    let middleware = site.world.sessions.middleware().select(Select::query("key"));
    let server = Server::start(move || {
        let scope = web::scope("/staff").app_data(staff.clone()).configure(site::routes);
        App::new()
            .app_data(auth.clone())
            .wrap(middleware.clone())
            .service(scope)
            .configure(site::routes)
    });
    let user = server.client();
    user.log_in("shop", "customer").await;
    user.visit("/boss", "shop").await.expect(200);
    user.visit("/staff/boss", "shop").await.expect(401);
    user.visit("/staff/account", "shop").await.expect(401);
}

#[actix_web::test]
async fn a_rule_can_demand_a_recent_login() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in("a", "customer").await;
    site.world.pass(5 * MINUTE).await;
    user.visit("/recent", "a").await.expect(200);
    site.world.pass(MILLISECOND).await;
    assert!(user.visit("/recent", "a").await.expect(401).body.contains("recent"));
    user.visit("/account", "a").await.expect(200);
    user.log_in("a", "customer").await;
    user.visit("/recent", "a").await.expect(200);
}

#[actix_web::test]
async fn a_passive_guard_keeps_no_session_alive() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in("a", "customer").await;
    for status in [200, 401] {
        site.world.pass(10 * MINUTE).await;
        user.visit("/poll", "a").await.expect(status);
    }
}

#[actix_web::test]
async fn no_session_creation_refuses_new_parents_and_children_only() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    for (path, key) in [("/stateless/incr", "a"), ("/stateless/incr", ""), ("/stateless/renew", "")]
    {
        assert!(user.visit(path, key).await.expect(403).body.contains("no_session_creation"));
    }
    user.visit("/stateless/attrs", "a").await.expect(200);
    assert!(user.cookies().is_empty());
    user.visit("/incr", "a").await.expect(200);
    assert_eq!(user.visit("/stateless/incr", "a").await.expect(200).body, "2");
    user.visit("/stateless/incr", "b").await.expect(403);
    let stats = site.world.sessions.stats();
    assert_eq!((stats.parents, stats.children), (1, 1));
}

#[actix_web::test]
async fn the_first_matching_rule_wins_and_no_match_denies() {
    let site = Site::new().await;
    let rules = Rules::new()
        .path("/login", Require::anonymous())
        .path("/attr/open", Require::anonymous())
        .path("/attr/**", Require::authenticated().role("boss").permission("report:read"))
        .path("/attr/late", Require::anonymous())
        .path("/plain", Require::anonymous());
    let (auth, middleware) = (site.auth.clone(), site.world.sessions.middleware());
    let server = Server::start(move || {
        let app = App::new().app_data(auth.clone()).wrap(rules.clone()).wrap(middleware.clone());
        app.configure(site::routes).configure(support::routes)
    });
    let user = server.client();
    assert_eq!(user.get("/plain").await.expect(200).header("vary"), None);
    user.put("/attr/open", "1").await.expect(200);
    user.put("/attr/late", "1").await.expect(401);
    for (account, status) in [("clerk", 403), ("manager", 200)] {
        user.log_in("", account).await;
        user.put("/attr/late", "1").await.expect(status);
    }
    user.get("/attrs").await.expect(403);
    site.admin.grant("manager", actix_subsession::auth::Grants::new().role("boss"));
    user.put("/attr/late", "1").await.expect(403);
}

#[actix_web::test]
async fn a_browser_goes_to_the_login_page_and_back_with_its_query_and_key() {
    let site = Site::with(|auth| auth.login_page("/login")).await;
    let server = site.serve();
    let browser = server.client().with_header("Accept", "text/html,*/*;q=0.8");
    let wanted = "/report?q=a%26b+c&key=my%20site&next=//example.org";
    let login_page = location(browser.get(wanted).await);
    assert!(login_page.starts_with("/login?key=my%20site&next=%2Freport"), "{login_page}");
    assert!(browser.cookies().is_empty());
    assert_eq!(location(browser.submit(&login_page, "manager", "manager", false).await), wanted);
    browser.get(wanted).await.expect(200);
    assert_eq!(location(browser.post("/report?key=other").await), "/login?key=other");
}

#[actix_web::test]
async fn an_api_client_gets_a_status_and_a_403_is_never_a_redirect() {
    let site = Site::with(|auth| auth.login_page("/login")).await;
    let server = site.serve();
    for accept in ["application/json", "*/*"] {
        let refusal = server.client().with_header("Accept", accept).get("/report").await;
        assert_eq!(refusal.expect(401).json()["error"], "unauthenticated");
    }
    let browser = server.client().with_header("Accept", "text/html");
    browser.log_in("", "clerk").await;
    browser.get("/report").await.expect(403);
}

#[actix_web::test]
async fn an_off_site_target_is_ignored() {
    let site = Site::new().await;
    let server = site.serve();
    for target in [
        "https://example.org/",
        "//example.org",
        "/%5Cexample.org",
        "%5C/example.org",
        "/%09/example.org",
        "%20//example.org",
        "/%0D%0ASet-Cookie:x=1",
        "javascript:alert(1)",
        "/%FF",
        "",
    ] {
        let url = format!("/login?next={target}");
        let answer = server.client().submit(&url, "guest", "guest", false).await;
        assert_eq!(location(answer), "/home", "{target}");
    }
}

#[actix_web::test]
async fn two_tabs_that_each_start_a_login_both_finish() {
    let site = Site::with(|auth| auth.login_page("/login")).await;
    let server = site.serve();
    for tabs in [["/report?key=a", "/account?key=a"], ["/report?key=a", "/account?key=b"]] {
        let browser = server.client().with_header("Accept", "text/html");
        let pages = [location(browser.get(tabs[0]).await), location(browser.get(tabs[1]).await)];
        for (page, tab) in pages.iter().zip(tabs) {
            assert_eq!(location(browser.submit(page, "manager", "manager", false).await), tab);
        }
        for tab in tabs {
            browser.get(tab).await.expect(200);
        }
    }
}

#[actix_web::test]
async fn the_login_page_can_follow_the_key_and_never_redirects_to_itself() {
    let site = Site::with(|auth| auth.login_page("/{key}/login")).await;
    let rules = Rules::new()
        .path("/admin/**", Require::authenticated().login_page("/staff?lang=en"))
        .path("/**", Require::authenticated());
    let select = Select::path_segment(0).or(Select::tab());
    let (auth, middleware) = (site.auth.clone(), site.world.sessions.middleware().select(select));
    let server = Server::start(move || {
        App::new().app_data(auth.clone()).wrap(rules.clone()).wrap(middleware.clone())
    });
    let browser = server.client().with_header("Accept", "text/html");
    for (path, page) in [
        ("/shop/x?_tab=7", "/shop/login?_tab=7&next=%2Fshop%2Fx%3F_tab%3D7"),
        ("/%2Fexample.org", "/%2Fexample.org/login?next=%2F%252Fexample.org"),
        ("/", "/login?next=%2F"),
        ("/admin", "/staff?lang=en&next=%2Fadmin"),
    ] {
        assert_eq!(location(browser.get(path).await), page);
    }
    browser.get("/shop/login").await.expect(401);
}

#[actix_web::test]
async fn a_subject_guards_the_inspector() {
    let site = Site::new().await;
    let sessions = &site.world.sessions;
    let inspector = sessions.inspector("/sessions", async |subject: Subject, _| {
        subject.require_permission(&permission("report:sessions")).await?;
        Ok(())
    });
    let scope = web::scope("/staff").wrap(Require::authenticated()).service(inspector);
    let app = App::new().app_data(site.auth.clone()).wrap(sessions.middleware()).service(scope);
    let app = test::init_service(app).await;
    for (account, status) in [(None, 401), (Some("clerk"), 403), (Some("manager"), 200)] {
        let browser = site.world.browser();
        if let Some(account) = account {
            browser.login_verified(&site.auth, None, in_admin(account)).await.unwrap();
        }
        let request = browser.attach(test::TestRequest::with_uri("/staff/sessions")).to_request();
        assert_eq!(test::call_service(&app, request).await.status(), status);
    }
}

#[actix_web::test]
async fn a_guard_that_is_set_up_wrongly_lets_nobody_in_and_says_why() {
    let (site, other) = (Site::new().await, World::new().await);
    let (auth, ours) = (site.auth.clone(), site.world.sessions.middleware());
    let theirs = other.sessions.middleware();
    let server = Server::start(move || {
        let scope = |path| web::scope(path).configure(site::routes);
        let misspelt = Require::authenticated().realm("amdin");
        App::new()
            .service(scope("/no-auth").wrap(ours.clone()))
            .service(scope("/no-middleware").app_data(auth.clone()))
            .service(scope("/mixed").app_data(auth.clone()).wrap(theirs.clone()))
            .service(scope("/typo").app_data(auth.clone()).wrap(misspelt).wrap(ours.clone()))
    });
    for (scope, remedy) in [
        ("no-auth", "app_data"),
        ("no-middleware", "wrap"),
        ("mixed", "Sessions"),
        ("typo", "amdin"),
    ] {
        let answer = server.client().get(&format!("/{scope}/account")).await.expect(500);
        assert!(answer.body.contains(remedy), "{answer:?}");
    }
}

#[actix_web::test]
async fn a_further_demand_never_loosens_a_guard_and_a_permission_can_be_built() {
    let site = Site::new().await;
    let browser = site.world.browser();
    browser.login_verified(&site.auth, None, in_admin("manager")).await.unwrap();
    site.world.pass(2 * MINUTE).await;
    let any = Require::authenticated;
    for (require, status) in [
        (any().realm("shop").realm("admin"), 401),
        (any().realm("admin").realm("admin"), 200),
        (any().within(MINUTE).within(5 * MINUTE), 401),
        (any().within(5 * MINUTE).within(MINUTE), 401),
        (any().within(5 * MINUTE).within(3 * MINUTE), 200),
        (any().permission(permission("report").literal("a:b").unwrap()), 200),
        (any().permission(permission("REPORT:read").case_sensitive()), 403),
    ] {
        let app = App::new().app_data(site.auth.clone()).wrap(require.clone());
        let app = app.wrap(site.world.sessions.middleware()).route("/", web::to(async || "ok"));
        let (app, request) = (test::init_service(app).await, test::TestRequest::get());
        let response = test::call_service(&app, browser.attach(request).to_request()).await;
        assert_eq!(response.status(), status, "{require:?}");
    }
}
