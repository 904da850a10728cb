//! The app's own tests, run before and after the switch, and what it gains.

use std::time::Duration;

use actix_identity::{IdentityMiddleware, config::LogoutBehavior};
use actix_subsession::{Sessions, store::RedisStore};
use harness::{http::Client, redis::Redis};
use serde_json::{Value, json};

use super::{after, before, sessions};

async fn log_in(browser: &Client, site: &str, name: &str) {
    browser.send("POST", &format!("/{site}/login"), &json!(name).to_string()).await.expect(200);
}

async fn who(browser: &Client, site: &str) -> Option<String> {
    let response = browser.get(&format!("/{site}/me")).await;
    (response.status != 401).then(|| response.expect(200).body)
}

async fn read(browser: &Client, path: &str) -> Value {
    browser.get(path).await.expect(200).json()
}

fn keeping_attributes() -> IdentityMiddleware {
    IdentityMiddleware::builder().logout_behavior(LogoutBehavior::DeleteIdentityKeys).build()
}

fn with_long_deadlines() -> IdentityMiddleware {
    let day = Some(Duration::from_secs(86_400));
    IdentityMiddleware::builder().login_deadline(day).visit_deadline(day).build()
}

fn with_a_deadline_that_has_passed() -> IdentityMiddleware {
    IdentityMiddleware::builder().login_deadline(Some(Duration::ZERO)).build()
}

macro_rules! before_and_after {
    ($(async fn $name:ident($browser:ident, $identity:path) $body:block)*) => {$(
        mod $name {
            use super::*;

            async fn check($browser: Client) $body

            #[actix_web::test]
            async fn on_actix_session() {
                let server = before($identity);
                check(server.browser()).await;
            }

            #[actix_web::test]
            async fn on_the_bridge() {
                let server = after(&sessions().await, $identity);
                check(server.browser()).await;
            }
        }
    )*};
}

before_and_after! {
    async fn a_visitor_who_only_looks_gets_no_cookie(browser, IdentityMiddleware::default) {
        assert_eq!(who(&browser, "shop").await, None);
        assert_eq!(read(&browser, "/shop/flash").await, Value::Null);
        assert!(browser.cookies().is_empty());
    }

    async fn a_login_changes_the_cookie_and_keeps_the_cart(browser, IdentityMiddleware::default) {
        browser.put("/shop/cart", r#""tea""#).await.expect(200);
        let anonymous = browser.with_copied_cookies();
        log_in(&browser, "shop", "customer").await;
        browser.put("/shop/cart", r#""milk""#).await.expect(200);

        assert_eq!(who(&browser, "shop").await.unwrap(), "customer");
        assert_eq!(read(&browser, "/shop/cart").await, json!(["tea", "milk"]));
        assert_eq!(who(&anonymous, "shop").await, None);
    }

    async fn a_second_login_takes_the_session_over(browser, IdentityMiddleware::default) {
        log_in(&browser, "shop", "customer").await;
        browser.put("/shop/cart", r#""tea""#).await.expect(200);
        log_in(&browser, "shop", "manager").await;
        assert_eq!(who(&browser, "shop").await.unwrap(), "manager");
        assert_eq!(read(&browser, "/shop/cart").await, json!(["tea"]));
    }

    async fn a_logout_drops_everything_and_later_writes_too(browser, IdentityMiddleware::default) {
        log_in(&browser, "shop", "customer").await;
        browser.put("/shop/cart", r#""tea""#).await.expect(200);
        browser.post("/shop/logout").await.expect(200);

        assert_eq!(who(&browser, "shop").await, None);
        assert_eq!(read(&browser, "/shop/cart").await, json!([]));
        assert_eq!(read(&browser, "/shop/flash").await, Value::Null);
        log_in(&browser, "shop", "customer").await;
        assert_eq!(who(&browser, "shop").await.unwrap(), "customer");
    }

    async fn a_logout_can_keep_the_other_attributes(browser, keeping_attributes) {
        log_in(&browser, "shop", "customer").await;
        browser.put("/shop/cart", r#""tea""#).await.expect(200);
        browser.post("/shop/logout").await.expect(200);

        assert_eq!(who(&browser, "shop").await, None);
        assert_eq!(read(&browser, "/shop/cart").await, json!(["tea"]));
        assert_eq!(read(&browser, "/shop/flash").await, "signed out");
    }

    async fn a_failing_handler_leaves_a_flash_for_one_reading(browser, IdentityMiddleware::default) {
        browser.post("/shop/checkout").await.expect(402);
        assert_eq!(read(&browser, "/shop/flash").await, "card declined");
        assert_eq!(read(&browser, "/shop/flash").await, Value::Null);
    }

    async fn a_login_lasts_within_its_deadlines(browser, with_long_deadlines) {
        log_in(&browser, "shop", "customer").await;
        for _ in 0..2 {
            assert_eq!(who(&browser, "shop").await.unwrap(), "customer");
        }
    }

    async fn a_login_past_its_deadline_is_purged(browser, with_a_deadline_that_has_passed) {
        browser.put("/shop/cart", r#""tea""#).await.expect(200);
        log_in(&browser, "shop", "customer").await;
        assert_eq!(who(&browser, "shop").await, None);
        assert_eq!(read(&browser, "/shop/cart").await, json!([]));
    }
}

#[actix_web::test]
async fn before_the_switch_a_browser_holds_one_login() {
    let server = before(IdentityMiddleware::default);
    let browser = server.browser();
    log_in(&browser, "shop", "customer").await;
    log_in(&browser, "admin", "clerk").await;
    assert_eq!(who(&browser, "shop").await.unwrap(), "clerk");
}

/// The two clients share a cookie jar.
async fn holds_two_logins(browser: Client, elsewhere: Client) {
    log_in(&browser, "shop", "customer").await;
    assert_eq!(who(&elsewhere, "admin").await, None);
    log_in(&elsewhere, "admin", "clerk").await;
    assert_eq!(browser.cookies().len(), 1);
    assert_eq!(who(&elsewhere, "shop").await.unwrap(), "customer");
    assert_eq!(who(&browser, "admin").await.unwrap(), "clerk");

    elsewhere.post("/admin/logout").await.expect(200);
    assert_eq!(who(&browser, "admin").await, None);
    assert_eq!(who(&browser, "shop").await.unwrap(), "customer");
}

#[actix_web::test]
async fn after_the_switch_a_browser_holds_two_logins() {
    let server = after(&sessions().await, IdentityMiddleware::default);
    let browser = server.browser();
    holds_two_logins(browser.clone(), browser).await;
}

#[actix_web::test]
async fn the_two_logins_span_nodes_on_redis() {
    let redis = Redis::start().await;
    let node = async || {
        let builder = Sessions::builder().store_timeout(Duration::from_secs(60));
        let sessions = builder.store(RedisStore::new(redis.url())).start().await.unwrap();
        after(&sessions, with_long_deadlines)
    };
    let (one, other) = (node().await, node().await);
    let browser = one.browser();
    holds_two_logins(browser.clone(), browser.at(other.port)).await;
}

#[actix_web::test]
async fn the_switch_signs_browsers_out_and_leaves_their_old_cookie_for_a_rollback() {
    let old = before(IdentityMiddleware::default);
    let new = after(&sessions().await, IdentityMiddleware::default);
    let browser = old.browser();
    log_in(&browser, "shop", "customer").await;

    assert_eq!(who(&browser.at(new.port), "shop").await, None);
    log_in(&browser.at(new.port), "shop", "manager").await;
    assert_eq!(who(&browser.at(new.port), "shop").await.unwrap(), "manager");
    assert_eq!(who(&browser, "shop").await.unwrap(), "customer");
}
