//! A slow request, whose copy of the session goes out of date while its handler runs.

use actix_identity::{IdentityMiddleware, config::LogoutBehavior};
use actix_session_0_11::Session;
use actix_subsession::{Bridge, Select, Sessions};
use actix_web::{App, HttpResponse, web};
use harness::http::{Client, Response};
use serde_json::json;
use tokio::sync::{mpsc, oneshot};

use super::{Server, app, sessions};

struct Race {
    sessions: Sessions,
    browser: Client,
    arrivals: mpsc::UnboundedReceiver<oneshot::Sender<()>>,
    _server: Server,
}

impl Race {
    /// A browser that is logged in at the shop.
    async fn new(logout: LogoutBehavior) -> Self {
        let (arrive, arrivals) = mpsc::unbounded_channel();
        let slow = move |session: Session, path: web::Path<(String, String)>| {
            let (hold, released) = oneshot::channel();
            arrive.send(hold).unwrap();
            async move {
                let _ = released.await;
                session.insert("flash", "late").unwrap();
                if path.1 == "renew" {
                    session.renew();
                }
                HttpResponse::Ok().finish()
            }
        };
        let sessions = sessions().await;
        let middleware = sessions.middleware().select(Select::path_segment(0));
        let server = Server::start(move || {
            App::new()
                .wrap(IdentityMiddleware::builder().logout_behavior(logout.clone()).build())
                .wrap(Bridge::actix_session_0_11())
                .wrap(middleware.clone())
                .route("/{site}/slow/{action}", web::to(slow.clone()))
                .configure(app::routes)
        });
        let browser = server.browser();
        browser.send("POST", "/shop/login", r#""customer""#).await.expect(200);
        Self { sessions, browser, arrivals, _server: server }
    }

    /// The answer to a slow request that another one overtook.
    async fn run(&mut self, slow: &str, (method, path, body): (&str, &str, &str)) -> Response {
        let overtake = async {
            let _hold = self.arrivals.recv().await.unwrap();
            self.browser.send(method, path, body).await.expect(200);
        };
        let (response, ()) = tokio::join!(self.browser.post(slow), overtake);
        assert_eq!(response.header("set-cookie"), None);
        response
    }
}

#[actix_web::test]
async fn parallel_writes_to_different_attributes_are_both_kept() {
    let mut race = Race::new(LogoutBehavior::PurgeSession).await;
    race.browser.put("/shop/cart", r#""tea""#).await.expect(200);
    race.run("/shop/slow/write", ("PUT", "/shop/cart", r#""milk""#)).await.expect(200);
    assert_eq!(race.browser.get("/shop/cart").await.json(), json!(["tea", "milk"]));
    assert_eq!(race.browser.get("/shop/flash").await.json(), "late");
}

#[actix_web::test]
async fn a_slow_write_or_renewal_after_a_logout_fails_and_brings_nothing_back() {
    for slow in ["/shop/slow/write", "/shop/slow/renew"] {
        let mut race = Race::new(LogoutBehavior::PurgeSession).await;
        race.run(slow, ("POST", "/shop/logout", "")).await.expect(410);
        race.browser.get("/shop/me").await.expect(401);
        assert_eq!(race.sessions.stats().children, 0);
    }
}

#[actix_web::test]
async fn a_slow_write_does_not_restore_a_deleted_identity() {
    let mut race = Race::new(LogoutBehavior::DeleteIdentityKeys).await;
    race.run("/shop/slow/write", ("POST", "/shop/logout", "")).await.expect(200);
    race.browser.get("/shop/me").await.expect(401);
}

#[actix_web::test]
async fn a_slow_request_of_the_former_identity_leaves_the_new_one_alone() {
    for slow in ["/shop/slow/write", "/shop/slow/renew"] {
        let mut race = Race::new(LogoutBehavior::PurgeSession).await;
        race.run(slow, ("POST", "/shop/login", r#""manager""#)).await.expect(409);
        assert_eq!(race.browser.get("/shop/me").await.body, "manager");
        assert_eq!(race.browser.get("/shop/flash").await.json(), json!(null));
        assert_eq!(race.sessions.stats().parents, 1);
    }
}

#[actix_web::test]
async fn a_login_at_another_site_lets_a_slow_write_through() {
    let mut race = Race::new(LogoutBehavior::PurgeSession).await;
    race.run("/shop/slow/write", ("POST", "/admin/login", r#""clerk""#)).await.expect(200);
    assert_eq!(race.browser.get("/shop/flash").await.json(), "late");
}

#[actix_web::test]
async fn a_double_click_on_a_login_keeps_the_cart_and_the_other_login() {
    let race = Race::new(LogoutBehavior::PurgeSession).await;
    race.browser.put("/admin/cart", r#""toner""#).await.expect(200);
    let first_click = race.browser.with_copied_cookies();
    for browser in [&first_click, &race.browser] {
        browser.send("POST", "/admin/login", r#""clerk""#).await.expect(200);
    }
    for browser in [&race.browser, &first_click] {
        assert_eq!(browser.get("/admin/me").await.body, "clerk");
        assert_eq!(browser.get("/shop/me").await.body, "customer");
        assert_eq!(browser.get("/admin/cart").await.json(), json!(["toner"]));
    }
}
