//! The first diff of `docs/migrating.md`, line for line: the app behaves as it did before.

use std::{error::Error, time::Duration};

use actix_identity::IdentityMiddleware;
use actix_session_0_11::{
    SessionMiddleware, config::PersistentSession, storage::CookieSessionStore,
};
use actix_subsession::{Bridge, CookieConfig, Sessions, store::RedisStore, test::Clock};
use actix_web::{App, cookie::Key};
use harness::{http::Client, redis::Redis};

use super::{Server, app::routes};

const DAY: Duration = Duration::from_secs(24 * 3600);

#[rustfmt::skip]
fn before() -> Result<Server, Box<dyn Error>> {
    let key = Key::generate();
    let week = Duration::from_secs(7 * 24 * 3600);
    let lifecycle = PersistentSession::default().session_ttl(week.try_into()?);
    let app = move || {
        let session = SessionMiddleware::builder(CookieSessionStore::default(), key.clone());
        App::new()
            .wrap(IdentityMiddleware::default())
            .wrap(session.session_lifecycle(lifecycle.clone()).build())
            .configure(routes)
    };
    Ok(Server::start(app))
}

#[rustfmt::skip]
async fn after(redis_url: &str, clock: &Clock) -> Result<Server, Box<dyn Error>> {
    let week = Duration::from_secs(7 * 24 * 3600);
    let sessions = Sessions::builder()
        .clock(clock.clone()) // for the test
        .store_timeout(Duration::from_secs(60)) // for the test
        .parent_idle(week)
        .lifetime(None)
        .cookie(CookieConfig::new().persistent(true))
        .store(RedisStore::new(redis_url))
        .start()
        .await?;
    let app = move || {
        App::new()
            .wrap(IdentityMiddleware::default())
            .wrap(Bridge::actix_session_0_11())
            .wrap(sessions.middleware())
            .configure(routes)
    };
    Ok(Server::start(app))
}

#[test]
fn the_page_prints_the_code_that_is_tested_here() {
    let page = include_str!("../../../../docs/migrating.md");
    let diff = page.split("```diff\n").nth(1).unwrap().split("```").next().unwrap();
    let source = include_str!("first_step.rs").lines().filter(|it| !it.ends_with("for the test"));
    let source: String = source.map(str::trim).collect();
    for other_side in ['+', '-'] {
        let lines = diff.lines().filter(|line| !line.starts_with(other_side));
        let side: String = lines.map(|line| line[1..].trim()).collect();
        assert!(source.contains(&side), "this file lacks {side}");
    }
}

/// The three routes start with different path segments, as `/login` and `/logout` do.
async fn has_one_login_for_all_paths_in_a_cookie_that_lasts_a_week(browser: Client) {
    let response = browser.send("POST", "/a/login", r#""customer""#).await.expect(200);
    let cookie = response.header("set-cookie").unwrap();
    let max_age = cookie.split("; ").find_map(|it| it.strip_prefix("Max-Age=")).unwrap();
    assert!(max_age.parse::<u64>().unwrap() >= 7 * DAY.as_secs(), "{cookie}");

    assert_eq!(browser.get("/b/me").await.expect(200).body, "customer");
    browser.post("/c/logout").await.expect(200);
    browser.get("/a/me").await.expect(401);
}

#[actix_web::test]
async fn the_login_and_its_persistent_cookie_work_as_before() {
    let redis = Redis::start().await;
    for server in [before().unwrap(), after(&redis.url(), &Clock::new()).await.unwrap()] {
        has_one_login_for_all_paths_in_a_cookie_that_lasts_a_week(server.browser()).await;
    }
}

#[actix_web::test]
async fn a_login_lasts_while_it_is_used_and_ends_after_a_week_without_use() {
    let (redis, clock) = (Redis::start().await, Clock::new());
    let server = after(&redis.url(), &clock).await.unwrap();
    let browser = server.browser();
    browser.send("POST", "/a/login", r#""customer""#).await.expect(200);
    for _ in 0..5 {
        clock.advance(6 * DAY);
        browser.get("/b/me").await.expect(200);
    }
    clock.advance(7 * DAY);
    browser.get("/b/me").await.expect(401);
}
