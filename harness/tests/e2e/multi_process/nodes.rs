//! Several processes on one Redis act as one.

use actix_subsession::{Session, Sessions, store::RedisStore};
use futures_util::{StreamExt, future::join_all, stream};
use harness::{
    process::{Server, wait_for},
    redis::Redis,
};

use super::{browser, counter, ends, increment, node, node_with, parents_in, token, wait_for_ends};

async fn two_nodes() -> (Redis, Server, Server) {
    let redis = Redis::start().await;
    let (one, other) = (node(&redis.url()).await, node(&redis.url()).await);
    (redis, one, other)
}

async fn wait_until_loaded(server: &Server) {
    wait_for("the node to load", async || (parents_in(server).await == 1).then_some(())).await;
}

#[tokio::test]
async fn a_redirect_followed_at_once_on_another_node_sees_the_write() {
    let (_redis, one, other) = two_nodes().await;
    let here = browser(&one).await;
    let there = here.at(other.port());
    for (writer, reader) in [(&here, &there), (&there, &here)].repeat(20) {
        let written = increment(writer).await;
        assert_eq!(counter(reader).await, Some(written));
    }
    here.send("DELETE", "/attr/n?uiid=a", "").await.expect(204);
    assert_eq!(counter(&there).await, None);
}

#[tokio::test]
async fn four_hundred_increments_over_two_processes_give_four_hundred() {
    let (_redis, one, other) = two_nodes().await;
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
async fn children_born_at_once_on_two_nodes_are_all_kept() {
    let (_redis, one, other) = two_nodes().await;
    let here = browser(&one).await;
    let sides = [here.at(other.port()), here];
    let births = (0..30).map(async |n| sides[n % 2].post(&format!("/incr/n?uiid=k{n}")).await);
    for answer in join_all(births).await {
        assert_eq!(answer.expect(200).json(), 1);
    }
    for side in &sides {
        assert_eq!(side.get("/children").await.json().as_array().unwrap().len(), 31);
    }
}

#[tokio::test]
async fn a_logout_on_one_node_holds_on_the_other_for_the_next_request() {
    let (redis, one, other) = two_nodes().await;
    let here = browser(&one).await;
    let there = here.with_copied_cookies().at(other.port());
    there.put("/attr/x?uiid=b", "7").await.expect(204);

    here.post("/invalidate?uiid=a").await.expect(204);
    assert_eq!(counter(&there).await, None);
    assert_eq!(there.get("/attr/x?uiid=b").await.expect(200).json(), 7);

    here.post("/invalidate").await.expect(204);
    there.get("/attr/x?uiid=b").await.expect(404);
    assert_eq!(redis.keys(), [""; 0]);
}

#[tokio::test]
async fn a_slow_write_does_not_undo_a_logout_on_another_node() {
    let (redis, one, other) = two_nodes().await;
    let here = browser(&one).await;
    let there = here.with_copied_cookies().at(other.port());
    let logout = async {
        wait_until_loaded(&other).await;
        here.post("/invalidate").await.expect(204);
    };
    let (slow, ()) = tokio::join!(there.put("/attr/n?uiid=a&delay_ms=3000", "9"), logout);
    let slow = slow.expect(410);
    assert!(slow.header_values("set-cookie").all(|line| line.contains("Max-Age=0")), "{slow:?}");
    assert_eq!(redis.keys(), [""; 0]);
}

#[tokio::test]
async fn a_renewal_on_one_node_shuts_out_the_old_cookie_on_the_other() {
    let (_redis, one, other) = two_nodes().await;
    let here = browser(&one).await;
    let old = here.with_copied_cookies().at(other.port());
    assert_eq!(counter(&old).await, Some(1));

    here.post("/renew").await.expect(204);
    let read = old.get("/attr/n?uiid=a").await.expect(404);
    let write = old.post("/incr/n?uiid=a").await.expect(409);
    assert_eq!((read.header("set-cookie"), write.header("set-cookie")), (None, None));
    assert_eq!(increment(&here.at(other.port())).await, 2);
}

#[tokio::test]
async fn ended_fires_on_every_node() {
    for (watched, logout, reason) in [
        ("/ended?uiid=a", "/invalidate?uiid=a", Some("invalidated")),
        ("/ended", "/invalidate", Some("invalidated")),
        ("/ended?uiid=a", "/invalidate", None),
    ] {
        let (redis, one, other) = two_nodes().await;
        let third = node(&redis.url()).await;
        let here = browser(&one).await;
        let watchers = [&other, &third].map(|at| here.with_copied_cookies().at(at.port()));
        let logout = async {
            wait_until_loaded(&other).await;
            wait_until_loaded(&third).await;
            redis.run(&["CLIENT", "KILL", "TYPE", "normal"]);
            here.post(logout).await.expect(204);
        };
        let waits = join_all(watchers.iter().map(|watcher| watcher.get(watched)));
        for answer in tokio::join!(waits, logout).0 {
            assert_eq!(answer.expect(200).json(), reason.unwrap_or("parent_ended"));
        }
    }
}

#[tokio::test]
async fn each_end_event_is_sent_by_one_node_also_when_the_sessions_node_died() {
    let redis = Redis::start().await;
    let flags =
        ["--child-idle-ms", "4000", "--parent-idle-ms", "5000", "--sweep-interval-ms", "250"];
    let start = async || node_with(&redis.url(), &flags).await;
    let (doomed, one, other) = (start().await, start().await, start().await);

    let mut expected = Vec::new();
    for number in 0..30 {
        let browser = browser(&doomed).await;
        let (id, _) = token(&browser);
        // Of the survivors, none, one or both hold the session.
        for survivor in &[&one, &other][..number % 3] {
            assert_eq!(counter(&browser.at(survivor.port())).await, Some(1));
        }
        let reasons = if number < 6 {
            let racers = [&one, &other].map(|at| browser.with_copied_cookies().at(at.port()));
            join_all(racers.iter().map(|racer| racer.post("/invalidate"))).await;
            ["invalidated", "parent_ended"]
        } else {
            ["idle", "idle"]
        };
        expected.extend([format!("{id}/ {}", reasons[0]), format!("{id}/a {}", reasons[1])]);
    }
    let early = ends(&[&doomed]).await;
    doomed.kill();

    wait_for_ends(&[&one, &other], expected.len() - early.len()).await;
    // A node that still holds a session could send its end again.
    let forgotten = async || parents_in(&one).await + parents_in(&other).await == 0;
    wait_for("the nodes to forget", async || forgotten().await.then_some(())).await;
    let mut sent = [early, ends(&[&one, &other]).await].concat();
    sent.sort();
    expected.sort();
    assert_eq!(sent, expected);
    assert_eq!(redis.keys(), [""; 0]);
}

#[tokio::test]
async fn use_on_one_node_keeps_a_session_alive_that_another_node_holds() {
    let redis = Redis::start().await;
    let flags = ["--child-idle-ms", "3000", "--parent-idle-ms", "3000"];
    let (one, other) =
        (node_with(&redis.url(), &flags).await, node_with(&redis.url(), &flags).await);
    let (used, unused) = (browser(&one).await, browser(&one).await);
    let ended = wait_for("the unused session's end", async || {
        assert_eq!(counter(&used.at(other.port())).await, Some(1));
        Some(ends(&[&one, &other]).await).filter(|ends| ends.len() >= 2)
    });
    assert!(ended.await.iter().all(|end| end.starts_with(&token(&unused).0)));
    assert_eq!(counter(&used).await, Some(1));
}

#[tokio::test]
async fn sessions_outlive_every_node() {
    let (redis, one, other) = two_nodes().await;
    let browser = browser(&one).await;
    assert_eq!(increment(&browser.at(other.port())).await, 2);
    one.terminate().await;
    other.kill();
    let next = node(&redis.url()).await;
    assert_eq!(increment(&browser.at(next.port())).await, 3);
}

#[tokio::test]
async fn transactions_on_two_nodes_keep_their_attributes_in_step() {
    let redis = Redis::start().await;
    let start = async || Sessions::builder().store(RedisStore::new(redis.url())).start().await;
    let (one, other) = (start().await.unwrap(), start().await.unwrap());
    let here = one.create().await.unwrap();
    let there = other.open(here.info().await.unwrap().unwrap().id()).await.unwrap();
    let transfer = async |session: &Session| {
        let moved = session.transact(|books| {
            let (debit, credit) = (books.get("debit")?.unwrap_or(0), books.get("credit")?);
            assert_eq!(debit + credit.unwrap_or(0), 0);
            books.insert("debit", debit - 1)?;
            books.insert("credit", 1 - debit)
        });
        moved.await.unwrap();
    };
    let transfers = stream::iter([&here, &there].repeat(100)).map(transfer);
    transfers.buffer_unordered(8).count().await;
    assert_eq!(there.get("credit").await.unwrap(), Some(200));
}
