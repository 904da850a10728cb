//! Bearer tokens.

use std::time::Duration;

use actix_subsession::{
    ErrorKind, Select,
    auth::{LoginOn, WhenCapped},
};
use actix_web::App;

use super::{
    club::{Club, member},
    site::{self, Site, User, in_shop},
};
use crate::support::{MILLISECOND, Server, fails};

const DAY: Duration = Duration::from_secs(24 * 3600);

#[actix_web::test]
async fn a_token_header_takes_the_bearer_scheme_and_a_logout_with_it_ends_the_login() {
    let site = Site::new().await;
    let middleware = site.world.sessions.middleware().select(Select::query("key"));
    let (auth, middleware) = (site.auth.clone(), middleware.token_header("authorization"));
    let server = Server::start(move || {
        App::new().app_data(auth.clone()).wrap(middleware.clone()).configure(site::routes)
    });
    for scheme in ["Bearer ", "bearer   ", ""] {
        let login = server.client().log_in("a", "guest").await;
        let value = format!("{scheme}{}", login.header("authorization").unwrap());
        let client = server.client().with_header("Authorization", &value);
        assert_eq!(client.me("a").await, "guest");
        client.visit("/logout", "a").await.expect(200);
        assert!(site.auth.logins(&in_shop("guest")).await.unwrap().is_empty());
    }
    let issued = site.auth.token(in_shop("guest"), Some("a")).issue().await.unwrap();
    assert_eq!(
        server.client().with_header("Authorization", issued.secret()).me("a").await,
        "guest"
    );
}

#[actix_web::test]
async fn one_route_serves_a_cookie_and_a_token_that_opens_nothing_of_the_browser() {
    for login_on in [LoginOn::Selected, LoginOn::Parent] {
        let club = Club::with(|auth| auth.login_on(login_on)).await;
        let user = club.server.client();
        user.log_in_for_good("a", "bob").await;
        user.visit("/incr", "a").await.expect(200);
        let token = club.auth.token(member("ann"), Some("a")).issue().await.unwrap();
        assert!(!format!("{token:?}").contains(&token.secret()[37..]));
        let both = user.with_header("Authorization", &format!("Bearer {}", token.secret()));

        assert_eq!([both.me("a").await, both.attributes("a").await], ["ann", "{}"]);
        let write = both.visit("/incr", "a").await.expect(200);
        assert!(write.header("vary").unwrap().contains("Authorization"));
        for (path, key, status) in
            [("/recent", "a", 401), ("/account", "b", 401), ("/incr", "b", 403)]
        {
            both.visit(path, key).await.expect(status);
        }
        for name in ["__Host-session", "__Host-session-x0"] {
            let as_cookie = user.with_header("Cookie", &format!("{name}={}", token.secret()));
            let alone =
                club.server.client().with_header("Cookie", &format!("{name}={}", token.secret()));
            assert_eq!([as_cookie.me("a").await, alone.me("a").await], ["bob", "nobody"]);
        }
        both.visit("/renew", "a").await.expect(403);
        both.submit("/login?key=a", "bob", "bob", false).await.expect(403);
        assert_eq!(both.visit("/logout", "a").await.expect(200).header("set-cookie"), None);

        for path in ["/account", "/incr"] {
            let refusal = both.visit(path, "a").await.expect(401);
            assert_eq!(
                refusal.header("www-authenticate"),
                Some(r#"Bearer realm="login", error="invalid_token""#)
            );
        }
        let cut_short =
            user.with_header("Authorization", &format!("Bearer {}", &token.secret()[..50]));
        cut_short.visit("/logout", "a").await.expect(401);
        assert_eq!(user.me("a").await, "bob");
        let challenges = club.server.client().visit("/account", "a").await.expect(401);
        assert!(
            challenges.header_values("www-authenticate").any(|it| it == r#"Bearer realm="login""#)
        );
    }
}

#[actix_web::test]
async fn a_token_has_its_own_timeouts_beside_those_of_browsers() {
    let club = Club::new().await;
    let token = || club.auth.token(member("ann"), Some("a"));
    let for_phone = token().idle_timeout(30 * DAY).lifetime(90 * DAY);
    let [used, unused, usual] =
        [for_phone.clone().issue().await, for_phone.issue().await, token().issue().await]
            .map(|token| club.program(token.unwrap().secret()));
    for _ in 0..3 {
        club.world.pass(30 * DAY - MILLISECOND).await;
        assert_eq!([used.me("a").await, usual.me("a").await], ["ann", "nobody"]);
    }
    assert_eq!(unused.me("a").await, "nobody");
    club.world.pass(3 * MILLISECOND).await;
    assert_eq!(used.me("a").await, "nobody");
    assert!(club.world.sessions.list(None, 9).await.unwrap().is_empty());
    fails(token().lifetime(Duration::ZERO).issue().await, ErrorKind::InvalidInput);
    fails(club.auth.token(member("ann"), Some("")).issue().await, ErrorKind::InvalidInput);
}

#[actix_web::test]
async fn a_token_is_listed_capped_and_revoked_like_a_login() {
    let club = Club::with(|auth| auth.max_logins(1, WhenCapped::Refuse)).await;
    let (ann, issue) = (member("ann"), || club.auth.token(member("ann"), Some("a")).issue());
    let token = issue().await.unwrap();
    fails(issue().await, ErrorKind::TooManyLogins);
    let listed = club.auth.logins(&ann).await.unwrap();
    assert_eq!(
        (listed[0].id(), listed[0].key(), listed[0].is_token()),
        (token.login_id(), Some("a"), true)
    );
    let program = club.program(token.secret());
    assert_eq!([program.me("a").await, program.me("b").await], ["ann", "nobody"]);
    assert!(club.auth.revoke(&ann, token.login_id()).await.unwrap());
    program.visit("/incr", "b").await.expect(401);
}

#[actix_web::test]
async fn a_route_that_flashes_after_a_logout_serves_a_token_too() {
    let club = Club::new().await;
    for path in ["/goodbye", "/leave"] {
        let token = club.auth.token(member("ann"), Some("a")).issue().await.unwrap();
        let program = club.program(token.secret());
        assert_eq!(program.visit(path, "a").await.expect(200).header("set-cookie"), None);
        program.visit(path, "a").await.expect(401);
    }
}
