//! Strategies, outages, and how fresh grants are.

use std::{
    error::Error as _,
    future::pending,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use actix_subsession::{
    ErrorKind,
    auth::{Auth, Credentials, Grants, Principal, Realm, RealmError, Remember, Strategy},
};
use tokio::sync::Barrier;

use super::site::{Accounts, Site, User, in_admin, in_shop};
use crate::support::{MILLISECOND, MINUTE, World, fails};

#[actix_web::test]
async fn each_strategy_decides_as_it_says() {
    use Strategy::{All, AtLeastOne, FirstSuccess};
    let world = World::new().await;
    // The realms `0` and `1` accept (y), refuse (n) or are down (x).
    let cases = ["yy", "ny", "nn", "xy", "yx", "nx"];
    for (strategy, outcomes) in [
        (FirstSuccess, ["0", "1", "Unauthenticated", "1", "0", "Unavailable"]),
        (AtLeastOne, ["01", "1", "Unauthenticated", "1", "0", "Unavailable"]),
        (
            All,
            [
                "01",
                "Unauthenticated",
                "Unauthenticated",
                "Unavailable",
                "Unavailable",
                "Unavailable",
            ],
        ),
    ] {
        for (case, expected) in cases.into_iter().zip(outcomes) {
            let mut auth = Auth::builder(&world.sessions).strategy(strategy);
            for (name, answer) in case.chars().enumerate() {
                let realm = Accounts::of(if answer == 'y' { &["user"] } else { &[] });
                realm.is_down.store(answer == 'x', SeqCst);
                auth = auth.realm(name.to_string(), realm);
            }
            let subject = auth.build().unwrap().subject(world.browser().session());
            let outcome = match subject.login(Credentials::new("user", "user"), Remember::No).await
            {
                Ok(it) => {
                    [it.principal()].into_iter().chain(it.aliases()).map(Principal::realm).collect()
                }
                Err(error) => format!("{:?}", error.kind()),
            };
            assert_eq!(outcome, expected, "{strategy:?} on {case}");
        }
    }
}

#[actix_web::test]
async fn a_login_has_the_grants_of_each_realm_that_accepted_it_and_is_revoked_by_any() {
    let site = Site::with(|auth| auth.strategy(Strategy::AtLeastOne)).await;
    site.shop.grant("manager", Grants::new().role("buyer"));
    let (both, one) = (site.subject(), site.subject());
    let credentials = Credentials::new("manager", "manager");
    both.login(credentials.clone(), Remember::No).await.unwrap();
    one.login(credentials.for_realm("shop"), Remember::No).await.unwrap();
    assert!(both.has_role("buyer").await.unwrap() && both.has_role("boss").await.unwrap());
    assert!(one.has_role("buyer").await.unwrap() && !one.has_role("boss").await.unwrap());
    assert_eq!(site.auth.revoke_all(&in_admin("manager")).await.unwrap(), 1);
    assert!(!both.is_authenticated().await.unwrap() && one.is_authenticated().await.unwrap());
}

#[actix_web::test]
async fn naming_one_realm_does_not_get_round_the_strategy_all() {
    let site = Site::with(|auth| auth.strategy(Strategy::All)).await;
    let credentials = Credentials::new("guest", "guest").for_realm("shop");
    fails(site.subject().login(credentials, Remember::No).await, ErrorKind::Unauthenticated);
}

#[actix_web::test]
async fn an_unknown_account_and_a_wrong_password_get_the_same_answer() {
    let site = Site::new().await;
    let server = site.serve();
    let answer = async |account| {
        let mut answer = server.client().submit("/login", account, "hunter2", false).await;
        answer.headers.retain(|(name, _)| name != "date");
        answer.headers.sort();
        format!("{:?}", answer.expect(401))
    };
    assert_eq!(answer("customer").await, answer("missing").await);
    assert!(!format!("{:?}", Credentials::new("hunter2", "hunter2")).contains("hunter2"));
}

#[actix_web::test]
async fn an_outage_is_a_503_that_hides_its_cause_and_logs_nobody_out() {
    let site = Site::with(|auth| auth.login_page("/login")).await;
    let server = site.serve();
    let user = server.client().with_header("Accept", "text/html");
    user.log_in("a", "manager").await;
    site.admin.is_down.store(true, SeqCst);
    let login = user.submit("/login?key=a", "manager", "manager", false).await;
    for answer in [login, user.visit("/report", "a").await] {
        assert!(!answer.expect(503).body.contains("db-7"));
    }
    let error = site.subject().login(Credentials::new("x", "x"), Remember::No).await.unwrap_err();
    assert!(error.source().unwrap().to_string().contains("db-7"));
    site.admin.is_down.store(false, SeqCst);
    user.visit("/report", "a").await.expect(200);
}

struct Broken;

impl Realm for Broken {
    async fn authenticate(&self, _: &Credentials) -> Result<Option<String>, RealmError> {
        pending().await
    }

    async fn grants(&self, _: &str) -> Result<Grants, RealmError> {
        panic!("on purpose")
    }
}

#[actix_web::test]
async fn a_realm_that_hangs_or_panics_fails_that_call_alone() {
    let site = Site::with(|auth| auth.realm("broken", Broken).realm_timeout(MILLISECOND)).await;
    let subject = site.signed_in(Principal::new("broken", "x")).await;
    let login = subject.login(Credentials::new("x", "x"), Remember::No).await;
    assert!(fails(login, ErrorKind::Unavailable).contains("realm_timeout"));
    fails(subject.has_role("any").await, ErrorKind::Panicked);
    assert!(subject.is_authenticated().await.unwrap());
}

#[actix_web::test]
async fn a_role_that_is_taken_away_is_a_403_without_a_new_login() {
    let site = Site::new().await;
    let (server, mut sockets) = site.serve_with_sockets();
    let user = server.client();
    user.log_in("a", "manager").await;
    user.visit("/boss", "a").await.expect(200);
    user.visit("/socket", "a").await.expect(200);
    let socket = sockets.recv().await.unwrap();
    assert!(socket.has_role("boss").await.unwrap());
    site.admin.grant("manager", Grants::new());
    user.visit("/boss", "a").await.expect(403);
    assert!(!socket.has_role("boss").await.unwrap());
}

#[actix_web::test]
async fn guard_and_handler_share_one_question_to_the_realm() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in("a", "manager").await;
    site.admin.asked.store(0, SeqCst);
    for (path, asked) in [("/account", 0), ("/report", 1), ("/report", 2)] {
        user.visit(path, "a").await.expect(200);
        assert_eq!(site.admin.asked.load(SeqCst), asked);
    }
}

#[actix_web::test]
async fn cached_grants_last_until_they_expire_or_are_invalidated() {
    let site = Site::with(|auth| auth.cache_grants(MINUTE, 8)).await;
    let subject = site.signed_in(in_shop("guest")).await;
    assert!(!subject.has_role("0").await.unwrap());
    let refreshes: [&dyn Fn(); 3] = [
        &|| site.world.clock.advance(MINUTE),
        &|| site.auth.invalidate_grants(&in_shop("guest")),
        &|| site.auth.invalidate_all_grants(),
    ];
    for (role, refresh) in ["0", "1", "2"].into_iter().zip(refreshes) {
        site.shop.grant("guest", Grants::new().role(role));
        assert!(!subject.has_role(role).await.unwrap());
        refresh();
        assert!(subject.has_role(role).await.unwrap());
    }
}

#[actix_web::test]
async fn a_full_cache_drops_its_oldest_entry() {
    let site = Site::with(|auth| auth.cache_grants(MINUTE, 2)).await;
    for (name, asked) in [("a", 1), ("b", 2), ("a", 2), ("c", 3), ("b", 3), ("a", 4)] {
        site.signed_in(in_shop(name)).await.has_role("any").await.unwrap();
        assert_eq!(site.shop.asked.load(SeqCst), asked, "{name}");
    }
}

/// Reads the grants, then meets the test twice before it answers.
struct Slow(Arc<Accounts>, Arc<Barrier>);

impl Realm for Slow {
    async fn grants(&self, name: &str) -> Result<Grants, RealmError> {
        let grants = self.0.grants(name).await;
        if self.0.asked.load(SeqCst) == 1 {
            self.1.wait().await;
            self.1.wait().await;
        }
        grants
    }
}

#[actix_web::test]
async fn an_answer_from_before_an_invalidation_is_not_cached() {
    let (accounts, barrier) = (Accounts::of(&[]), Arc::new(Barrier::new(2)));
    accounts.grant("user", Grants::new().role("boss"));
    let slow = Slow(accounts.clone(), barrier.clone());
    let site = Site::with(|auth| auth.realm("slow", slow).cache_grants(MINUTE, 8)).await;
    let principal = Principal::new("slow", "user");
    let subject = site.signed_in(principal.clone()).await;
    let (early, _) = tokio::join!(subject.has_role("boss"), async {
        barrier.wait().await;
        accounts.grant("user", Grants::new());
        site.auth.invalidate_grants(&principal);
        barrier.wait().await
    });
    assert!(early.unwrap() && !subject.has_role("boss").await.unwrap());
}

#[actix_web::test]
async fn a_bad_setting_fails_the_build_and_is_named() {
    let world = World::new().await;
    let empty = || Auth::builder(&world.sessions);
    let good = || empty().realm("shop", Broken);
    for (builder, named) in [
        (empty(), "needs a realm"),
        (good().realm("shop", Broken), "\"shop\""),
        (good().realm_timeout(Duration::ZERO), "realm_timeout"),
        (good().max_logins(0, actix_subsession::auth::WhenCapped::Refuse), "max_logins"),
        (good().cache_grants(MINUTE, 0), "cache_grants"),
        (good().login_page("login"), "login page"),
        (good().login_page("/log\nin"), "login page"),
    ] {
        assert!(fails(builder.build(), ErrorKind::Setup).contains(named), "{named}");
    }
}
