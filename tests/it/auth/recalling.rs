//! The sessions of one remembered login, which end together.

use actix_subsession::auth::{LoginOn, WhenCapped};

use super::site::{Site, User, in_shop};

const PLACES: [(LoginOn, &str); 3] =
    [(LoginOn::Selected, "shop"), (LoginOn::Selected, ""), (LoginOn::Parent, "tab")];

#[actix_web::test]
async fn a_logout_after_a_restart_ends_the_earlier_session_and_frees_its_place() {
    for (login_on, key) in PLACES {
        let site =
            Site::with(|auth| auth.login_on(login_on).max_logins(1, WhenCapped::Refuse)).await;
        let server = site.serve();
        for has_new_session in [false, true] {
            let user = server.client();
            user.log_in_for_good(key, "customer").await;
            let earlier = user.with_copied_cookies();
            user.restart().await;
            if has_new_session {
                user.visit("/known/incr", key).await.expect(200);
            }
            user.visit("/logout", key).await.expect(200);
            assert_eq!(earlier.me(key).await, "nobody");
            assert!(site.auth.logins(&in_shop("customer")).await.unwrap().is_empty());
        }
    }
}

#[actix_web::test]
async fn a_logout_ends_the_sessions_that_its_login_came_back_to_and_no_other_login() {
    let site = Site::new().await;
    let server = site.serve();
    let (user, other) = (server.client(), server.client());
    other.log_in_for_good("shop", "customer").await;
    user.log_in_for_good("shop", "customer").await;
    let later = user.with_copied_cookies();
    later.restart().await;
    later.visit("/known/incr", "shop").await.expect(200);
    user.visit("/logout", "shop").await.expect(200);
    assert_eq!([later.attributes("shop").await, other.me("shop").await], ["{}", "customer"]);
}

#[actix_web::test]
async fn a_session_born_after_the_check_ends_with_the_remembered_login() {
    for (login_on, key) in PLACES {
        let site = Site::with(|auth| auth.login_on(login_on)).await;
        let server = site.serve();
        let user = server.client();
        user.log_in_for_good(key, "customer").await;
        user.restart().await;
        user.visit("/known/incr", key).await.expect(200);
        assert_eq!(user.attributes(key).await, r#"{"n":1}"#);
        assert_eq!(site.auth.revoke_all(&in_shop("customer")).await.unwrap(), 1);
        assert_eq!(user.attributes(key).await, "{}");
        user.log_in(key, "manager").await;
        assert_eq!(user.attributes(key).await, "{}");
    }
}

#[actix_web::test]
async fn a_session_born_after_a_logout_is_tied_to_nobody() {
    for (login_on, key) in PLACES {
        let site = Site::with(|auth| auth.login_on(login_on)).await;
        let server = site.serve();
        let user = server.client();
        user.log_in_for_good(key, "customer").await;
        user.restart().await;
        user.visit("/logout-with-flash", key).await.expect(200);
        user.log_in(key, "guest").await;
        assert_eq!(user.attributes(key).await, r#"{"flash":1}"#);
    }
}
