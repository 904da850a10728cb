//! A node that holds as many parents as it may, with more in Redis.

use std::time::Duration;

use actix_subsession::{CookieConfig, Session, Sessions, store::RedisStore, test::settle};
use actix_web::{App, test, web};
use futures_util::future::join_all;
use harness::{process::wait_for, redis::Redis};
use uuid::Uuid;

#[actix_web::test]
async fn made_up_cookies_push_no_session_out_of_memory() {
    let redis = Redis::start().await;
    let builder = Sessions::builder().store(RedisStore::new(redis.url())).max_parents(4);
    let sessions = builder.cookie(CookieConfig::new().insecure_http()).start().await.unwrap();
    let write = async |session: Session| session.insert("n", 1).await.map(|()| "");
    let read = async |session: Session| session.get::<u8>("n").await.map(|n| format!("{n:?}"));
    let app = App::new().wrap(sessions.middleware());
    let app =
        test::init_service(app.route("/", web::put().to(write)).route("/", web::get().to(read)))
            .await;
    let read = async |cookie: &str| {
        let request = test::TestRequest::get().insert_header(("cookie", cookie));
        test::call_and_read_body(&app, request.to_request()).await
    };
    let create = async || {
        let response = test::call_service(&app, test::TestRequest::put().to_request()).await;
        let cookie = response.headers().get("set-cookie").unwrap().to_str().unwrap();
        cookie.split(';').next().unwrap().to_owned()
    };
    let mut cookies = Vec::new();
    for _ in 0..8 {
        cookies.push(create().await);
    }
    let held = async || settle(&sessions).await.unwrap().parents;
    let loads = || redis.calls_of("hgetall");
    wait_for("the evictions", async || (held().await == 4).then_some(())).await;

    // Unknown ids, and ids of stored sessions with another's secret.
    let (name, _) = cookies[0].split_once('=').unwrap();
    let secret = |number: usize| cookies[number % 8].split_once('.').unwrap().1;
    let unknown = (0..50).map(|_| format!("{name}={}.{}", Uuid::new_v4(), secret(0)));
    let wrong = (0..8).map(|number| cookies[number].replace(secret(number), secret(number + 1)));
    let before = loads();
    let made_up: Vec<_> = unknown.chain(wrong).collect();
    for answer in join_all(made_up[..50].iter().map(|cookie| read(cookie))).await {
        assert_eq!(answer, "None");
    }
    for cookie in &made_up[50..] {
        assert_eq!(read(cookie).await, "None");
    }
    // Only the four that were evicted before had to be loaded, and none of them has stayed.
    assert_eq!(loads() - before, 50 + 4);
    wait_for("the loads to end", async || (held().await == 4).then_some(())).await;
    let before = loads();
    assert_eq!(sessions.list(None, 10).await.unwrap().len(), 8);
    assert_eq!(loads() - before, 4);
    wait_for("the listing to end", async || (held().await == 4).then_some(())).await;

    for cookie in &cookies {
        assert_eq!(read(cookie).await, "Some(1)");
    }
    wait_for("the evictions", async || (held().await == 4).then_some(())).await;
}

#[tokio::test]
async fn evicted_sessions_end_without_the_periodic_sweep() {
    let (redis, clock) = (Redis::start().await, actix_subsession::test::Clock::new());
    let builder = Sessions::builder().store(RedisStore::new(redis.url())).clock(clock.clone());
    let builder = builder.max_parents(2).sweep_interval(Duration::from_secs(86_400));
    let sessions = builder.start().await.unwrap();
    for _ in 0..10 {
        sessions.create().await.unwrap().child("a").unwrap().create().await.unwrap();
    }
    settle(&sessions).await.unwrap();
    let mut events = sessions.events();
    // First the children end, then the parents.
    for minutes in [16, 25] {
        clock.advance(Duration::from_secs(minutes * 60));
        for _ in 0..10 {
            let end = tokio::time::timeout(Duration::from_secs(60), events.recv()).await;
            assert_eq!(end.unwrap().unwrap().unwrap().id().key().is_some(), minutes == 16);
        }
    }
    assert_eq!(redis.keys(), [""; 0]);
}
