//! Listing and revoking by principal.

use std::net::Ipv4Addr;

use actix_subsession::{EndReason, auth::LoginId};

use super::site::{Site, User, in_admin, in_shop};
use crate::support::{MINUTE, drain};

#[actix_web::test]
async fn a_principals_logins_are_listed_with_their_facts_also_asleep() {
    let site = Site::new().await;
    let (server, start) = (site.serve(), site.world.clock.now());
    let [laptop, phone] =
        ["laptop", "phone"].map(|it| server.client().with_header("User-Agent", it));
    laptop.log_in("shop", "customer").await;
    site.world.pass(MINUTE).await;
    phone.log_in_for_good("", "customer").await;
    phone.log_in("other", "guest").await;
    site.signed_in(in_admin("customer")).await;
    site.world.pass(MINUTE).await;
    laptop.me("shop").await;
    site.world.pass(2 * MINUTE).await;

    let logins = site.auth.logins(&in_shop("customer")).await.unwrap();
    let facts: Vec<_> = (logins.iter())
        .map(|it| {
            (it.key(), it.user_agent(), it.created(), it.last_access(), it.outlives_session())
        })
        .collect();
    let first = (Some("shop"), Some("laptop"), start, start + 2 * MINUTE, false);
    assert_eq!(facts, [first, (None, Some("phone"), start + MINUTE, start + MINUTE, true)]);
    assert_eq!(logins[0].address(), Some(Ipv4Addr::LOCALHOST.into()));
    assert_eq!(
        laptop.visit("/id", "shop").await.json(),
        logins[0].session_id().unwrap().to_string()
    );

    site.world.pass(60 * MINUTE).await;
    let left = site.auth.logins(&in_shop("customer")).await.unwrap();
    let left: Vec<_> = left.iter().map(|it| (it.id(), it.key(), it.session_id())).collect();
    assert_eq!(left, [(logins[1].id(), None, None)]);
}

#[actix_web::test]
async fn one_login_is_revoked_by_its_id_and_only_for_its_own_principal() {
    let site = Site::new().await;
    let customer = in_shop("customer");
    let (one, other) =
        (site.signed_in(customer.clone()).await, site.signed_in(customer.clone()).await);
    let id = one.require_authenticated().await.unwrap().login_id();
    let id: LoginId = id.to_string().parse().unwrap();
    assert!(!site.auth.revoke(&in_shop("guest"), id).await.unwrap());
    assert!(!site.auth.revoke(&in_admin("customer"), id).await.unwrap());
    let mut events = site.world.sessions.events();
    assert!(site.auth.revoke(&customer, id).await.unwrap());
    assert!(!site.auth.revoke(&customer, id).await.unwrap());
    assert_eq!(drain(&mut events), ["revoked main"]);
    assert_eq!(one.session().ended().await.unwrap(), EndReason::Revoked);
    assert!(!one.is_authenticated().await.unwrap() && other.is_authenticated().await.unwrap());
}

#[actix_web::test]
async fn revoking_one_of_two_accounts_in_a_browser_leaves_the_other() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("0", "customer").await;
    user.log_in_for_good("1", "guest").await;
    assert_eq!(site.auth.revoke_all(&in_shop("customer")).await.unwrap(), 1);
    assert_eq!(
        [user.me("0").await, user.me("").await, user.me("1").await],
        ["nobody", "nobody", "guest"]
    );
    user.restart().await;
    assert_eq!([user.me("0").await, user.me("1").await], ["nobody", "remembered guest"]);
}

#[actix_web::test]
async fn revoking_all_reaches_every_browser_and_every_remembered_login() {
    let site = Site::new().await;
    let server = site.serve();
    let users: Vec<_> = (0..40).map(|_| server.client()).collect();
    users[0].log_in_for_good("shop", "customer").await;
    site.world.pass(60 * MINUTE).await;
    for user in &users[1..] {
        user.log_in("shop", "customer").await;
    }
    assert_eq!(site.auth.revoke_all(&in_shop("customer")).await.unwrap(), 40);
    for user in &users {
        assert_eq!(user.me("shop").await, "nobody");
    }
    assert_eq!(site.world.pass(MINUTE).await.logins, 0);
}

#[actix_web::test]
async fn revoking_the_others_keeps_this_login_and_its_remembered_copy() {
    let site = Site::new().await;
    let server = site.serve();
    let (here, there) = (server.client(), server.client());
    here.log_in_for_good("shop", "customer").await;
    there.log_in_for_good("shop", "customer").await;
    there.log_in("admin", "manager").await;
    assert_eq!(here.visit("/logout-others", "shop").await.expect(200).body, "1");
    assert_eq!([there.me("shop").await, there.me("admin").await], ["nobody", "manager"]);
    assert_eq!(here.me("shop").await, "customer");
    here.restart().await;
    assert_eq!(here.me("shop").await, "remembered customer");
}

#[actix_web::test]
async fn a_login_that_runs_as_somebody_belongs_to_its_real_principal() {
    let site = Site::new().await;
    let (manager, guest) =
        (site.signed_in(in_admin("manager")).await, site.signed_in(in_shop("guest")).await);
    manager.run_as(in_shop("guest")).await.unwrap();
    assert_eq!(manager.revoke_others().await.unwrap(), 0);
    assert_eq!(site.auth.revoke_all(&in_admin("manager")).await.unwrap(), 1);
    assert!(!manager.is_authenticated().await.unwrap() && guest.is_authenticated().await.unwrap());
}
