//! Logging in and out, and running as somebody else.

use actix_subsession::{
    ErrorKind, Select,
    auth::{Auth, Credentials, LoginOn, Principal, Remember},
};
use actix_web::{App, test};

use super::site::{self, Site, User, in_admin, in_shop, permission};
use crate::support::{MINUTE, World, drain, fails};

#[actix_web::test]
async fn each_child_has_its_own_login_and_logout() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in("shop", "customer").await;
    assert_eq!([user.me("admin").await, user.me("").await], ["nobody", "nobody"]);
    user.log_in("admin", "manager").await;
    assert_eq!([user.me("shop").await, user.me("admin").await], ["customer", "manager"]);
    user.visit("/logout", "shop").await.expect(200);
    assert_eq!([user.me("shop").await, user.me("admin").await], ["nobody", "manager"]);
}

#[actix_web::test]
async fn a_logout_ends_the_session_for_every_copy_of_the_cookie() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in("shop", "customer").await;
    user.put("/attr/cart?key=shop", "1").await.expect(200);
    let page = user.visit("/account", "shop").await.expect(200);
    assert_eq!(page.header("cache-control"), Some("no-store"));
    let copy = user.with_copied_cookies();
    user.visit("/logout", "shop").await.expect(200);
    copy.visit("/account", "shop").await.expect(401);
    assert_eq!(copy.attributes("shop").await, "{}");
    user.visit("/logout", "shop").await.expect(200);
}

#[actix_web::test]
async fn a_login_ends_with_its_idle_session() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in("shop", "customer").await;
    for _ in 0..2 {
        site.world.pass(14 * MINUTE).await;
        user.visit("/account", "shop").await.expect(200);
    }
    site.world.pass(15 * MINUTE).await;
    user.visit("/account", "shop").await.expect(401);
}

#[actix_web::test]
async fn a_login_is_no_attribute_and_is_never_copied() {
    let site = Site::new().await;
    let browser = site.world.browser();
    let parent = browser.login_verified(&site.auth, None, in_shop("customer")).await.unwrap();
    assert!(parent.session().entries().await.unwrap().is_empty());
    parent.session().clear().await.unwrap();
    assert_eq!(parent.principal().await.unwrap(), Some(in_shop("customer")));

    let born = browser.session().child("born").unwrap();
    born.create().await.unwrap();
    let child = browser.login_verified(&site.auth, Some("child"), in_shop("guest")).await.unwrap();
    for session in [born, child.session().fork("fork").await.unwrap()] {
        assert_eq!(site.auth.subject(session).principal().await.unwrap(), None);
    }
}

#[actix_web::test]
async fn attributes_survive_a_login_unless_they_are_another_principals() {
    let site = Site::new().await;
    let server = site.serve();
    for key in ["shop", ""] {
        let user = server.client();
        user.visit("/incr", key).await.expect(200);
        for _ in 0..2 {
            user.log_in(key, "customer").await;
            assert_eq!(user.attributes(key).await, r#"{"n":1}"#);
        }
        user.log_in(key, "guest").await;
        assert_eq!([user.me(key).await, user.attributes(key).await], ["guest", "{}"]);
    }
}

#[actix_web::test]
async fn a_failed_login_changes_nothing() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.submit("/login?key=shop", "customer", "wrong", true).await.expect(401);
    assert!(user.cookies().is_empty());
    assert_eq!(site.world.sessions.stats().parents, 0);
    user.log_in("shop", "guest").await;
    let refusal = user.submit("/login?key=shop", "customer", "wrong", false).await.expect(401);
    assert_eq!((refusal.header("set-cookie"), &*user.me("shop").await), (None, "guest"));
}

#[actix_web::test]
async fn a_login_that_the_session_has_no_room_for_is_not_remembered() {
    let site = Site::in_world(World::with(|builder| builder.max_children(1)).await, |auth| auth);
    let server = site.serve();
    let user = server.client();
    user.visit("/incr", "first").await.expect(200);
    user.submit("/login?key=shop", "customer", "customer", true).await.expect(429);
    assert_eq!((user.cookies().len(), &*user.me("shop").await), (1, "nobody"));
    assert!(site.auth.logins(&in_shop("customer")).await.unwrap().is_empty());
}

#[actix_web::test]
async fn a_parents_login_counts_for_its_children_if_the_app_opts_in() {
    let site = Site::with(|auth| auth.login_on(LoginOn::Parent)).await;
    let server = site.serve();
    let user = server.client();
    user.log_in("one", "customer").await;
    assert_eq!([user.me("two").await, user.me("").await], ["customer", "customer"]);
    user.visit("/logout", "two").await.expect(200);
    assert_eq!(user.me("one").await, "nobody");
    assert!(user.cookies().is_empty());
}

#[actix_web::test]
async fn another_principal_on_the_parent_ends_the_children_that_shared_the_login() {
    let site = Site::with(|auth| auth.login_on(LoginOn::Parent)).await;
    let own = Auth::builder(&site.world.sessions).realm("admin", site.admin.clone());
    let (own, browser) = (own.build().unwrap(), site.world.browser());
    let admin = browser.login_verified(&own, Some("admin"), in_admin("clerk")).await.unwrap();
    let tab = browser.login_verified(&site.auth, Some("tab"), in_shop("customer")).await.unwrap();
    tab.session().insert("draft", "private").await.unwrap();
    tab.session().parent().insert("address", "private").await.unwrap();

    let mut events = site.world.sessions.events();
    tab.login_verified(in_shop("guest"), Remember::No).await.unwrap();
    assert_eq!(drain(&mut events), ["invalidated tab", "renewed"]);
    assert!(tab.session().entries().await.unwrap().is_empty());
    assert_eq!(tab.principal().await.unwrap(), Some(in_shop("guest")));
    assert_eq!(admin.principal().await.unwrap(), Some(in_admin("clerk")));
}

#[actix_web::test]
async fn checks_tell_nobody_from_a_principal_without_the_right() {
    let site = Site::new().await;
    let read = permission("report:read");
    let clerk = site.signed_in(in_admin("clerk")).await;
    for (subject, kind) in
        [(site.subject(), ErrorKind::Unauthenticated), (clerk, ErrorKind::Forbidden)]
    {
        assert!(!subject.has_role("boss").await.unwrap());
        assert!(!subject.has_permission(&read).await.unwrap());
        fails(subject.require_role("boss").await, kind);
        fails(subject.require_permission(&read).await, kind);
    }
    let manager = site.signed_in(in_admin("manager")).await;
    assert!(
        manager.has_role("boss").await.unwrap() && manager.has_permission(&read).await.unwrap()
    );
    let identity = manager.require_role("boss").await.unwrap();
    assert_eq!(identity.authenticated_at(), site.world.clock.now());
}

#[actix_web::test]
async fn a_background_task_can_carry_a_subject() {
    let site = Site::new().await;
    let subject = site.subject();
    let task = tokio::spawn(async move {
        subject.login(Credentials::new("manager", "manager"), Remember::Yes).await?;
        subject.require_permission(&permission("report:read")).await?;
        subject.run_as(in_shop("guest")).await?;
        subject.revoke_others().await?;
        subject.logout().await?;
        subject.is_authenticated().await
    });
    assert!(!task.await.unwrap().unwrap());
}

#[actix_web::test]
async fn a_test_can_sign_a_browser_in() {
    let site = Site::new().await;
    let browser = site.world.browser();
    let subject =
        browser.login_verified(&site.auth, Some("shop"), in_shop("oauth|7")).await.unwrap();
    let middleware = site.world.sessions.middleware().select(Select::fixed("shop"));
    let app = App::new().app_data(site.auth.clone()).wrap(middleware).configure(site::routes);
    let app = test::init_service(app).await;
    let me = || browser.attach(test::TestRequest::with_uri("/me")).to_request();
    assert_eq!(test::call_and_read_body(&app, me()).await, "oauth|7");

    subject.login_verified(in_shop("oauth|7"), Remember::Yes).await.unwrap();
    site.world.pass(60 * MINUTE).await;
    assert_eq!(test::call_and_read_body(&app, me()).await, "remembered oauth|7");

    let stranger = site.subject().login_verified(Principal::new("other", "x"), Remember::No).await;
    assert!(fails(stranger, ErrorKind::Setup).contains("other"));
}

#[actix_web::test]
async fn assumed_principals_are_released_in_order_and_the_real_one_stays_visible() {
    let site = Site::new().await;
    let subject = site.signed_in(in_admin("manager")).await;
    subject.run_as(in_admin("clerk")).await.unwrap();
    subject.run_as(in_shop("guest")).await.unwrap();
    let identity = subject.require_authenticated().await.unwrap();
    assert_eq!(identity.principal(), &in_shop("guest"));
    assert_eq!(identity.real_principal(), &in_admin("manager"));
    assert_eq!(identity.assumed(), [in_admin("clerk"), in_shop("guest")]);

    for released in [in_shop("guest"), in_admin("clerk")] {
        assert!(!subject.has_role("boss").await.unwrap());
        assert_eq!(subject.release_run_as().await.unwrap(), Some(released));
    }
    assert_eq!(subject.release_run_as().await.unwrap(), None);
    assert!(subject.has_role("boss").await.unwrap());
    fails(site.subject().run_as(in_shop("guest")).await, ErrorKind::Unauthenticated);
}

#[actix_web::test]
async fn run_as_renews_the_token_and_outlives_neither_logout_nor_login_nor_session() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    let assume = async || {
        let before = user.with_copied_cookies();
        user.visit("/run-as/guest", "a").await.expect(200);
        assert_eq!(user.me("a").await, "guest");
        before.visit("/account", "a").await.expect(409);
    };
    user.log_in("a", "manager").await;
    assume().await;
    user.visit("/logout", "a").await.expect(200);
    user.log_in("a", "manager").await;
    assert_eq!(user.me("a").await, "manager");
    assume().await;
    user.log_in_for_good("a", "manager").await;
    assert_eq!(user.me("a").await, "manager");
    assume().await;
    user.restart().await;
    assert_eq!(user.me("a").await, "remembered manager");
    user.visit("/run-as/guest", "a").await.expect(401);
}

#[actix_web::test]
async fn a_childs_first_login_inherits_the_parents_attributes_only_from_the_same_principal() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in("", "customer").await;
    user.visit("/incr", "").await.expect(200);
    user.visit("/incr", "born").await.expect(200);
    for (key, account, attributes) in
        [("unborn", "guest", "{}"), ("born", "guest", "{}"), ("own", "customer", r#"{"n":1}"#)]
    {
        user.log_in(key, account).await;
        assert_eq!(user.attributes(key).await, attributes, "{key}");
    }
    user.visit("/incr", "born").await.expect(200);
    user.log_in("born", "guest").await;
    assert_eq!(user.attributes("born").await, r#"{"n":1}"#);
}
