//! The file store under restarts, crashes and a full disk.

use std::{
    cell::Cell, fs, os::unix::fs::PermissionsExt, path::PathBuf, process::Command, time::Duration,
};

use futures_util::future::join_all;
use harness::{
    http::Client,
    process::{Server, example_binary, wait_for},
    proxy::occurrences,
};
use tempfile::TempDir;

use super::{
    assert_holds_no_secret, browser, counter, ends, increment, node, node_with, parents_in, token,
    wait_for_ends,
};

/// A directory, the path of a file in it, and the value of `--store` for that file.
fn scratch() -> (TempDir, PathBuf, String) {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("sessions.redb");
    let store = format!("file:{}", path.display());
    (directory, path, store)
}

async fn refusal(store: &str) -> String {
    let exit = Server::try_start("kv", &["--store", store]).await.expect_err("it must not start");
    assert!(!exit.status.success() && !exit.output.contains("panicked"), "{exit:?}");
    exit.output
}

fn text_of(bytes: usize) -> String {
    format!("{:?}", "x".repeat(bytes))
}

#[tokio::test]
async fn sessions_and_renewals_survive_sigint_and_sigterm() {
    let (_directory, _, store) = scratch();
    let mut server = node(&store).await;
    let browser = browser(&server).await;
    browser.put("/attr/own", "true").await.expect(204);
    for (signal, expected) in [("INT", 2), ("TERM", 3)] {
        let old = browser.with_copied_cookies();
        browser.at(server.port()).post("/renew").await.expect(204);
        server.signal(signal);
        let exit = server.wait().await;
        assert!(exit.status.success(), "{exit:?}");

        server = node(&store).await;
        let browser = browser.at(server.port());
        assert_eq!(counter(&old.at(server.port())).await, None);
        assert_eq!(increment(&browser).await, expected);
        assert_eq!(browser.get("/attrs").await.json(), serde_json::json!({"own": true}));
    }
}

/// What one client was told before the crashes.
struct Acknowledged {
    counting: Client,
    count: u64,
    live: Vec<Client>,
    ended: Vec<Client>,
}

impl Acknowledged {
    /// Writes until the server is gone.
    async fn write(&mut self, port: u16, writes: &Cell<usize>) -> Option<()> {
        let post = async |browser: &Client, path| {
            let answer = browser.at(port).try_send("POST", path, "").await.ok()?;
            assert!(answer.status < 300, "{answer:?}");
            writes.set(writes.get() + 1);
            Some(())
        };
        for logout in ["/invalidate", "/invalidate?uiid=a"].into_iter().cycle() {
            post(&self.counting, "/incr/n?uiid=a").await?;
            self.count += 1;
            for _ in 0..2 {
                let newcomer = Client::new(port);
                post(&newcomer, "/incr/n?uiid=a").await?;
                self.live.push(newcomer);
            }
            let leaving = self.live.remove(0);
            post(&leaving.with_copied_cookies(), logout).await?;
            self.ended.push(leaving);
        }
        None
    }

    async fn check(&mut self, port: u16) {
        let stored = counter(&self.counting.at(port)).await.expect("the session is kept");
        // The one that was under way may have been stored.
        assert!((self.count..=self.count + 1).contains(&stored), "{stored} of {}", self.count);
        self.count = stored;
        for browser in &self.live {
            assert_eq!(counter(&browser.at(port)).await, Some(1));
        }
        for browser in &self.ended {
            assert_eq!(counter(&browser.at(port)).await, None);
        }
    }
}

#[tokio::test]
async fn twenty_kills_under_load_lose_no_write_and_bring_back_no_session() {
    let (_directory, _, store) = scratch();
    let mut server = node(&store).await;
    let mut clients = Vec::new();
    for _ in 0..8 {
        let counting = browser(&server).await;
        clients.push(Acknowledged { counting, count: 1, live: Vec::new(), ended: Vec::new() });
    }
    for round in 0..20 {
        let (port, writes) = (server.port(), Cell::new(0));
        let crash = async {
            wait_for("writes", async || (writes.get() >= 40).then_some(())).await;
            tokio::time::sleep(Duration::from_millis(round)).await;
            server.kill();
        };
        tokio::join!(join_all(clients.iter_mut().map(|one| one.write(port, &writes))), crash);
        server = node(&store).await;
        join_all(clients.iter_mut().map(|one| one.check(server.port()))).await;
    }
    assert!(clients.iter().map(|one| one.ended.len()).sum::<usize>() >= 100);
}

/// A limit on the size of files fails a write as a full disk does, and needs no privilege.
async fn node_with_room(store: &str, bytes: u64) -> Server {
    let script = format!(r#"trap "" XFSZ; ulimit -f {}; exec "$0" "$@""#, bytes / 512);
    let mut limited = Command::new("sh");
    limited.args(["-c", &script]).arg(example_binary("kv")).args(["--store", store]);
    Server::spawn(&mut limited).await.unwrap()
}

/// Starts sessions with a child of 1 KB until ten in a row are refused.
async fn fill(server: &Server) -> Vec<Client> {
    let (value, mut stored) = (text_of(1_000), Vec::new());
    loop {
        let before = stored.len();
        let start = async |_| {
            let browser = server.client();
            let answer = browser.put("/attr/x?uiid=a", &value).await;
            assert!(matches!(answer.status, 204 | 503), "{answer:?}");
            (answer.status == 204).then_some(browser)
        };
        stored.extend(join_all((0..10).map(start)).await.into_iter().flatten());
        assert!(stored.len() < 2_000, "the disk never filled");
        if stored.len() == before {
            return stored;
        }
    }
}

#[tokio::test]
async fn on_a_full_disk_children_and_parents_log_out_and_their_space_is_reused() {
    let (_directory, _, store) = scratch();
    let server = node_with_room(&store, 1_200_000).await;
    let stored = fill(&server).await;
    assert!(stored.len() > 50, "{}", stored.len());
    for (browser, logout) in stored.iter().zip(["/invalidate?uiid=a", "/invalidate"].iter().cycle())
    {
        browser.with_copied_cookies().post(logout).await.expect(204);
    }
    let newcomers = fill(&server).await.len();
    assert!(newcomers > stored.len() / 2, "{newcomers} after {}", stored.len());

    server.kill();
    let server = node(&store).await;
    for browser in &stored {
        browser.at(server.port()).get("/attr/x?uiid=a").await.expect(404);
    }
}

#[tokio::test]
async fn a_full_disk_refuses_what_does_not_fit_and_damages_nothing() {
    let (_directory, _, store) = scratch();
    let server = node_with_room(&store, 4 << 20).await;
    let (value, mut stored) = (text_of(100_000), Vec::new());
    let refused = loop {
        let browser = server.client();
        match browser.put("/attr/large", &value).await {
            answer if answer.status == 204 && stored.len() < 100 => stored.push(browser),
            answer => break answer.expect(503),
        }
    };
    assert_eq!(refused.json()["error"], "unavailable");
    assert_eq!(refused.header("set-cookie"), None);
    assert!(server.output().contains("no room"), "{}", server.output());

    let left = stored.swap_remove(0);
    left.with_copied_cookies().post("/invalidate").await.expect(204);

    let assert_all_kept = async |server: &Server| {
        for browser in &stored {
            assert!(browser.at(server.port()).get("/attr/large").await.expect(200).body == value);
        }
        left.at(server.port()).get("/attr/large").await.expect(404);
    };
    assert!(stored.len() > 5);
    assert_all_kept(&server).await;
    server.kill();
    let server = node(&store).await;
    assert_all_kept(&server).await;
    server.client().put("/attr/large", &value).await.expect(204);
}

#[tokio::test]
async fn a_foreign_file_is_refused_and_left_as_it_is() {
    let (_directory, path, store) = scratch();
    fs::write(&path, "the only copy of a letter").unwrap();
    let said = refusal(&store).await;
    assert!(said.contains("not a session store") && said.contains("sessions.redb"), "{said}");
    assert_eq!(fs::read_to_string(&path).unwrap(), "the only copy of a letter");
}

#[tokio::test]
async fn a_second_process_is_refused_and_the_first_goes_on() {
    let (_directory, _, store) = scratch();
    let first = node(&store).await;
    let browser = browser(&first).await;
    let said = refusal(&store).await;
    assert!(said.contains("in use by another process"), "{said}");
    assert_eq!(increment(&browser).await, 2);
}

#[tokio::test]
async fn a_start_loads_only_the_sessions_that_are_asked_for() {
    let (_directory, _, store) = scratch();
    let server = node(&store).await;
    let browsers = join_all((0..100).map(|_| browser(&server))).await;
    server.terminate().await;
    let server = node(&store).await;
    assert_eq!(parents_in(&server).await, 0);
    assert_eq!(counter(&browsers[50].at(server.port())).await, Some(1));
    assert_eq!(parents_in(&server).await, 1);
}

#[tokio::test]
async fn sessions_that_expire_after_a_restart_end_once_without_being_asked_for() {
    let (_directory, _, store) = scratch();
    let start = async || node_with(&store, &["--parent-idle-ms", "3000"]).await;
    let server = start().await;
    let browser = browser(&server).await;
    server.kill();

    let (server, (id, _)) = (start().await, token(&browser));
    let expected = [format!("{id}/ idle"), format!("{id}/a parent_ended")];
    assert_eq!(wait_for_ends(&[&server], 2).await, expected);
    server.kill();

    let server = start().await;
    assert_eq!(counter(&browser.at(server.port())).await, None);
    assert_eq!(ends(&[&server]).await, [""; 0]);
}

#[tokio::test]
async fn the_space_of_expired_sessions_is_reused() {
    const WAVES: usize = 10;
    const BROWSERS: usize = 10;
    const BYTES: usize = 100_000;
    let (_directory, path, store) = scratch();
    let server = node_with(&store, &["--parent-idle-ms", "100"]).await;
    let value = text_of(BYTES);
    for wave in 1..=WAVES {
        for _ in 0..BROWSERS {
            server.client().put("/attr/large", &value).await.expect(204);
        }
        wait_for_ends(&[&server], wave * BROWSERS).await;
    }
    let size = fs::metadata(path).unwrap().len() as usize;
    assert!(size < WAVES * BROWSERS * BYTES / 2, "{size}");
}

#[tokio::test]
async fn the_file_is_private_and_holds_no_cookie_secret() {
    let (_directory, path, store) = scratch();
    let server = node(&store).await;
    let browser = server.client();
    browser.put("/attr/x?uiid=a", "\"plain to see\"").await.expect(204);
    let first = token(&browser).1;
    browser.post("/renew").await.expect(204);
    server.kill();
    let stored = fs::read(&path).unwrap();
    assert!(occurrences(&stored, "plain to see") > 0);
    assert_holds_no_secret(&stored, &[first, token(&browser).1]);
    assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
}
