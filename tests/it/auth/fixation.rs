//! Nothing from before a login sees it.

use actix_subsession::{
    EndReason, ErrorKind,
    auth::{LoginOn, Remember},
};

use super::site::{COOKIE, Site, User, in_shop};
use crate::support::{MINUTE, drain, fails};

#[actix_web::test]
async fn each_login_replaces_the_token_and_no_earlier_cookie_sees_it() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.visit("/incr", "shop").await.expect(200);
    let mut events = site.world.sessions.events();
    for account in ["customer", "customer", "guest"] {
        let earlier = user.with_copied_cookies();
        user.log_in("shop", account).await;
        assert_ne!(user.cookies()[COOKIE], earlier.cookies()[COOKIE]);
        assert_eq!(drain(&mut events), ["renewed shop"]);
        for _ in 0..2 {
            assert_eq!(
                [earlier.me("shop").await, earlier.attributes("shop").await],
                ["nobody", "{}"]
            );
            site.world.pass(MINUTE).await;
        }
    }
}

#[actix_web::test]
async fn no_earlier_socket_sees_a_login() {
    for login_on in [LoginOn::Selected, LoginOn::Parent] {
        let site = Site::with(|auth| auth.login_on(login_on)).await;
        let (server, mut sockets) = site.serve_with_sockets();
        let user = server.client();
        user.log_in_for_good("other", "guest").await;
        let mut earlier = Vec::new();
        for key in ["shop", "sibling", ""] {
            user.visit("/socket", key).await.expect(200);
            earlier.push(sockets.recv().await.unwrap());
        }
        user.log_in_for_good("shop", "customer").await;
        for socket in &earlier {
            let reaching_over = site.auth.subject(socket.session().child("shop").unwrap());
            for subject in [socket, &reaching_over] {
                assert_eq!(subject.principal().await.unwrap(), None, "{login_on:?} {subject:?}");
            }
        }
        assert!(earlier[0].session().entries().await.is_err());
        assert!(earlier[0].session().ended().await.is_ok());
        assert_eq!(user.me("shop").await, "customer");
    }
}

#[actix_web::test]
async fn a_login_at_one_site_closes_no_socket_of_another() {
    let site = Site::new().await;
    let (server, mut sockets) = site.serve_with_sockets();
    let user = server.client();
    user.log_in("shop", "customer").await;
    user.visit("/socket", "shop").await.expect(200);
    let socket = sockets.recv().await.unwrap();
    user.log_in("admin", "manager").await;
    assert_eq!(socket.principal().await.unwrap(), Some(in_shop("customer")));

    fails(socket.login_verified(in_shop("guest"), Remember::No).await, ErrorKind::NoResponse);
    fails(socket.login_verified(in_shop("guest"), Remember::Yes).await, ErrorKind::NoResponse);
    user.visit("/logout", "shop").await.expect(200);
    assert_eq!(socket.session().ended().await.unwrap(), EndReason::Invalidated);
    fails(socket.require_authenticated().await, ErrorKind::Unauthenticated);
}

#[actix_web::test]
async fn no_earlier_remember_me_cookie_sees_a_login() {
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.log_in_for_good("shop", "guest").await;
    let earlier = user.with_copied_cookies();
    user.log_in_for_good("admin", "manager").await;
    assert_eq!([earlier.me("admin").await, user.me("admin").await], ["nobody", "manager"]);
    earlier.restart().await;
    assert_eq!([earlier.me("admin").await, earlier.me("shop").await], ["nobody", "nobody"]);
}

#[actix_web::test]
async fn a_login_with_a_cookie_that_was_just_closed_is_refused_and_later_gets_a_parent_of_its_own()
{
    let site = Site::new().await;
    let server = site.serve();
    let user = server.client();
    user.visit("/incr", "shop").await.expect(200);
    let late = user.with_copied_cookies();
    user.log_in("shop", "customer").await;
    assert_eq!(user.me("shop").await, "customer");
    let refusal = late.submit("/login?key=shop", "guest", "guest", false).await;
    assert_eq!(refusal.expect(409).header("set-cookie"), None);
    site.world.pass(MINUTE).await;
    late.log_in("shop", "guest").await;
    assert_eq!([user.me("shop").await, late.me("shop").await], ["customer", "guest"]);
    assert_eq!(late.attributes("shop").await, "{}");
}
