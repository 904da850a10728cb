//! Remember-me.

use std::time::Duration;

use actix_subsession::{
    EndReason, Select, Session, SessionId,
    auth::{Auth, LoginOn, Remember},
};
use actix_web::{App, test, web};

use super::site::{self, COOKIE, REMEMBER_COOKIE, Site, User, in_shop};
use crate::support::{MILLISECOND, MINUTE, Server};

const DAY: Duration = Duration::from_secs(24 * 3600);

#[actix_web::test]
async fn a_remembered_login_outlives_a_restart_and_expiry_and_is_never_authenticated() {
    let site = Site::new().await;
    let server = site.serve();
    for key in ["shop", ""] {
        let (restarted, idle) = (server.client(), server.client());
        for user in [&restarted, &idle] {
            user.log_in_for_good(key, "customer").await;
            user.visit("/account", key).await.expect(200);
        }
        restarted.restart().await;
        assert_eq!(restarted.me(key).await, "remembered customer");
        site.world.pass(2 * DAY).await;
        for user in [&restarted, &idle] {
            let greeting = user.visit("/greeting", key).await.expect(200);
            assert_eq!(
                (greeting.header("set-cookie"), site.world.sessions.stats().parents),
                (None, 0)
            );
        }
        for user in [&restarted, &idle] {
            user.visit("/incr", key).await.expect(200);
            for _ in 0..2 {
                assert_eq!(
                    [user.me(key).await, user.me("admin").await],
                    ["remembered customer", "nobody"]
                );
            }
            for path in ["/account", "/recent", "/logout-others"] {
                user.visit(path, key).await.expect(401);
            }
        }
        site.world.pass(2 * DAY).await;
    }
}

#[actix_web::test]
async fn the_cookie_is_as_strict_as_the_sessions_and_is_set_only_on_request() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in("shop", "customer").await;
    assert_eq!(user.cookies().into_keys().collect::<Vec<_>>(), [COOKIE]);
    let answer = user.log_in_for_good("shop", "customer").await;
    let line = answer.header_values("set-cookie").find(|line| line.starts_with(REMEMBER_COOKIE));
    assert!(line.unwrap().ends_with("; Path=/; Secure; HttpOnly; SameSite=Lax; Max-Age=2592000"));
}

#[actix_web::test]
async fn neither_token_works_in_the_place_of_the_other() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("shop", "customer").await;
    for (name, other) in [(COOKIE, REMEMBER_COOKIE), (REMEMBER_COOKIE, COOKIE)] {
        let cookie = format!("{name}={}", user.cookies()[other]);
        assert_eq!(server.client().with_header("Cookie", &cookie).me("shop").await, "nobody");
    }
}

#[actix_web::test]
async fn use_does_not_prolong_it_and_nothing_is_left_afterwards() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("shop", "customer").await;
    site.world.pass(30 * DAY - MILLISECOND).await;
    assert_eq!(user.me("shop").await, "remembered customer");
    site.world.pass(MILLISECOND).await;
    assert_eq!(user.me("shop").await, "nobody");
    assert_eq!(site.world.pass(MINUTE).await.logins, 0);
    assert!(site.auth.logins(&in_shop("customer")).await.unwrap().is_empty());
}

#[actix_web::test]
async fn logout_and_invalidate_forget_it_with_or_without_a_session() {
    let site = Site::new().await;
    let server = site.serve();
    for (path, key) in [("/logout", "shop"), ("/invalidate", "shop"), ("/invalidate", "")] {
        for has_restarted in [false, true] {
            let user = server.client();
            user.log_in_for_good("shop", "customer").await;
            let copy = user.with_copied_cookies();
            copy.restart().await;
            if has_restarted {
                user.restart().await;
            }
            user.visit(path, key).await.expect(200);
            assert!(!user.cookies().contains_key(REMEMBER_COOKIE), "{path} {key}");
            assert_eq!(copy.me("shop").await, "nobody", "{path} {key}");
        }
    }
}

#[actix_web::test]
async fn ending_the_session_by_its_id_forgets_it() {
    let site = Site::new().await;
    let server = site.serve();
    for key in ["shop", ""] {
        let user = server.client();
        user.log_in_for_good("shop", "customer").await;
        let id: SessionId = serde_json::from_value(user.visit("/id", key).await.json()).unwrap();
        site.world.sessions.invalidate(&id).await.unwrap();
        assert_eq!(user.me("shop").await, "nobody");
    }
}

#[actix_web::test]
async fn each_site_is_remembered_and_forgotten_by_itself() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("shop", "customer").await;
    user.log_in_for_good("admin", "manager").await;
    user.restart().await;
    assert_eq!(user.me("shop").await, "remembered customer");
    user.visit("/logout", "shop").await.expect(200);
    assert_eq!([user.me("shop").await, user.me("admin").await], ["nobody", "remembered manager"]);
}

#[actix_web::test]
async fn a_parents_remembered_login_counts_for_its_children_if_the_app_opts_in() {
    let site = Site::with(|auth| auth.login_on(LoginOn::Parent)).await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("one", "customer").await;
    user.restart().await;
    user.visit("/incr", "two").await.expect(200);
    assert_eq!(user.me("two").await, "remembered customer");
    user.log_in("two", "guest").await;
    assert_eq!([user.me("one").await, user.attributes("two").await], ["guest", "{}"]);
}

#[actix_web::test]
async fn another_principal_gets_neither_its_attributes_nor_its_return() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("shop", "customer").await;
    user.restart().await;
    user.visit("/incr", "shop").await.expect(200);
    user.log_in("shop", "guest").await;
    assert_eq!(user.attributes("shop").await, "{}");
    user.restart().await;
    assert_eq!(user.me("shop").await, "nobody");
}

#[actix_web::test]
async fn logging_in_again_carries_it_on_as_one_login_under_a_new_token() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("shop", "customer").await;
    let earlier = user.with_copied_cookies();
    user.restart().await;
    user.visit("/incr", "shop").await.expect(200);
    user.log_in("shop", "customer").await;
    assert_eq!([earlier.me("shop").await, user.attributes("shop").await], ["nobody", r#"{"n":1}"#]);
    assert_eq!(site.auth.logins(&in_shop("customer")).await.unwrap().len(), 1);
    user.restart().await;
    assert_eq!(user.me("shop").await, "remembered customer");
}

#[actix_web::test]
async fn revoking_it_ends_the_session_that_it_came_back_to() {
    let site = Site::new().await;
    let (server, mut sockets) = site.serve_with_sockets();
    let user = server.client();
    user.log_in_for_good("shop", "customer").await;
    site.world.pass(DAY).await;
    user.visit("/socket", "shop").await.expect(200);
    let socket = sockets.recv().await.unwrap();
    user.visit("/incr", "shop").await.expect(200);
    let session_alone = format!("{COOKIE}={}", user.cookies()[COOKIE]);
    assert_eq!(server.client().with_header("Cookie", &session_alone).me("shop").await, "nobody");

    assert_eq!(site.auth.revoke_all(&in_shop("customer")).await.unwrap(), 1);
    assert_eq!(socket.session().ended().await.unwrap(), EndReason::Revoked);
    assert_eq!([user.me("shop").await, user.attributes("shop").await], ["nobody", "{}"]);
}

#[actix_web::test]
async fn a_client_with_its_token_in_a_header_can_log_in_but_not_be_remembered() {
    let site = Site::new().await;
    let middleware = site.world.sessions.middleware().select(Select::query("key"));
    let (auth, middleware) = (site.auth.clone(), middleware.token_header("x-token"));
    let server = Server::start(move || {
        App::new().app_data(auth.clone()).wrap(middleware.clone()).configure(site::routes)
    });
    let refusal = server.client().submit("/login?key=a", "guest", "guest", true).await;
    assert!(refusal.expect(400).body.contains("cookie"));
    let login = server.client().log_in("a", "guest").await;
    let client = server.client().with_header("x-token", login.header("x-token").unwrap());
    assert_eq!(client.me("a").await, "guest");
}

#[actix_web::test]
async fn a_siblings_subject_cannot_be_remembered_with_a_token_in_a_header() {
    let site = Site::new().await;
    let login_verified = async |auth: Auth, session: Session| {
        let subject = auth.subject(session.child("sibling")?);
        subject.login_verified(in_shop("guest"), Remember::Yes).await.map(|_| "ok")
    };
    let middleware = site.world.sessions.middleware().token_header("x-token");
    let app =
        App::new().app_data(site.auth.clone()).wrap(middleware).route("/", web::to(login_verified));
    let app = test::init_service(app).await;
    assert_eq!(test::call_service(&app, test::TestRequest::get().to_request()).await.status(), 400);
    assert!(site.auth.logins(&in_shop("guest")).await.unwrap().is_empty());
}
