//! Sequences that random steps reach too seldom. In each the adversary holds the browser's first
//! cookie and the password of a shared account, and tries to repeat that account's login.

use harness::verification::Storage;

use super::{
    calls::{
        ACCOUNTS,
        Call::{self, Create, Entries, Fork, Identity, Insert, Login, RunAs},
        Name, VALUE_STEP,
    },
    in_time,
    run::Run,
};

const VICTIM: Call = Login(ACCOUNTS[0], true);
const SHARED: Call = Login(ACCOUNTS[1], true);
const SECRET: Call = Insert("x", VALUE_STEP);

/// The browser sends `requests`, each with its newest cookies. The adversary then repeats the last
/// login, at `key`, and looks at every child with the cookies that it has got.
async fn attack(requests: &[(Name, &[Call])], key: Name) {
    let storage = Storage::Memory;
    let mut run = Run::new(0, &storage, 1).await;
    let steps = async {
        let first = run.request(Default::default(), "a", &[Create, VICTIM]).await;
        let mut browser = first.clone();
        for (key, calls) in requests {
            browser = run.request(browser, key, calls).await;
        }
        let adversary = run.request(first, key, &[SHARED]).await;
        for key in ["a", "b", "c"] {
            run.request(adversary.clone(), key, &[Identity, Entries]).await;
        }
        run.end().await
    };
    in_time(steps).await;
}

#[tokio::test]
async fn a_token_that_an_earlier_login_closed_repeats_nothing() {
    attack(&[("a", &[VICTIM, SECRET]), ("b", &[SHARED])], "b").await;
}

#[tokio::test]
async fn a_second_login_in_one_request_cannot_be_repeated_past_the_first() {
    attack(&[("a", &[VICTIM, SECRET, Fork("c"), SHARED])], "a").await;
}

#[tokio::test]
async fn a_login_after_run_as_in_one_request_cannot_be_repeated() {
    attack(&[("a", &[RunAs(ACCOUNTS[1]), SECRET, Fork("c"), SHARED])], "a").await;
}
