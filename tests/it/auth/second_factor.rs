//! Logins in two steps.

use actix_subsession::{
    ErrorKind,
    auth::{Auth, LoginOn, LoginStep, Remember, WhenCapped},
};
use futures_util::future::join_all;

use super::{
    club::{CODE, Club, member},
    site::{Accounts, COOKIE, User},
};
use crate::support::{Client, MILLISECOND, MINUTE, Response, fails};

async fn begin(user: &Client, account: &str) -> Response {
    user.submit("/begin?key=a&next=/report", account, account, true).await
}

async fn send_code(user: &Client, code: &str) -> Response {
    user.visit(&format!("/code/{code}"), "a").await
}

#[actix_web::test]
async fn the_password_alone_counts_nowhere_and_the_code_completes_the_login_as_it_began() {
    for login_on in [LoginOn::Selected, LoginOn::Parent] {
        let club =
            Club::with(|auth| auth.login_on(login_on).max_logins(1, WhenCapped::Refuse)).await;
        let (user, other) = (club.server.client(), club.server.client());
        user.submit("/login?key=a", "eve", "eve", true).await.expect(403);
        begin(&other, "eve").await.expect(202);
        begin(&user, "eve").await.expect(202);
        for path in ["/account", "/greeting", "/user", "/strong"] {
            user.visit(path, "a").await.expect(401);
        }
        assert_eq!(user.cookies().into_keys().collect::<Vec<_>>(), [COOKIE]);
        assert!(club.auth.logins(&member("eve")).await.unwrap().is_empty());

        let with_password_only = user.with_copied_cookies();
        send_code(&user, "000000").await.expect(401);
        assert_eq!(send_code(&user, CODE).await.expect(200).body, "/report");
        assert_eq!(with_password_only.me("a").await, "nobody");
        user.visit("/strong", "a").await.expect(200);
        send_code(&user, CODE).await.expect(401);
        begin(&with_password_only, "eve").await.expect(409);
        user.restart().await;
        assert_eq!(user.me("a").await, "remembered eve");
        user.visit("/strong", "a").await.expect(401);
    }
}

#[actix_web::test]
async fn parallel_guesses_get_no_more_attempts_than_the_limit() {
    let club = Club::with(|auth| auth.second_factor_limits(MINUTE, 3)).await;
    let user = club.server.client();
    begin(&user, "eve").await.expect(202);
    let answers = join_all((0..20).map(|_| send_code(&user, "000000"))).await;
    assert_eq!(
        answers.iter().filter(|answer| answer.body.contains("the code is wrong")).count(),
        3
    );
    send_code(&user, CODE).await.expect(401);
    begin(&user, "eve").await.expect(202);
    send_code(&user, CODE).await.expect(200);
}

#[actix_web::test]
async fn a_pending_login_ends_with_its_time_its_password_and_a_revocation_of_everybody() {
    let club = Club::new().await;
    let users = [0; 4].map(|_| club.server.client());
    for user in &users[..2] {
        begin(user, "eve").await.expect(202);
    }
    club.world.pass(5 * MINUTE - MILLISECOND).await;
    send_code(&users[0], CODE).await.expect(200);
    club.world.pass(MILLISECOND).await;
    send_code(&users[1], CODE).await.expect(401);

    begin(&users[2], "eve").await.expect(202);
    assert_eq!(club.auth.revoke_everybody().await.unwrap(), 1);
    send_code(&users[2], CODE).await.expect(401);
    begin(&users[3], "eve").await.expect(202);
    club.members.set_password("eve", "new");
    send_code(&users[3], CODE).await.expect(401);
}

#[actix_web::test]
async fn a_double_click_on_either_step_keeps_the_cart() {
    let club = Club::new().await;
    let user = club.server.client();
    user.visit("/incr", "a").await.expect(200);
    begin(&user.with_copied_cookies(), "eve").await.expect(202);
    begin(&user, "eve").await.expect(202);
    send_code(&user.with_copied_cookies(), CODE).await.expect(200);
    send_code(&user.with_copied_cookies(), "000000").await.expect(401);
    send_code(&user, CODE).await.expect(200);
    assert_eq!([user.me("a").await, user.attributes("a").await], ["eve", r#"{"n":1}"#]);
    assert_eq!(club.auth.logins(&member("eve")).await.unwrap().len(), 1);
}

#[actix_web::test]
async fn if_the_answer_to_the_code_is_lost_either_step_can_be_taken_again() {
    for login_on in [LoginOn::Selected, LoginOn::Parent] {
        for starts_over in [false, true] {
            let club = Club::with(|auth| auth.login_on(login_on)).await;
            let user = club.server.client();
            for key in ["a", "b"] {
                user.visit("/incr", key).await.expect(200);
            }
            let planted = user.with_copied_cookies();
            begin(&user, "eve").await.expect(202);
            send_code(&user.with_copied_cookies(), CODE).await.expect(200);
            assert_eq!(user.visit("/pending", "a").await.body, "eve");
            if starts_over {
                club.world.pass(4 * MINUTE).await;
                begin(&user, "eve").await.expect(202);
            }
            assert_eq!(user.me("a").await, "nobody");
            assert!(matches!(send_code(&planted, CODE).await.status, 401 | 409));
            send_code(&user, CODE).await.expect(200);
            assert_eq!([user.attributes("a").await, user.attributes("b").await], [r#"{"n":1}"#; 2]);
            assert_eq!(user.me("a").await, "eve");
            assert_eq!(club.auth.logins(&member("eve")).await.unwrap().len(), 1);
        }
    }
}

#[actix_web::test]
async fn after_a_lost_answer_a_first_factor_that_has_expired_or_is_outdated_gets_no_new_attempts() {
    for login_on in [LoginOn::Selected, LoginOn::Parent] {
        for (minutes, password) in [(1, "new"), (6, "eve")] {
            let club = Club::with(|auth| auth.login_on(login_on)).await;
            let user = club.server.client();
            begin(&user, "eve").await.expect(202);
            let thief = user.with_copied_cookies();
            send_code(&user.with_copied_cookies(), CODE).await.expect(200);
            club.world.pass(minutes * MINUTE).await;
            club.members.set_password("eve", password);
            user.submit("/begin?key=a", "eve", password, false).await.expect(202);
            send_code(&thief, CODE).await.expect(401);
            send_code(&user, CODE).await.expect(200);
        }
    }
}

#[actix_web::test]
async fn the_new_password_does_not_repeat_a_first_factor_with_the_old_one() {
    let club = Club::new().await;
    let user = club.server.client();
    user.visit("/incr", "a").await.expect(200);
    let thief = user.with_copied_cookies();
    begin(&thief, "eve").await.expect(202);
    club.members.set_password("eve", "new");
    user.submit("/begin?key=a", "eve", "new", false).await.expect(202);
    send_code(&thief, CODE).await.expect(401);
    send_code(&user, CODE).await.expect(200);
}

#[actix_web::test]
async fn a_rule_can_demand_a_recent_second_factor_and_the_login_stays_while_it_is_given_again() {
    let club = Club::new().await;
    let (ann, eve) = (club.server.client(), club.server.client());
    begin(&ann, "ann").await.expect(200);
    assert!(ann.visit("/strong", "a").await.expect(401).body.contains("second factor"));
    for _ in 0..2 {
        begin(&eve, "eve").await.expect(202);
        eve.visit("/strong", "a").await.expect(401);
        send_code(&eve, CODE).await.expect(200);
        eve.visit("/strong", "a").await.expect(200);
        club.world.pass(6 * MINUTE).await;
    }
    begin(&eve, "eve").await.expect(202);
    assert_eq!(eve.me("a").await, "eve");
}

#[actix_web::test]
async fn it_follows_a_verified_login_and_only_its_own_system_completes_it() {
    let club = Club::new().await;
    let subject = club.auth.subject(club.world.browser().session());
    fails(subject.login_verified(member("eve"), Remember::No).await, ErrorKind::Forbidden);
    let step = subject.begin_login_verified(member("eve"), Remember::No, None).await.unwrap();
    assert!(matches!(step, LoginStep::SecondFactor(_)));
    assert_eq!(subject.pending_principal().await.unwrap(), Some(member("eve")));

    let other =
        Auth::builder(&club.world.sessions).realm("shop", Accounts::of(&["eve"])).build().unwrap();
    fails(
        other.subject(subject.session().clone()).attempt_second_factor().await,
        ErrorKind::Unauthenticated,
    );
    let fork = club.auth.subject(subject.session().fork("copy").await.unwrap());
    assert_eq!(fork.pending_principal().await.unwrap(), None);

    let attempt = subject.attempt_second_factor().await.unwrap();
    assert!(attempt.finish(true).await.unwrap().has_second_factor());
    assert_eq!(subject.pending_principal().await.unwrap(), None);
}

#[actix_web::test]
async fn a_first_factor_from_another_site_is_completed_on_the_apps_own() {
    let club = Club::new().await;
    let user = club.server.client();
    user.log_in("b", "ann").await;
    let provider = club.server.client().with_header("Sec-Fetch-Site", "cross-site");
    user.receive(&begin(&provider, "eve").await.expect(202));
    send_code(&user, CODE).await.expect(200);
    assert_eq!([user.me("a").await, user.me("b").await], ["eve", "ann"]);
}

#[actix_web::test]
async fn a_first_factor_from_another_site_moves_into_one_parent_only() {
    let club = Club::new().await;
    let provider = club.server.client().with_header("Sec-Fetch-Site", "cross-site");
    let answer = begin(&provider, "eve").await.expect(202);
    let browsers = [0; 8].map(|_| club.server.client());
    for browser in &browsers {
        browser.visit("/incr", "").await.expect(200);
        browser.receive(&answer);
    }
    let guesses = join_all(browsers.iter().map(|browser| send_code(browser, "000000"))).await;
    assert_eq!(guesses.iter().filter(|it| it.body.contains("the code is wrong")).count(), 1);
}

#[actix_web::test]
async fn a_first_factor_from_another_site_outlasts_a_request_that_cannot_move_it() {
    let club = Club::new().await;
    let user = club.server.client();
    user.visit("/incr", "b").await.expect(200);
    let provider = club.server.client().with_header("Sec-Fetch-Site", "cross-site");
    user.receive(&begin(&provider, "eve").await.expect(202));
    user.visit("/stateless/attrs", "b").await.expect(200);
    send_code(&user, CODE).await.expect(200);
}
