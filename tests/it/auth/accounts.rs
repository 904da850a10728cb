//! Logins follow their accounts.

use std::sync::atomic::Ordering::SeqCst;

use actix_subsession::{
    Error, ErrorKind,
    auth::{Auth, LoginOn, WhenCapped},
};
use serde_json::json;
use tokio::sync::oneshot;

use super::{
    club::{Club, Member, member},
    site::{Accounts, Site, User, in_admin, in_shop},
};
use crate::support::{MINUTE, fails};

async fn set_password(club: &Club, name: &str) -> Result<(), Error> {
    club.members.set_password(name, "new");
    Ok(())
}

#[actix_web::test]
async fn a_request_that_is_held_open_over_a_reset_gets_no_new_stamp_and_no_token() {
    for path in ["/held/change", "/held/token"] {
        let club = Club::new().await;
        let thief = club.server.client();
        thief.log_in("a", "ann").await;
        let reset = async {
            let _held = club.server.gate.arrival().await;
            club.members.set_password("ann", "reset");
        };
        tokio::join!(thief.visit(path, "a"), reset).0.expect(401);
        assert_eq!(thief.me("a").await, "nobody");
    }
}

#[actix_web::test]
async fn a_change_that_fails_takes_no_stamp_that_somebody_else_has_set() {
    let club = Club::new().await;
    let subject =
        club.world.browser().login_verified(&club.auth, None, member("ann")).await.unwrap();
    let change = async { set_password(&club, "ann").await.and(Err::<(), _>(Error::aborted("no"))) };
    fails(subject.change_account(change).await, ErrorKind::Aborted);
    assert!(!subject.is_authenticated().await.unwrap());
}

#[actix_web::test]
async fn a_change_that_fails_leaves_the_stamp_of_a_parallel_one_that_succeeded() {
    let club = Club::new().await;
    let subject =
        club.world.browser().login_verified(&club.auth, None, member("ann")).await.unwrap();
    let second_click = async {
        subject.change_account(set_password(&club, "ann")).await?;
        Err::<(), _>(Error::aborted("the old password is wrong"))
    };
    fails(subject.change_account(second_click).await, ErrorKind::Aborted);
    assert!(subject.is_authenticated().await.unwrap());
}

#[actix_web::test]
async fn a_reset_during_a_change_that_fails_gives_no_token_and_no_new_stamp() {
    let club = Club::new().await;
    let thief = club.world.browser().login_verified(&club.auth, None, member("ann")).await.unwrap();
    let failing = async {
        club.members.set_password("ann", "reset");
        fails(thief.token().await, ErrorKind::Renewed);
        fails(thief.change_account(async { Ok(()) }).await, ErrorKind::Renewed);
        Err::<(), _>(Error::aborted("the old password is wrong"))
    };
    fails(thief.change_account(failing).await, ErrorKind::Aborted);
    assert!(!thief.is_authenticated().await.unwrap());
}

#[actix_web::test]
async fn a_request_that_waits_for_the_realm_does_not_end_the_login_that_changes_the_account() {
    for has_token in [false, true] {
        let club = Club::new().await;
        let mut user = club.server.client();
        user.log_in("a", "ann").await;
        if has_token {
            let token = club.auth.token(member("ann"), Some("a")).issue().await.unwrap();
            user = club.program(token.secret());
        }
        let ((begins, has_begun), (go_on, goes_on)) = (oneshot::channel(), oneshot::channel());
        *club.members.slow_look.lock().unwrap() = Some((begins, goes_on));
        let (is_answered, answered) = oneshot::channel::<()>();
        let early = async {
            assert_eq!(user.me("a").await, "ann");
            drop(is_answered);
        };
        let change = async {
            has_begun.await.unwrap_err();
            user.visit("/password/slow", "a").await.expect(200);
        };
        let meanwhile = async {
            let _held = club.server.gate.arrival().await;
            drop(go_on);
            answered.await.unwrap_err();
        };
        tokio::join!(early, change, meanwhile);
        assert_eq!(user.me("a").await, "ann");
    }
}

#[actix_web::test]
async fn an_outdated_login_passes_on_neither_its_place_nor_its_being_remembered() {
    let club = Club::with(|auth| auth.max_logins(1, WhenCapped::Refuse)).await;
    let (old, new) = (club.server.client(), club.server.client());
    old.log_in_for_good("a", "ann").await;
    assert_eq!(old.me("a").await, "ann");
    club.members.set_password("ann", "reset");
    new.submit("/login?key=a", "ann", "reset", false).await.expect(303);
    assert_eq!(new.me("a").await, "ann");
    old.submit("/login?key=a", "ann", "reset", false).await.expect(429);

    new.visit("/logout", "a").await.expect(200);
    old.submit("/login?key=a", "ann", "reset", false).await.expect(303);
    old.restart().await;
    assert_eq!(old.me("a").await, "nobody");
}

#[actix_web::test]
async fn the_new_password_does_not_repeat_a_login_with_the_old_one() {
    let club = Club::new().await;
    let user = club.server.client();
    user.log_in_for_good("b", "bob").await;
    assert_eq!(user.me("b").await, "bob");
    let thief = user.with_copied_cookies();
    thief.log_in_for_good("a", "ann").await;
    club.members.set_password("ann", "reset");
    user.submit("/login?key=a", "ann", "reset", true).await.expect(303);
    assert_eq!([thief.me("a").await, user.me("a").await], ["nobody", "ann"]);
}

#[actix_web::test]
async fn a_thief_who_replaces_the_remember_me_cookie_first_still_loses_it() {
    for path in ["/password/new", "/logout-others"] {
        let club = Club::new().await;
        let user = club.server.client();
        user.log_in_for_good("a", "ann").await;
        assert_eq!(user.me("a").await, "ann");
        let thief = user.with_copied_cookies();
        thief.visit("/logout-others", "a").await.expect(200);
        user.visit(path, "a").await.expect(200);
        thief.restart().await;
        assert_eq!([thief.me("a").await, user.me("a").await], ["nobody", "ann"]);
    }
}

#[actix_web::test]
async fn a_thief_who_replaces_the_session_cookie_during_a_change_gets_no_new_stamp() {
    let club = Club::new().await;
    let user = club.server.client();
    user.log_in("a", "ann").await;
    assert_eq!(user.me("a").await, "ann");
    let thief = user.with_copied_cookies();
    let meanwhile = async {
        let _held = club.server.gate.arrival().await;
        thief.log_in("b", "bob").await;
        assert_eq!(thief.me("b").await, "bob");
    };
    let answer = tokio::join!(user.visit("/password/slow", "a"), meanwhile).0;
    assert!(answer.body.contains("outcome_unknown"), "{}", answer.body);
    assert_eq!(thief.me("a").await, "nobody");
}

#[actix_web::test]
async fn a_login_on_the_parent_stays_if_the_selected_child_ends_during_a_change() {
    let club = Club::with(|auth| auth.login_on(LoginOn::Parent)).await;
    let user = club.server.client();
    user.log_in("a", "ann").await;
    user.visit("/incr", "a").await.expect(200);
    let meanwhile = async {
        let _held = club.server.gate.arrival().await;
        user.visit("/invalidate", "a").await.expect(200);
    };
    tokio::join!(user.visit("/password/slow", "a"), meanwhile).0.expect(200);
    assert_eq!(user.me("b").await, "ann");
}

#[actix_web::test]
async fn asking_for_the_grants_does_not_prolong_a_cached_account() {
    let club = Club::with(|auth| auth.cache_grants(2 * MINUTE, 8)).await;
    club.members.omits_grants.store(true, SeqCst);
    let user = club.world.browser().login_verified(&club.auth, None, member("ann")).await.unwrap();
    club.members.passwords.lock().unwrap().remove("ann");
    club.world.pass(MINUTE).await;
    assert!(!user.has_role("member").await.unwrap() && user.is_authenticated().await.unwrap());
    club.world.pass(MINUTE).await;
    assert!(!user.is_authenticated().await.unwrap());
}

#[actix_web::test]
async fn if_the_answer_to_a_change_is_lost_the_new_password_finds_the_session_again() {
    let club = Club::with(|auth| auth.login_on(LoginOn::Parent)).await;
    let user = club.server.client();
    user.log_in("a", "ann").await;
    user.visit("/incr", "a").await.expect(200);
    user.with_copied_cookies().visit("/password/new", "a").await.expect(200);
    user.submit("/login?key=a", "ann", "ann", false).await.expect(401);
    user.submit("/login?key=a", "ann", "new", false).await.expect(303);
    assert_eq!(user.attributes("a").await, r#"{"n":1}"#);
}

#[actix_web::test]
async fn a_deleted_account_is_signed_out_everywhere_and_stays_so() {
    let club = Club::new().await;
    let (user, restarted) = (club.server.client(), club.server.client());
    user.log_in_for_good("a", "ann").await;
    user.log_in("b", "bob").await;
    restarted.log_in_for_good("a", "ann").await;
    restarted.restart().await;
    let program =
        club.program(club.auth.token(member("ann"), Some("a")).issue().await.unwrap().secret());

    club.members.passwords.lock().unwrap().remove("ann");
    for client in [&user, &restarted, &program] {
        client.visit("/greeting", "a").await.expect(401);
    }
    fails(club.auth.token(member("ann"), None).issue().await, ErrorKind::Unauthenticated);
    club.members.set_password("ann", "ann");
    assert!(club.auth.logins(&member("ann")).await.unwrap().is_empty());
    assert_eq!([user.me("a").await, user.me("b").await], ["nobody", "bob"]);
}

#[actix_web::test]
async fn a_new_stamp_ends_every_login_but_the_one_that_made_it() {
    let club = Club::new().await;
    let (user, other) = (club.server.client(), club.server.client());
    for client in [&user, &other] {
        client.log_in_for_good("a", "ann").await;
    }
    let thief = user.with_copied_cookies();
    let program =
        club.program(club.auth.token(member("ann"), Some("a")).issue().await.unwrap().secret());

    let parallel = async {
        let _held = club.server.gate.arrival().await;
        assert_eq!(user.me("a").await, "ann");
    };
    tokio::join!(user.visit("/password/slow", "a"), parallel).0.expect(200);
    club.world.pass(2 * MINUTE).await;
    assert_eq!([thief.me("a").await, other.me("a").await, program.me("a").await], ["nobody"; 3]);
    assert_eq!(user.me("a").await, "ann");
    user.restart().await;
    assert_eq!(user.me("a").await, "remembered ann");
    assert_eq!(club.auth.logins(&member("ann")).await.unwrap().len(), 1);
}

#[actix_web::test]
async fn after_a_reset_the_old_logins_are_not_listed_hold_no_place_and_end_when_they_return() {
    let club = Club::with(|auth| auth.max_logins(1, WhenCapped::Refuse)).await;
    let (old, new) = (club.server.client(), club.server.client());
    old.log_in_for_good("a", "ann").await;
    assert_eq!(old.me("a").await, "ann");
    club.members.set_password("ann", "reset");
    assert!(club.auth.logins(&member("ann")).await.unwrap().is_empty());
    new.submit("/login?key=a", "ann", "reset", false).await.expect(303);
    assert_eq!([old.me("a").await, new.me("a").await], ["nobody", "ann"]);
    assert!(!old.cookies().contains_key(super::site::REMEMBER_COOKIE));
}

#[actix_web::test]
async fn the_old_password_never_gets_the_stamp_of_the_new_one() {
    let club = Club::new().await;
    *club.members.racing_change.lock().unwrap() = Some("new".into());
    club.server.client().submit("/login?key=a", "ann", "ann", false).await.expect(401);
}

#[actix_web::test]
async fn a_login_from_before_the_stamps_takes_the_first_and_no_later_one() {
    let club = Club::new().await;
    let before =
        Auth::builder(&club.world.sessions).realm("club", Accounts::of(&[])).build().unwrap();
    let mut subjects = Vec::new();
    for name in ["ann", "bob", "bob"] {
        let browser = club.world.browser();
        browser.login_verified(&before, None, member(name)).await.unwrap();
        subjects.push(club.auth.subject(browser.session()));
    }
    assert!(subjects[0].is_authenticated().await.unwrap());
    club.members.set_password("ann", "new");
    assert!(!subjects[0].is_authenticated().await.unwrap());

    subjects[1].change_account(set_password(&club, "bob")).await.unwrap();
    assert!(
        subjects[1].is_authenticated().await.unwrap()
            && !subjects[2].is_authenticated().await.unwrap()
    );
}

#[actix_web::test]
async fn a_stale_cache_ends_no_login() {
    let club = Club::with(|auth| auth.cache_grants(MINUTE, 8)).await;
    let other_node =
        Auth::builder(&club.world.sessions).realm("club", club.members.clone()).build().unwrap();
    let browser = club.world.browser();
    let subject = browser.login_verified(&club.auth, None, member("ann")).await.unwrap();
    let change = set_password(&club, "ann");
    other_node.subject(browser.session()).change_account(change).await.unwrap();
    assert!(subject.is_authenticated().await.unwrap());
}

#[actix_web::test]
async fn one_realm_call_serves_the_stamp_the_grants_and_the_user() {
    let club = Club::new().await;
    let user = club.server.client();
    user.visit("/user", "a").await.expect(401);
    user.log_in("a", "ann").await;
    club.members.asked.store(0, SeqCst);
    assert_eq!(user.visit("/profile", "a").await.expect(200).body, "ANN");
    assert_eq!(club.members.asked.load(SeqCst), 1);

    let subject =
        club.world.browser().login_verified(&club.auth, None, member("eve")).await.unwrap();
    subject.run_as(member("bob")).await.unwrap();
    assert_eq!(subject.user::<Member>().await.unwrap().unwrap().0, "BOB");
    assert!(fails(subject.user::<String>().await, ErrorKind::Setup).contains("String"));
}

#[actix_web::test]
async fn a_flash_is_shown_after_revoking_ones_own_login() {
    for login_on in [LoginOn::Selected, LoginOn::Parent] {
        let club = Club::with(|auth| auth.login_on(login_on)).await;
        let user = club.server.client();
        user.log_in_for_good("a", "ann").await;
        user.visit("/incr", "a").await.expect(200);
        user.visit("/leave", "a").await.expect(200);
        assert_eq!(
            user.visit("/flashes", "a").await.json(),
            json!([{ "level": "info", "text": "Goodbye" }])
        );
        assert_eq!([user.me("a").await, user.attributes("a").await], ["nobody", "{}"]);
    }
}

#[actix_web::test]
async fn one_call_ends_every_login_of_its_realms_and_nothing_else() {
    let site = Site::new().await;
    let shop =
        Auth::builder(&site.world.sessions).realm("shop", site.shop.clone()).build().unwrap();
    let server = site.serve();
    let (remembered, user) = (server.client(), server.client());
    remembered.log_in_for_good("shop", "guest").await;
    site.world.pass(60 * MINUTE).await;
    user.log_in_for_good("shop", "customer").await;
    user.log_in("admin", "manager").await;
    user.visit("/incr", "cart").await.expect(200);
    site.auth.token(in_shop("customer"), Some("shop")).issue().await.unwrap();

    assert_eq!(shop.revoke_everybody().await.unwrap(), 3);
    assert_eq!([remembered.me("shop").await, user.me("shop").await], ["nobody", "nobody"]);
    assert!(site.auth.logins(&in_shop("customer")).await.unwrap().is_empty());
    assert_eq!(site.auth.logins(&in_admin("manager")).await.unwrap().len(), 1);
    assert_eq!(user.attributes("cart").await, r#"{"n":1}"#);
}
