//! Histories of concurrent clients of real `kv` processes and of the calls within requests, judged by the Wing-Gong-Lowe checker of
//! the `todc-utils` crate.

use std::{
    cell::RefCell,
    sync::{Arc, Mutex},
    time::Duration,
};

use actix_subsession::{ErrorKind, Session, SessionId, test::Clock};
use actix_web::HttpRequest;
use fastrand::Rng;
use futures_util::future::join_all;
use harness::{
    http::{Client, Response},
    postgres::{COMMIT, Postgres, url_at},
    process::{Server, wait_for},
    proxy::{Flow, Proxy},
    redis::Redis,
    verification::{Storage, TestServer, increment, seeds},
};
use todc_utils::{Action, History, WGLChecker, specifications::Specification};
use tokio::time::sleep;

const CLIENTS: usize = 5;
const REQUESTS_EACH: usize = 12;
const CALLS_EACH: usize = 6;

/// A request with one browser's first cookie. Each names a child, which has one number.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Request {
    Get(usize),
    Put(usize, i64),
    Increment(usize),
    Delete(usize),
    EndChild(usize),
    /// A logout or a renewal: the cookie opens nothing afterwards.
    EndCookie,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Answer {
    Done,
    Number(Option<i64>),
    /// A write was refused, or given a new parent, since the cookie opens nothing.
    CookieIsDead,
    /// The error says that nothing happened.
    Failed,
    /// The error says that it may have happened, or may yet.
    Unknown,
}

type Operation = (Request, Answer);

struct OneBrowser;

impl Specification for OneBrowser {
    /// The children's numbers, while the cookie works.
    type State = Option<[Option<i64>; 2]>;
    type Operation = Operation;

    fn init() -> Self::State {
        Some([None; 2])
    }

    fn apply(&(request, answer): &Operation, state: &Self::State) -> (bool, Self::State) {
        let mut numbers = state.unwrap_or_default();
        let expected = match request {
            Request::Get(child) => Answer::Number(numbers[child]),
            Request::Put(..) | Request::Increment(_) if state.is_none() => Answer::CookieIsDead,
            Request::Increment(child) => {
                numbers[child] = Some(numbers[child].unwrap_or(0) + 1);
                Answer::Number(numbers[child])
            }
            Request::Put(child, number) => {
                numbers[child] = Some(number);
                Answer::Done
            }
            Request::Delete(child) | Request::EndChild(child) => {
                numbers[child] = None;
                Answer::Done
            }
            Request::EndCookie => Answer::Done,
        };
        let next = state.and(Some(numbers)).filter(|_| request != Request::EndCookie);
        match answer {
            Answer::Failed => (true, *state),
            Answer::Unknown => (true, next),
            Answer::CookieIsDead => (state.is_none(), None),
            _ => (answer == expected, next),
        }
    }
}

/// Calls and responses in the order that they were seen.
#[derive(Debug, Default)]
struct Log {
    operations: Vec<Operation>,
    /// Each operation's index, once for its call and once for its response.
    order: Vec<usize>,
}

impl Log {
    fn call(&mut self, request: Request) -> usize {
        self.order.push(self.operations.len());
        self.operations.push((request, Answer::Unknown));
        self.operations.len() - 1
    }

    fn respond(&mut self, index: usize, answer: Answer) {
        self.operations[index].1 = answer;
        if answer != Answer::Unknown {
            self.order.push(index);
        }
    }

    fn is_linearizable(&self) -> bool {
        let mut is_open = vec![false; self.operations.len()];
        // What is in doubt stays open to the end, where taking effect is the same as never.
        let in_doubt = (0..is_open.len()).filter(|&at| self.operations[at].1 == Answer::Unknown);
        let actions = self.order.iter().copied().chain(in_doubt).map(|index| {
            is_open[index] = !is_open[index];
            let action = if is_open[index] { Action::Call } else { Action::Response };
            (index, action(self.operations[index]))
        });
        WGLChecker::<OneBrowser>::is_linearizable(History::from_actions(actions.collect()))
    }
}

async fn send(browser: &Client, request: Request, rng: &mut Rng) -> Answer {
    // A slow handler reads, waits, then writes.
    let delay = if rng.u8(..4) == 0 { format!("&delay_ms={}", rng.u8(..8)) } else { String::new() };
    let path = |route: &str, child: usize| format!("/{route}?uiid=c{child}{delay}");
    let response = match request {
        Request::Get(child) => browser.get(&path("attr/n", child)).await,
        Request::Put(child, n) => browser.put(&path("attr/n", child), &n.to_string()).await,
        Request::Increment(child) => browser.post(&path("incr/n", child)).await,
        Request::Delete(child) => browser.send("DELETE", &path("attr/n", child), "").await,
        Request::EndChild(child) => browser.post(&path("invalidate", child)).await,
        Request::EndCookie => browser.post(if rng.bool() { "/invalidate" } else { "/renew" }).await,
    };
    interpret(request, &response)
}

fn interpret(request: Request, response: &Response) -> Answer {
    let is_new_parent = request != Request::EndCookie && response.header("set-cookie").is_some();
    match response.status {
        200 | 204 if is_new_parent => Answer::CookieIsDead,
        200 => Answer::Number(Some(response.json().as_i64().unwrap())),
        204 => Answer::Done,
        404 => Answer::Number(None),
        409 => Answer::CookieIsDead,
        503 if response.json()["error"] == "outcome_unknown" => Answer::Unknown,
        410 | 503 => Answer::Failed,
        _ => panic!("{response:?}"),
    }
}

/// One browser's history: its clients race, and one of them ends the cookie late on.
async fn record(seed: u64, servers: &[Server]) -> Log {
    let mut rng = Rng::with_seed(seed);
    let browser = wait_for("a parent", async || {
        let browser = servers[0].client();
        (browser.put("/attr/other", "0").await.status == 204).then_some(browser)
    });
    let (browser, log) = (browser.await, RefCell::new(Log::default()));
    let client = async |client: usize, mut rng: Rng| {
        for turn in 0..REQUESTS_EACH {
            let child = rng.usize(..2);
            let request = match rng.u8(..12) {
                _ if client == 0 && turn == REQUESTS_EACH * 2 / 3 => Request::EndCookie,
                0..4 => Request::Get(child),
                4..9 => Request::Increment(child),
                9 => Request::Put(child, 1000 * (1 + client * REQUESTS_EACH + turn) as i64),
                10 => Request::Delete(child),
                _ => Request::EndChild(child),
            };
            let browser = browser.with_copied_cookies();
            let browser = browser.at(servers[rng.usize(..servers.len())].port());
            let index = log.borrow_mut().call(request);
            let answer = send(&browser, request, &mut rng).await;
            log.borrow_mut().respond(index, answer);
        }
    };
    join_all((0..CLIENTS).map(|number| client(number, rng.fork()))).await;
    log.into_inner()
}

/// Checks a history for each seed, and prints how the requests were answered.
async fn check(servers: &[Server], count: u64) {
    let (mut all, mut failed, mut unknown) = (0, 0, 0);
    for seed in seeds(count) {
        let log = record(seed, servers).await;
        assert!(log.is_linearizable(), "seed {seed}: {log:?}");
        let with = |wanted| log.operations.iter().filter(|(_, answer)| *answer == wanted).count();
        all += log.operations.len();
        failed += with(Answer::Failed);
        unknown += with(Answer::Unknown);
    }
    println!("{all} requests, {failed} failed, {unknown} with an unknown outcome");
    assert!(failed + unknown < all / 2, "too few answers to judge by");
}

/// `commit` is text that marks a request to the store as a commit. `calm` follows each fault.
async fn disturb(proxies: &[Proxy], commit: &str, calm: Duration) {
    let mut rng = Rng::with_seed(seeds(1).start);
    loop {
        let proxy = &proxies[rng.usize(..proxies.len())];
        let (fault, span) = (rng.u8(..100), Duration::from_millis(rng.u64(1..25)));
        match fault {
            0..25 => proxy.cut(),
            25..55 => proxy.drop_reply_to(commit),
            55..75 => proxy.set(Flow::Delayed(span / 8)),
            _ => proxy.set(Flow::Hung),
        }
        // The longest outlasts the store timeout, so its writes arrive after their callers gave up.
        sleep(if fault == 99 { Duration::from_millis(2100) } else { span }).await;
        if (75..85).contains(&fault) {
            proxy.cut();
        }
        proxy.set(Flow::Open);
        sleep(calm).await;
    }
}

#[tokio::test]
async fn one_process_in_memory_is_linearizable() {
    for sleep_after in ["0", "60000"] {
        check(&[Server::start("kv", &["--sleep-after-ms", sleep_after]).await], 12).await;
    }
}

#[tokio::test]
async fn one_process_on_a_file_is_linearizable() {
    let directory = tempfile::tempdir().unwrap();
    let store = format!("file:{}", directory.path().join("sessions").display());
    check(&[Server::start("kv", &["--store", &store, "--sleep-after-ms", "1"]).await], 10).await;
}

async fn check_behind_failing_links(
    port: u16,
    url: fn(&Proxy) -> String,
    commit: &str,
    calm: Duration,
) {
    let proxies = [Proxy::start(port).await, Proxy::start(port).await];
    let servers = [
        Server::start("kv", &["--store", &url(&proxies[0])]).await,
        Server::start("kv", &["--store", &url(&proxies[1]), "--sleep-after-ms", "1"]).await,
    ];
    tokio::select! {
        () = check(&servers, 30) => {}
        () = disturb(&proxies, commit, calm) => {}
    }
    assert!(proxies.iter().any(|proxy| proxy.dropped_replies() > 0), "no reply was lost");
}

#[tokio::test]
async fn two_processes_on_redis_behind_failing_links_are_linearizable() {
    let redis = Redis::start().await;
    check_behind_failing_links(redis.port(), Proxy::url, "EVALSHA", Duration::ZERO).await;
}

#[tokio::test]
async fn two_processes_on_postgres_behind_failing_links_are_linearizable() {
    let postgres = Postgres::start().await;
    // A new connection starts a process on the server, so a node needs longer to get an answer.
    let calm = Duration::from_millis(80);
    check_behind_failing_links(postgres.port(), |proxy| url_at(proxy.port()), COMMIT, calm).await;
}

/// One request's calls, each logged as an operation of its own. Most are reads.
async fn several_calls(session: Session, parent: SessionId, log: &Mutex<Log>, mut rng: Rng) {
    let child = rng.usize(..2);
    let session = session.child(&format!("c{child}")).unwrap();
    for _ in 0..CALLS_EACH {
        let request = match rng.u8(..40) {
            0..7 => Request::Increment(child),
            7..9 => Request::Delete(child),
            9 => Request::EndChild(child),
            _ => Request::Get(child),
        };
        let index = log.lock().unwrap().call(request);
        let answer = match request {
            Request::Increment(_) => {
                increment(&session).await.map(|n| Answer::Number(Some(n as i64)))
            }
            Request::Delete(_) => session.remove::<i64>("n").await.map(|_| Answer::Done),
            Request::EndChild(_) => session.invalidate().await.map(|()| Answer::Done),
            _ => session.get("n").await.map(Answer::Number),
        };
        let mut answer = answer.unwrap_or_else(|error| {
            assert_eq!(error.kind(), ErrorKind::Ended);
            Answer::Failed
        });
        if matches!(request, Request::Increment(_))
            && let Ok(Some(info)) = session.info().await
            && info.id().parent() != parent.parent()
        {
            answer = Answer::CookieIsDead;
        }
        log.lock().unwrap().respond(index, answer);
        if matches!(answer, Answer::CookieIsDead | Answer::Failed) {
            return;
        }
        if rng.u8(..3) == 0 {
            sleep(Duration::from_millis(1)).await;
        }
    }
}

on_stores!([memory, file, redis] several_reads_in_one_request_are_linearizable);
async fn several_reads_in_one_request_are_linearizable(storage: Storage) {
    // The clock stands still, so only a change ends a request's view.
    let sessions = storage.builder().clock(Clock::new()).start().await.unwrap();
    let server = TestServer::start(&sessions);
    for seed in seeds(12) {
        let (browser, log) = (server.client(), Arc::new(Mutex::new(Log::default())));
        let parent = server.request(&browser, None, async |it, _| it.create().await).await;
        let parent = parent.unwrap().id().clone();
        let client = async |client: usize, mut rng: Rng| {
            for turn in 0..3 {
                if (client, turn) == (0, 2) {
                    let index = log.lock().unwrap().call(Request::EndCookie);
                    sessions.open(&parent).await.unwrap().invalidate().await.unwrap();
                    log.lock().unwrap().respond(index, Answer::Done);
                }
                let (parent, log, rng) = (parent.clone(), log.clone(), rng.fork());
                let handler = async move |session: Session, _: HttpRequest| {
                    several_calls(session, parent, &log, rng).await
                };
                server.request(&browser.with_copied_cookies(), None, handler).await;
            }
        };
        let mut rng = Rng::with_seed(seed);
        join_all((0..4).map(|number| client(number, rng.fork()))).await;
        let log = log.lock().unwrap();
        assert!(log.is_linearizable(), "seed {seed}: {log:?}");
    }
}

#[test]
fn the_checker_rejects_a_lost_update_and_a_resurrection() {
    use Answer::{CookieIsDead, Done, Failed, Number, Unknown};
    use Request::{EndChild, EndCookie, Get, Increment, Put};

    // Two requests overlap, and then the child is read.
    let accepts = |one: Operation, other: Operation, read: Option<i64>| {
        let mut log = Log::default();
        let (first, second) = (log.call(one.0), log.call(other.0));
        log.respond(first, one.1);
        log.respond(second, other.1);
        let last = log.call(Get(0));
        log.respond(last, Number(read));
        log.is_linearizable()
    };
    let added = |n| (Increment(0), Number(Some(n)));
    assert!(accepts(added(2), added(1), Some(2)));
    assert!(!accepts(added(1), added(1), Some(1)), "a lost update");
    assert!(!accepts(added(2), added(1), Some(1)), "a stale read");

    assert!(accepts((EndCookie, Done), (Put(0, 7), Done), None));
    assert!(accepts((EndCookie, Done), (Put(0, 7), CookieIsDead), None));
    assert!(!accepts((EndCookie, Done), (Put(0, 7), Done), Some(7)), "a resurrection");
    assert!(!accepts((EndChild(0), Done), (Put(0, 7), Failed), Some(7)), "a failed write applied");

    assert!(accepts((Increment(0), Unknown), added(1), Some(1)));
    assert!(accepts((Increment(0), Unknown), added(1), Some(2)));
    assert!(!accepts((Increment(0), Unknown), added(1), Some(3)), "a write applied twice");
}
