//! Several processes on one PostgreSQL act as one.

use futures_util::{StreamExt, future::join_all, stream};
use harness::{
    postgres::{Bouncer, Postgres},
    process::Server,
};

use super::support::node;
use crate::multi_process::{browser, counter, ends, increment, token, wait_for_ends};

async fn four_hundred_increments_give_four_hundred(urls: [&str; 2]) {
    let (one, other) = tokio::join!(node(urls[0]), node(urls[1]));
    let here = one.client();
    here.put("/attr/n?uiid=a", "0").await.expect(204);
    let sides = [here.at(other.port()), here];
    let increments = stream::iter(sides.iter().cycle().take(400)).map(increment);
    let mut answers: Vec<u64> = increments.buffer_unordered(32).collect().await;
    answers.sort_unstable();
    assert_eq!(answers, Vec::from_iter(1..=400));
    for side in &sides {
        assert_eq!(counter(side).await, Some(400));
    }
}

#[tokio::test]
async fn four_hundred_increments_over_two_processes_give_four_hundred() {
    let postgres = Postgres::start().await;
    four_hundred_increments_give_four_hundred([&postgres.url(); 2]).await;
}

#[tokio::test]
async fn increments_add_up_directly_and_through_pgbouncer_at_each_isolation_level() {
    for level in ["read committed", "repeatable read", "serializable"] {
        let config = format!("default_transaction_isolation = '{level}'");
        let postgres = Postgres::with_config(&config).await;
        let bouncer = Bouncer::start(postgres.port()).await;
        four_hundred_increments_give_four_hundred([&bouncer.url(), &postgres.url()]).await;
    }
}

#[tokio::test]
async fn a_logout_or_a_renewal_on_one_node_holds_on_the_other() {
    let postgres = Postgres::start().await;
    let (one, other) = (node(&postgres.url()).await, node(&postgres.url()).await);
    let here = browser(&one).await;
    let old = here.with_copied_cookies().at(other.port());
    assert_eq!(counter(&old).await, Some(1));
    here.post("/renew").await.expect(204);
    assert_eq!(counter(&old).await, None);

    let there = here.with_copied_cookies().at(other.port());
    assert_eq!(increment(&there).await, 2);
    here.post("/invalidate").await.expect(204);
    assert_eq!(counter(&there).await, None);
    assert_eq!(postgres.session_rows(), 0);
}

#[tokio::test]
async fn each_end_event_is_sent_once_also_when_the_sessions_node_died() {
    let postgres = Postgres::start().await;
    let flags = ["--store", &postgres.url(), "--child-idle-ms", "4000", "--parent-idle-ms", "5000"];
    let flags = [&flags[..], &["--sweep-interval-ms", "250"]].concat();
    let start = async || Server::start("kv", &flags).await;
    let (doomed, one, other) = (start().await, start().await, start().await);
    let mut expected = Vec::new();
    for number in 0..15 {
        let browser = browser(&doomed).await;
        let (id, _) = token(&browser);
        // Of the survivors, none, one or both hold the session.
        let holders = [&one, &other].map(|at| browser.with_copied_cookies().at(at.port()));
        join_all(holders[..number % 3].iter().map(counter)).await;
        expected.extend([format!("{id}/ idle"), format!("{id}/a idle")]);
    }
    let early = ends(&[&doomed]).await;
    doomed.kill();

    postgres.wait_until("SELECT count(*) = 0 FROM subsession_records").await;
    let mut sent = wait_for_ends(&[&one, &other], expected.len() - early.len()).await;
    sent.extend(early);
    sent.sort();
    expected.sort();
    assert_eq!(sent, expected);
    assert_eq!(postgres.session_rows(), 0);
}

#[tokio::test]
async fn sql_in_a_key_a_name_or_a_value_stays_data() {
    let postgres = Postgres::start().await;
    let (one, other) = (node(&postgres.url()).await, node(&postgres.url()).await);
    let path =
        "/attr/%27%29%3B%20DROP%20TABLE%20subsession_fields%3B--%00%7Bfields%7D?uiid=%27%22%241";
    let value = r#""'); DELETE FROM subsession_records; -- \u0000 \\ $1 {NULL}""#;
    let browser = one.client();
    browser.put(path, value).await.expect(204);
    assert_eq!(browser.at(other.port()).get(path).await.expect(200).body, value);
}
