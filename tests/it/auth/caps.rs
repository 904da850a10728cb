//! The cap on one principal's logins.

use actix_subsession::auth::{Auth, Remember, WhenCapped};
use futures_util::future::join_all;

use super::site::{Site, User, in_shop};
use crate::support::{Client, MINUTE};

async fn who(users: &[Client]) -> Vec<String> {
    join_all(users.iter().map(|user| user.me("shop"))).await
}

#[actix_web::test]
async fn at_the_cap_a_new_login_is_refused_until_a_place_is_free() {
    let site = Site::with(|auth| auth.max_logins(2, WhenCapped::Refuse)).await;
    let server = site.serve();
    let users = [server.client(), server.client(), server.client()];
    users[0].log_in("shop", "customer").await;
    users[1].log_in("shop", "customer").await;
    users[2].log_in("shop", "guest").await;
    assert_eq!(who(&users).await, ["customer", "customer", "guest"]);
    let refusal = users[2].submit("/login?key=shop", "customer", "customer", true).await;
    assert!(refusal.expect(429).body.contains("max_logins (2)"));
    users[1].log_in("shop", "customer").await;
    assert_eq!(who(&users).await, ["customer", "customer", "guest"]);

    users[0].visit("/logout", "shop").await.expect(200);
    users[2].log_in("shop", "customer").await;
    site.world.pass(15 * MINUTE).await;
    users[0].log_in("shop", "customer").await;
}

#[actix_web::test]
async fn a_remembered_login_holds_one_place_which_its_browser_can_use() {
    let site = Site::with(|auth| auth.max_logins(1, WhenCapped::Refuse)).await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("shop", "customer").await;
    user.restart().await;
    user.log_in("shop", "customer").await;
    user.me("shop").await;
    site.world.pass(60 * MINUTE).await;
    server.client().submit("/login?key=shop", "customer", "customer", false).await.expect(429);
    user.log_in("shop", "customer").await;
}

#[actix_web::test]
async fn at_the_cap_the_oldest_login_ends_even_within_one_millisecond() {
    let site = Site::with(|auth| auth.max_logins(2, WhenCapped::EndOldest)).await;
    let server = site.serve();
    let users: Vec<_> = (0..8).map(|_| server.client()).collect();
    for user in &users {
        user.log_in_for_good("shop", "customer").await;
    }
    assert_eq!(who(&users).await, [&["nobody"; 6][..], &["customer"; 2]].concat());
}

#[actix_web::test]
async fn racing_logins_never_exceed_the_cap() {
    for when_capped in [WhenCapped::Refuse, WhenCapped::EndOldest] {
        let site = Site::with(|auth| auth.max_logins(3, when_capped)).await;
        let server = site.serve();
        let users: Vec<_> = (0..16).map(|_| server.client()).collect();
        let logins = users.iter().map(|it| it.submit("/login?key=shop", "guest", "guest", true));
        let statuses: Vec<_> = join_all(logins).await.iter().map(|answer| answer.status).collect();
        let (names, kept) = (who(&users).await, site.auth.logins(&in_shop("guest")).await.unwrap());
        assert_eq!(names.iter().filter(|name| *name != "nobody").count(), kept.len());
        if when_capped == WhenCapped::EndOldest {
            // A later login can end one whose handler still runs.
            assert!(statuses.iter().all(|status| matches!(status, 303 | 410)), "{statuses:?}");
            assert_eq!(kept.len(), 3);
            continue;
        }
        assert!((1..=3).contains(&kept.len()), "{statuses:?}");
        // None has presented its token, so each can lose its place to a later one.
        for (status, name) in statuses.into_iter().zip(&names) {
            assert!(
                matches!((status, name.as_str()), (303, "guest") | (303 | 410, "nobody")),
                "{status} {name}"
            );
        }
    }
}

#[actix_web::test]
async fn logins_that_race_with_one_cookie_are_one_login_in_one_place() {
    for remember in [Remember::No, Remember::Yes] {
        let site = Site::with(|auth| auth.max_logins(1, WhenCapped::Refuse)).await;
        let (server, mut requests) = site.serve_with_open_requests();
        let user = server.client();
        user.submit("/login?key=shop", "guest", "guest", remember == Remember::Yes)
            .await
            .expect(303);
        let racing = async {
            let mut held = Vec::new();
            for _ in 0..4 {
                held.push(requests.recv().await.unwrap());
            }
            let logins =
                held.iter().map(|(subject, _)| subject.login_verified(in_shop("guest"), remember));
            join_all(logins).await.into_iter().flatten().count()
        };
        let (accepted, _) = tokio::join!(racing, join_all((0..4).map(|_| user.visit("/", "shop"))));
        let kept = site.auth.logins(&in_shop("guest")).await.unwrap().len();
        assert_eq!((accepted, kept), (4, 1));
    }
}

#[actix_web::test]
async fn logging_in_again_succeeds_over_a_cap_that_was_lowered() {
    let site = Site::with(|auth| auth.max_logins(1, WhenCapped::Refuse)).await;
    let uncapped = Auth::builder(&site.world.sessions).realm("shop", site.shop.clone());
    let uncapped = uncapped.build().unwrap();
    for remember in [Remember::No, Remember::Yes, Remember::No] {
        let session = site.world.browser().session();
        uncapped.subject(session.clone()).login_verified(in_shop("guest"), remember).await.unwrap();
        site.auth.subject(session).login_verified(in_shop("guest"), remember).await.unwrap();
    }
    assert_eq!(site.auth.logins(&in_shop("guest")).await.unwrap().len(), 3);
}
