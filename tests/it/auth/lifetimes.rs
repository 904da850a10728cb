//! A lifetime counts from the login, and no login prolongs another.

use std::time::Duration;

use super::site::{Site, User};
use crate::support::{MILLISECOND, World, drain};

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);

async fn site_without_idle_timeouts() -> Site {
    Site::in_world(
        World::with(|builder| builder.child_idle(None).parent_idle(None)).await,
        |auth| auth,
    )
}

#[actix_web::test]
async fn a_login_gets_a_whole_lifetime_and_takes_the_cart_along() {
    let site = site_without_idle_timeouts().await;
    let server = site.serve();
    for key in ["admin", ""] {
        let user = server.client();
        user.visit("/incr", "shop").await.expect(200);
        site.world.pass(23 * HOUR).await;
        user.log_in(key, "manager").await;
        site.world.pass(DAY - MILLISECOND).await;
        assert_eq!([user.me(key).await, user.attributes("shop").await], ["manager", r#"{"n":1}"#]);
        site.world.pass(MILLISECOND).await;
        assert_eq!([user.me(key).await, user.attributes("shop").await], ["nobody", "{}"]);
    }
}

#[actix_web::test]
async fn a_login_prolongs_no_other_login_of_any_kind() {
    let site = site_without_idle_timeouts().await;
    let server = site.serve();
    for (path, key) in [("", "shop"), ("", ""), ("/own-login/ann", "shop"), ("/renew", "shop")] {
        let user = server.client();
        user.visit("/incr", key).await.expect(200);
        if path.is_empty() {
            user.log_in(key, "customer").await
        } else {
            user.visit(path, key).await.expect(200)
        };
        site.world.pass(23 * HOUR).await;
        user.log_in("admin", "manager").await;
        user.visit("/run-as/guest", "admin").await.expect(200);
        site.world.pass(HOUR - MILLISECOND).await;
        assert_ne!(user.attributes(key).await, "{}");

        let mut events = site.world.sessions.events();
        site.world.pass(MILLISECOND).await;
        assert_eq!(
            [user.me(key).await, user.attributes(key).await],
            ["nobody", "{}"],
            "{path} {key}"
        );
        assert_eq!(drain(&mut events), &["lifetime shop"][..usize::from(!key.is_empty())]);
        user.visit("/run-as/customer", "admin").await.expect(200);
        site.world.pass(23 * HOUR).await;
        assert_eq!(user.me("admin").await, "nobody");
    }
}

#[actix_web::test]
async fn a_logout_does_not_shorten_the_lifetime_of_the_rest() {
    let site = site_without_idle_timeouts().await;
    let server = site.serve();
    let user = server.client();
    user.visit("/incr", "shop").await.expect(200);
    site.world.pass(23 * HOUR).await;
    user.log_in("admin", "manager").await;
    site.world.pass(2 * HOUR).await;
    user.visit("/logout", "admin").await.expect(200);
    assert_eq!(user.attributes("shop").await, r#"{"n":1}"#);
}

#[actix_web::test]
async fn only_a_login_that_asks_for_it_is_remembered_for_longer() {
    let site = Site::new().await;
    let server = site.serve();
    let (plain, ticked) = (server.client(), server.client());
    for user in [&plain, &ticked] {
        user.log_in_for_good("shop", "customer").await;
    }
    for _ in 0..2 {
        site.world.pass(10 * DAY).await;
        plain.log_in("shop", "customer").await;
        ticked.log_in("shop", "customer").await;
    }
    ticked.log_in_for_good("shop", "customer").await;
    site.world.pass(10 * DAY - MILLISECOND).await;
    assert_eq!(plain.me("shop").await, "remembered customer");
    site.world.pass(MILLISECOND).await;
    assert_eq!(
        [plain.me("shop").await, ticked.me("shop").await],
        ["nobody", "remembered customer"]
    );
}
