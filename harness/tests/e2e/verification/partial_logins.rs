//! A login or a logout that fails between its steps does not claim that nothing has changed.

use actix_subsession::{
    ErrorKind, SessionId,
    auth::{Auth, Principal, Remember},
    test::Browser,
};
use actix_web::test::TestRequest;
use harness::verification::{Anybody, Fault, Faults, Storage};

/// The id of the parent that the browser's remember-me cookie opens.
fn remember_me_parent(browser: &Browser) -> SessionId {
    let request = browser.attach(TestRequest::default()).to_http_request();
    let mut cookies = request.headers().get_all("cookie").map(|line| line.to_str().unwrap());
    let token = cookies.find_map(|line| line.strip_prefix("__Host-session-remember=")).unwrap();
    token[..36].parse().unwrap()
}

async fn a_failure_in_a_later_step_has_an_unknown_outcome(storage: Storage) {
    let faults = Faults::default();
    let sessions = storage.builder_with(&faults).start().await.unwrap();
    let auth = Auth::builder(&sessions).realm("shop", Anybody).build().unwrap();
    let (browser, ann) = (Browser::new(&sessions), Principal::new("shop", "ann"));
    let subject = browser.login_remembered(&auth, Some("shop"), ann.clone()).await.unwrap();

    faults.set(&remember_me_parent(&browser), Fault::PanicBeforeCommit);
    let login = subject.login_verified(Principal::new("shop", "bob"), Remember::Yes).await;
    let logout = subject.logout().await;
    for error in [login.unwrap_err(), logout.unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::OutcomeUnknown);
        assert!(error.to_string().contains("after a part of it had taken effect"), "{error}");
    }
    faults.lift();
    assert!(auth.logins(&Principal::new("shop", "bob")).await.unwrap().is_empty());
    subject.logout().await.unwrap();
    assert!(auth.logins(&ann).await.unwrap().is_empty());
}

on_stores!([file, redis] a_failure_in_a_later_step_has_an_unknown_outcome);
