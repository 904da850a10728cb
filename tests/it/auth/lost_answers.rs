//! Answers to a login that are lost, doubled or late. None may cost the browser its other sessions.

use actix_subsession::{
    ErrorKind,
    auth::{LoginOn, Remember, WhenCapped},
};
use futures_util::FutureExt;

use super::site::{REMEMBER_COOKIE, Site, User, in_admin, in_shop};
use crate::support::{Client, MINUTE, Response, SECOND, Server, fails};

const CART: &str = r#"{"n":1}"#;

/// A browser that is logged in at `admin`, remembered there, and has a cart at `shop`.
async fn busy_browser(server: &Server) -> Client {
    let user = server.client();
    user.log_in_for_good("admin", "manager").await;
    user.visit("/incr", "shop").await.expect(200);
    user
}

/// Logs in with the cookies of `browser`, which does not get the answer.
async fn unanswered(browser: &Client, key: &str, account: &str, remember: bool) -> Response {
    let copy = browser.with_copied_cookies();
    if remember {
        copy.log_in_for_good(key, account).await
    } else {
        copy.log_in(key, account).await
    }
}

#[actix_web::test]
async fn a_double_click_keeps_everything_whichever_answers_arrive_in_whatever_order() {
    let site = Site::with(|auth| auth.max_logins(1, WhenCapped::Refuse)).await;
    let server = site.serve();
    for timing in ["together", "in turn", "after the first was used"] {
        for (arrivals, remember) in
            [(&[0][..], true), (&[1], true), (&[0, 1], false), (&[1, 0], true)]
        {
            let user = busy_browser(&server).await;
            let click = || unanswered(&user, "shop", "customer", remember);
            let answers: [Response; 2] = if timing == "together" {
                tokio::join!(click(), click()).into()
            } else {
                let first = click().await;
                if timing != "in turn" {
                    let early = user.with_copied_cookies();
                    early.receive(&first);
                    assert_eq!(early.me("shop").await, "customer");
                }
                [first, click().await]
            };
            for &arrival in arrivals {
                user.receive(&answers[arrival]);
                let seen =
                    [user.me("admin").await, user.me("shop").await, user.attributes("shop").await];
                assert_eq!(seen, ["manager", "customer", CART], "{timing} {arrivals:?}");
                site.world.pass(MINUTE).await;
            }
            assert_eq!(site.auth.logins(&in_shop("customer")).await.unwrap().len(), 1);
            user.restart().await;
            let shop = if remember { "remembered customer" } else { "nobody" };
            assert_eq!(
                [user.me("admin").await, user.me("shop").await],
                ["remembered manager", shop]
            );
            site.auth.revoke_all(&in_shop("customer")).await.unwrap();
            site.auth.revoke_all(&in_admin("manager")).await.unwrap();
        }
    }
}

#[actix_web::test]
async fn a_double_click_keeps_the_tabs_of_a_login_on_the_parent() {
    let site = Site::with(|auth| auth.login_on(LoginOn::Parent)).await;
    let server = site.serve();
    let user = server.client();
    user.visit("/incr", "tab").await.expect(200);
    unanswered(&user, "other", "customer", true).await;
    assert_eq!([user.me("tab").await, user.attributes("tab").await], ["nobody", "{}"]);
    user.log_in_for_good("other", "customer").await;
    assert_eq!([user.me("tab").await, user.attributes("tab").await], ["customer", CART]);
    assert_eq!(site.auth.logins(&in_shop("customer")).await.unwrap().len(), 1);
}

#[actix_web::test]
async fn after_a_lost_answer_the_shop_goes_on_and_the_login_can_be_made_again() {
    let site = Site::new().await;
    let server = site.serve();
    for (again, wait) in [("manager", SECOND), ("manager", 10 * MINUTE), ("clerk", SECOND)] {
        let user = server.client();
        user.log_in_for_good("shop", "customer").await;
        user.visit("/incr", "shop").await.expect(200);
        unanswered(&user, "admin", "manager", true).await;
        site.world.pass(wait).await;

        user.visit("/account", "shop").await.expect(200);
        assert_eq!(user.visit("/incr", "shop").await.expect(200).body, "2");
        user.visit("/incr", "new").await.expect(200);
        user.visit("/incr", "").await.expect(200);
        user.visit("/account", "admin").await.expect(401);
        let restarted = user.with_copied_cookies();
        restarted.restart().await;
        assert_eq!(
            [restarted.me("shop").await, restarted.me("admin").await],
            ["remembered customer", "nobody"]
        );

        user.log_in("admin", again).await;
        assert_eq!([user.me("admin").await, user.me("shop").await], [again, "customer"]);
        assert_eq!(user.attributes("new").await, CART);
    }
}

#[actix_web::test]
async fn a_login_page_that_writes_works_again_once_the_answer_counts_as_lost() {
    let site = Site::new().await;
    let server = site.serve();
    let user = busy_browser(&server).await;
    let late = unanswered(&user, "other", "guest", false).await;
    for (path, key) in [("/incr", "other"), ("/logout", "other"), ("/invalidate", "")] {
        assert_eq!(user.visit(path, key).await.expect(409).header("set-cookie"), None);
    }
    site.world.pass(10 * SECOND).await;
    assert_eq!(user.visit("/incr", "other").await.expect(200).body, "1");
    user.receive(&late);
    assert_eq!([user.me("other").await, user.me("admin").await], ["nobody", "manager"]);
}

#[actix_web::test]
async fn of_two_logins_with_one_cookie_neither_token_opens_the_others() {
    let site = Site::new().await;
    let server = site.serve();
    for first_to_present in [0, 1] {
        let planted = server.client();
        planted.visit("/incr", "cart").await.expect(200);
        let holders = [planted.with_copied_cookies(), planted.with_copied_cookies()];
        holders[0].log_in_for_good("shop", "guest").await;
        holders[1].log_in_for_good("admin", "manager").await;
        assert_eq!(holders[first_to_present].attributes("cart").await, CART);
        assert_eq!([holders[0].me("admin").await, planted.me("admin").await], ["nobody", "nobody"]);
        assert_eq!(
            [holders[1].me("shop").await, holders[1].me("admin").await],
            ["nobody", "manager"]
        );
    }
}

#[actix_web::test]
async fn a_repeat_never_opens_a_later_login() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.visit("/incr", "shop").await.expect(200);
    let thief = user.with_copied_cookies();
    user.log_in("shop", "guest").await;
    user.log_in("admin", "manager").await;
    let refusal = thief.submit("/login?key=shop", "guest", "guest", false).await.expect(409);
    assert_eq!(refusal.header("set-cookie"), None);
}

#[actix_web::test]
async fn a_guarded_request_with_the_old_token_is_served_and_later_sent_again() {
    let site = Site::with(|auth| auth.login_page("/login")).await;
    let server = site.serve();
    let user = server.client();
    user.log_in("shop", "customer").await;
    let under_way = user.with_copied_cookies();
    user.log_in("admin", "manager").await;
    under_way.visit("/account", "shop").await.expect(200);

    assert_eq!(user.me("admin").await, "manager");
    assert_eq!(under_way.visit("/account", "shop").await.expect(409).json()["error"], "renewed");
    under_way.visit("/logout-others", "shop").await.expect(409);
    let page = under_way.with_header("Accept", "text/html");
    for method in ["GET", "POST"] {
        let again = page.send(method, "/account?key=shop", "").await.expect(307);
        assert_eq!(
            (again.header("location"), again.header("set-cookie")),
            (Some("/account?key=shop"), None)
        );
    }
    site.world.pass(10 * SECOND).await;
    assert!(
        page.visit("/account", "shop")
            .await
            .expect(303)
            .header("location")
            .unwrap()
            .starts_with("/login")
    );
}

#[actix_web::test]
async fn a_first_login_whose_token_was_never_presented_gives_up_its_place() {
    let site = Site::with(|auth| auth.max_logins(1, WhenCapped::Refuse)).await;
    let server = site.serve();
    for remember in [false, true] {
        let user = server.client();
        unanswered(&user, "shop", "customer", remember).await;
        user.receive(&unanswered(&user, "shop", "customer", remember).await);
        assert_eq!(user.me("shop").await, "customer");
        server.client().submit("/login?key=shop", "customer", "customer", false).await.expect(429);
        assert_eq!(site.auth.revoke_all(&in_shop("customer")).await.unwrap(), 1);
    }
}

#[actix_web::test]
async fn an_apps_own_login_survives_a_double_click() {
    let site = Site::new().await;
    let server = site.serve();
    let user = busy_browser(&server).await;
    let other = user.with_copied_cookies();
    user.with_copied_cookies().visit("/own-login/ann", "shop").await.expect(200);
    assert_eq!(user.attributes("shop").await, "{}");
    user.visit("/own-login/ann", "shop").await.expect(200);
    assert_eq!(
        [user.me("admin").await, user.attributes("shop").await],
        ["manager", r#"{"n":1,"user":"ann"}"#]
    );
    other.visit("/own-login/bob", "shop").await.expect(409);
}

#[actix_web::test]
async fn ending_the_other_logins_replaces_this_devices_remember_me_cookie() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("shop", "customer").await;
    let thief = user.with_copied_cookies();
    thief.restart().await;
    thief.visit("/known/incr", "shop").await.expect(200);
    assert_eq!(user.visit("/logout-others", "shop").await.expect(200).body, "0");
    assert_ne!(user.cookies()[REMEMBER_COOKIE], thief.cookies()[REMEMBER_COOKIE]);
    assert_eq!([thief.me("shop").await, thief.attributes("shop").await], ["nobody", "{}"]);
    user.restart().await;
    assert_eq!(user.me("shop").await, "remembered customer");
}

#[actix_web::test]
async fn a_logout_that_is_cancelled_still_ends_every_place_of_its_login() {
    let site = Site::new().await;
    let subject = site.subject();
    subject.login_verified(in_shop("guest"), Remember::Yes).await.unwrap();
    let blocked = crate::support::stall(subject.session()).await;
    assert!(subject.logout().now_or_never().is_none());
    drop(blocked);
    let is_gone = async {
        while !site.auth.logins(&in_shop("guest")).await.unwrap().is_empty() {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(MINUTE, is_gone).await.unwrap();
    fails(subject.require_authenticated().await, ErrorKind::Unauthenticated);
}
