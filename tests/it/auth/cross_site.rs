//! Requests from another site, from which the browser withholds its cookies.

use actix_subsession::{CookieConfig, SameSite, auth::LoginOn};
use futures_util::future::join_all;

use super::site::{COOKIE, REMEMBER_COOKIE, Site, User, in_shop};
use crate::support::{Client, MINUTE, Server, World};

const CROSS_SITE: (&str, &str) = ("Sec-Fetch-Site", "cross-site");

/// The token of `owner`, under a cross-site cookie's name.
fn as_cross_site_cookie(owner: &Client) -> String {
    format!("{COOKIE}-x0={}", owner.cookies()[COOKIE])
}

fn other_site(server: &Server) -> Client {
    server.client().with_header(CROSS_SITE.0, CROSS_SITE.1)
}

fn names(user: &Client) -> Vec<String> {
    user.cookies().into_keys().collect()
}

#[actix_web::test]
async fn the_browser_keeps_what_it_had_and_what_each_cross_site_request_wrote() {
    for (same_site, method, (header, value)) in [
        (SameSite::Lax, "POST", CROSS_SITE),
        (SameSite::Lax, "POST", ("Origin", "http://pay.example")),
        (SameSite::Lax, "POST", ("Origin", "null")),
        (SameSite::Strict, "GET", CROSS_SITE),
        (SameSite::Strict, "GET", ("Referer", "http://pay.example/done")),
    ] {
        let world = World::with(|builder| builder.cookie(CookieConfig::new().same_site(same_site)));
        let site = Site::in_world(world.await, |auth| auth);
        let server = site.serve();
        let user = server.client();
        user.log_in("admin", "manager").await;
        user.put("/attr/cart?key=shop", "7").await.expect(200);
        let token = user.cookies()[COOKIE].clone();
        for path in ["/incr?key=shop", "/incr?key=new"] {
            let sent = server.client().with_header(header, value).send(method, path, "").await;
            // Two names can fall together where other tests take names in between.
            if sent.header("set-cookie").is_some_and(|line| {
                names(&user).iter().any(|it| line.starts_with(&format!("{it}=")))
            }) {
                user.me("").await;
            }
            user.receive(&sent.expect(200));
        }
        assert_eq!(user.attributes("shop").await, r#"{"cart":7,"n":1}"#, "{header}");
        assert_eq!(
            [user.attributes("new").await, user.me("admin").await],
            [r#"{"n":1}"#, "manager"]
        );
        assert_eq!(user.cookies().into_values().collect::<Vec<_>>(), [token]);
        assert_eq!(site.world.sessions.list(None, 9).await.unwrap().len(), 1);
    }
}

#[actix_web::test]
async fn a_request_that_would_have_carried_the_cookie_gets_the_usual_one() {
    let site = Site::new().await;
    let server = site.serve();
    let own = format!("http://127.0.0.1:{}", server.port);
    for (method, (header, value)) in
        [("GET", CROSS_SITE), ("POST", ("Sec-Fetch-Site", "same-site")), ("POST", ("Origin", &own))]
    {
        let user = server.client().with_header(header, value);
        user.send(method, "/incr", "").await.expect(200);
        assert_eq!(names(&user), [COOKIE]);
    }
}

#[actix_web::test]
async fn a_cross_site_login_joins_the_other_logins_under_a_new_token() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("admin", "manager").await;
    user.visit("/incr", "shop").await.expect(200);
    let (planted, provider) = (user.with_copied_cookies(), other_site(&server));
    user.receive(&provider.log_in_for_good("shop", "customer").await);

    assert_eq!([user.me("shop").await, user.me("admin").await], ["customer", "manager"]);
    assert_eq!(user.attributes("shop").await, r#"{"n":1}"#);
    assert_eq!(names(&user), [COOKIE, REMEMBER_COOKIE]);
    assert_eq!([planted.me("shop").await, provider.me("shop").await], ["nobody", "nobody"]);
    assert_eq!(site.auth.logins(&in_shop("customer")).await.unwrap().len(), 1);
    user.restart().await;
    assert_eq!(
        [user.me("shop").await, user.me("admin").await],
        ["remembered customer", "remembered manager"]
    );
    user.visit("/logout", "shop").await.expect(200);
    assert!(site.auth.logins(&in_shop("customer")).await.unwrap().is_empty());
}

#[actix_web::test]
async fn a_cross_site_login_of_another_principal_gets_nothing_of_the_previous_one() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("shop", "guest").await;
    user.visit("/incr", "shop").await.expect(200);
    user.receive(&other_site(&server).log_in("shop", "customer").await);
    assert_eq!([user.me("shop").await, user.attributes("shop").await], ["customer", "{}"]);
    user.restart().await;
    assert_eq!(user.me("shop").await, "nobody");
}

#[actix_web::test]
async fn a_cross_site_login_deals_with_a_remembered_one_as_any_login_does() {
    for (account, afterwards) in [("guest", "nobody"), ("customer", "remembered customer")] {
        for has_restarted in [false, true] {
            let site = Site::new().await;
            let server = site.serve();
            let user = server.client();
            user.log_in_for_good("shop", account).await;
            assert_eq!(user.me("shop").await, account);
            let thief = user.with_copied_cookies();
            thief.restart().await;
            if has_restarted {
                user.restart().await;
            }
            user.receive(&other_site(&server).log_in("shop", "customer").await);
            assert_eq!(user.with_copied_cookies().me("shop").await, "customer");
            assert_eq!([user.me("shop").await, user.me("shop").await], ["customer"; 2]);
            assert_eq!(thief.me("shop").await, "nobody");
            assert_eq!(site.auth.logins(&in_shop("customer")).await.unwrap().len(), 1);
            user.restart().await;
            assert_eq!(user.me("shop").await, afterwards);
        }
    }
}

#[actix_web::test]
async fn if_the_answer_that_moves_a_login_is_lost_the_next_request_gets_it_all() {
    for login_on in [LoginOn::Selected, LoginOn::Parent] {
        for wait in [0, 5] {
            let site = Site::with(|auth| auth.login_on(login_on)).await;
            let server = site.serve();
            let user = server.client();
            for key in ["shop", "admin"] {
                user.visit("/incr", key).await.expect(200);
            }
            let planted = user.with_copied_cookies();
            user.receive(&other_site(&server).log_in_for_good("shop", "customer").await);
            assert_eq!(user.with_copied_cookies().me("shop").await, "customer");
            site.world.pass(wait * MINUTE).await;

            // A cross-site token of one's own proves nothing of this login.
            planted.receive(&other_site(&server).post("/incr").await);
            assert_eq!(planted.me("shop").await, "nobody");
            assert_eq!(user.me("shop").await, "customer");
            assert_eq!(names(&user), [COOKIE, REMEMBER_COOKIE]);
            let carts = [user.attributes("shop").await, user.attributes("admin").await];
            assert_eq!(carts, [r#"{"n":1}"#; 2]);
            user.restart().await;
            assert_eq!(user.me("shop").await, "remembered customer");
        }
    }
}

#[actix_web::test]
async fn another_principals_cross_site_login_on_the_parent_ends_only_children_that_go_by_it() {
    for (login_on, cart) in [(LoginOn::Selected, r#"{"n":1}"#), (LoginOn::Parent, "{}")] {
        let site = Site::with(|auth| auth.login_on(login_on)).await;
        let server = site.serve();
        let user = server.client();
        user.visit("/incr", "shop").await.expect(200);
        user.log_in("", "guest").await;
        user.receive(&other_site(&server).log_in("", "customer").await);
        assert_eq!([user.me("").await, user.attributes("shop").await], ["customer", cart]);
    }
}

#[actix_web::test]
async fn an_apps_own_cross_site_login_is_closed_to_the_earlier_cookie() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.visit("/incr", "shop").await.expect(200);
    let planted = user.with_copied_cookies();
    user.receive(&other_site(&server).post("/own-login/ann?key=shop").await.expect(200));
    assert_eq!(user.attributes("shop").await, r#"{"n":1,"user":"ann"}"#);
    assert_eq!(planted.attributes("shop").await, "{}");
}

#[actix_web::test]
async fn a_browser_without_a_session_goes_on_with_the_one_that_another_site_began() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.receive(&other_site(&server).post("/incr?key=shop").await.expect(200));
    assert_eq!(user.visit("/incr", "shop").await.expect(200).body, "2");
    assert_eq!(names(&user), [COOKIE]);
    user.log_in("shop", "customer").await;
    assert_eq!(names(&user), [COOKIE]);
    assert_eq!([user.me("shop").await, user.attributes("shop").await], ["customer", r#"{"n":2}"#]);
}

#[actix_web::test]
async fn a_first_login_from_another_site_moves_to_the_regular_cookies() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.receive(&other_site(&server).log_in_for_good("shop", "customer").await);
    assert_eq!(user.me("shop").await, "customer");
    assert_eq!(names(&user), [COOKIE, REMEMBER_COOKIE]);
}

#[actix_web::test]
async fn a_browsers_own_token_is_never_moved_under_a_cross_site_name() {
    let site = Site::new().await;
    let server = site.serve();
    let (user, adopted) = (server.client(), server.client());
    user.log_in("admin", "manager").await;
    adopted.receive(&other_site(&server).log_in("admin", "manager").await);
    for victim in [user, adopted] {
        assert_eq!(victim.me("admin").await, "manager");
        let thief = server.client();
        thief.visit("/incr", "").await.expect(200);
        let stolen = as_cross_site_cookie(&victim);
        assert_eq!(thief.with_header("Cookie", &stolen).me("admin").await, "nobody");
        assert_eq!(victim.me("admin").await, "manager");
    }
}

#[actix_web::test]
async fn a_token_under_a_cross_site_name_repeats_no_login_with_credentials() {
    let site = Site::new().await;
    let server = site.serve();
    let (user, elsewhere) = (server.client(), server.client());
    elsewhere.log_in("shop", "customer").await;
    user.log_in_for_good("shop", "customer").await;
    assert_eq!(user.me("shop").await, "customer");
    let thief = user.with_copied_cookies();
    thief.restart().await;
    user.log_in_for_good("shop", "customer").await;
    assert_eq!(user.me("shop").await, "customer");

    let stolen = as_cross_site_cookie(&elsewhere);
    thief.with_header("Cookie", &stolen).me("shop").await;
    thief.restart().await;
    assert_eq!([thief.me("shop").await, user.me("shop").await], ["nobody", "customer"]);
}

#[actix_web::test]
async fn a_login_that_moves_is_remembered_without_whom_it_runs_as() {
    let site = Site::new().await;
    let server = site.serve();
    let (user, elsewhere) = (server.client(), server.client());
    user.log_in_for_good("shop", "customer").await;
    user.restart().await;
    elsewhere.log_in("shop", "customer").await;
    elsewhere.visit("/run-as/guest", "shop").await.expect(200);

    let moving = as_cross_site_cookie(&elsewhere);
    assert_eq!(user.with_header("Cookie", &moving).me("shop").await, "guest");
    user.restart().await;
    assert_eq!(user.me("shop").await, "remembered customer");
}

#[actix_web::test]
async fn a_login_that_moves_while_it_is_revoked_is_not_remembered_anew() {
    let site = Site::new().await;
    let (server, customer) = (site.serve(), in_shop("customer"));
    for delay in 0..60 {
        let (user, elsewhere) = (server.client(), server.client());
        // This login keeps the remember-me parent alive.
        user.log_in_for_good("admin", "manager").await;
        user.log_in_for_good("shop", "customer").await;
        user.restart().await;
        elsewhere.log_in("shop", "customer").await;

        let moving = as_cross_site_cookie(&elsewhere);
        let moves = (0..6).map(async |_| {
            user.with_copied_cookies().with_header("Cookie", &moving).visit("/me", "shop").await
        });
        let revocation = async {
            for _ in 0..delay {
                site.auth.logins(&customer).await.unwrap();
            }
            site.auth.revoke_all(&customer).await.unwrap();
        };
        tokio::join!(join_all(moves), revocation);
        assert!(site.auth.logins(&customer).await.unwrap().is_empty(), "{delay}");
    }
}
