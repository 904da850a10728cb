//! One seed: draws the steps, and takes each on the library and on the reference.

use std::{
    collections::BTreeSet,
    sync::Arc,
    thread,
    time::{Duration, SystemTime},
};

use actix_subsession::{
    EndReason, Error,
    auth::{Principal, Subject},
    test::{self, Clock, Footprint},
};
use fastrand::Rng;
use futures_util::{FutureExt, future::LocalBoxFuture};
use harness::{
    process::wait_for,
    verification::{Storage, TestServer},
};
use serde_json::Value;

use super::{
    calls::{ACCOUNTS, Call, KEYS, Outcome, REALM, pick},
    cookies::Jar,
    events::assert_events,
    node::{self, Node, Request},
    reference::{CookieChange, Handle, Reference},
    settings::{LIFETIME, Variant},
};

/// A handle that has outlived its response, perhaps with a call to `ended` under way.
struct Socket {
    handle: Handle,
    subject: Subject,
    watch: Option<LocalBoxFuture<'static, Result<EndReason, Error>>>,
}

pub(super) struct Run<'a> {
    rng: Rng,
    storage: &'a Storage,
    variant: Variant,
    clock: Clock,
    start: SystemTime,
    nodes: Vec<Node>,
    reference: Reference,
    /// The browser's cookies after each response that set one, oldest first.
    jars: Vec<Jar>,
    /// The library's id of each login that was seen, and the reference's.
    login_ids: Vec<(Value, Value)>,
    requests: Vec<(Handle, Request, Jar)>,
    sockets: Vec<Socket>,
    log: StepLog,
    /// The kinds of error and event that have come up.
    pub(super) reached: BTreeSet<String>,
}

/// The steps so far, printed if the run fails.
struct StepLog(Vec<String>);

impl Drop for StepLog {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}\nthe run began with {}", self.0[1..].join("\n"), self.0[0]);
        }
    }
}

impl<'a> Run<'a> {
    pub(super) async fn new(seed: u64, storage: &'a Storage, node_count: usize) -> Self {
        let (mut rng, clock) = (Rng::with_seed(seed), Clock::new());
        let variant = Variant {
            sleep_after: pick(&mut rng, &[0, 1_000, 3_000, 60_000]),
            dedicated_threads: pick(&mut rng, &[0, 0, 1]),
            evicts: rng.bool(),
        };
        let mut nodes = Vec::new();
        for _ in 0..node_count {
            nodes.push(Node::start(storage, &clock, variant).await);
        }
        Self {
            rng,
            storage,
            variant,
            start: clock.now(),
            clock,
            nodes,
            reference: Reference::new(variant.evicts),
            jars: Vec::new(),
            login_ids: Vec::new(),
            requests: Vec::new(),
            sockets: Vec::new(),
            reached: BTreeSet::new(),
            log: StepLog(vec![format!("SEEDS={seed}: {variant:?}")]),
        }
    }

    fn record(&mut self, step: String) {
        self.log.0.push(format!("{:>7} ms: {step}", self.reference.now));
    }

    /// On a server a last access may lag by 5% of the idle timeout, so there the clock moves in
    /// larger steps than that, and no timeout is switched off.
    fn has_exact_clocks(&self) -> bool {
        !matches!(self.storage, Storage::Redis(_) | Storage::Postgres(_))
    }

    pub(super) async fn step(&mut self) {
        match self.rng.u8(..100) {
            0..38 => self.begin_request().await,
            38..53 if !self.requests.is_empty() => {
                let index = self.rng.usize(..self.requests.len());
                self.continue_request(index).await;
            }
            38..68 if !self.sockets.is_empty() => self.call_on_socket().await,
            38..88 => {
                let seconds = pick(&mut self.rng, &[1, 1, 1, 1, 1, 1, 2, 2, 3, 6]) * 1000;
                let is_odd = self.has_exact_clocks() && self.rng.u8(..3) == 0;
                let span = if is_odd { pick(&mut self.rng, &[1, 1, 999, 1999]) } else { seconds };
                self.advance(span);
            }
            88..96 => self.compare().await,
            96 | 97 => {
                let account = pick(&mut self.rng, &ACCOUNTS);
                self.record(format!("revoke {account}"));
                let principal = Principal::new(REALM, account);
                let revoked = self.nodes[0].auth.revoke_all(&principal).await.unwrap();
                assert_eq!(revoked, self.reference.revoke_all(account));
            }
            98 => self.replace_server().await,
            _ => self.restart().await,
        }
    }

    fn advance(&mut self, span: u64) {
        self.reference.advance(span);
        self.clock.advance(Duration::from_millis(span));
    }

    /// Mostly a recent one, whose cookies may have been replaced or have expired by now.
    fn draw_jar(&mut self) -> Jar {
        let age = pick(&mut self.rng, &[0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 2, 3, 5, usize::MAX]);
        self.jars.iter().rev().nth(age).cloned().unwrap_or_default()
    }

    async fn begin_request(&mut self) {
        let mut jar = self.draw_jar();
        match self.rng.u8(..16) {
            // The browser has restarted.
            0 => jar.0[0] = None,
            1 => jar.0[1] = self.draw_jar().0[1].take(),
            _ => {}
        }
        let key = (self.rng.u8(..4) > 0).then(|| pick(&mut self.rng, &KEYS));
        let node = &self.nodes[self.rng.usize(..self.nodes.len())];
        let request = node.begin(jar.client(), key, self.start);
        self.requests.push((Handle::new(jar.tokens(), key), request, jar));
        self.continue_request(self.requests.len() - 1).await;
    }

    fn draw_call(&mut self, handle: &Handle) -> (Call, bool) {
        let timeouts = [Some(2_000), Some(10_000), None];
        let timeouts = &timeouts[..if self.has_exact_clocks() { 3 } else { 2 }];
        let call = Call::draw(&mut self.rng, handle.key, timeouts);
        let passive = self.rng.u8(..8) == 0 && !matches!(call, Call::SetIdle(_));
        self.record(format!("{call:?}{} on {handle:?}", if passive { ", passive," } else { "" }));
        (call, passive)
    }

    fn agree(&mut self, mut actual: Outcome, mut expected: Outcome) {
        let take_id = |it: &mut Outcome| Some(it.as_mut().ok()?.get_mut("login")?.take());
        let ids = take_id(&mut actual).zip(take_id(&mut expected));
        assert_eq!(actual, expected);
        if let Some(ids) = ids {
            let is_consistent = |known: &(Value, Value)| (known.0 == ids.0) == (known.1 == ids.1);
            assert!(self.login_ids.iter().all(is_consistent), "{ids:?} in {:?}", self.login_ids);
            self.login_ids.push(ids);
        }
        self.reached.extend(match actual {
            Err(kind) => Some(format!("{kind:?}")),
            Ok(answer) if answer["remembered"] == true => Some("remembered".into()),
            Ok(answer) => answer["assumed"].get(0).map(|_| "assumed".into()),
        });
    }

    async fn continue_request(&mut self, index: usize) {
        let (mut handle, request, jar) = self.requests.remove(index);
        for _ in 0..self.rng.u8(1..4) {
            let (call, passive) = self.draw_call(&handle);
            let expected = self.reference.call(&mut handle, call, passive);
            self.agree(request.call(call, passive).await, expected);
        }
        self.requests.push((handle, request, jar));
        // A request need not see what another node does after it began, so there none stays open.
        if self.nodes.len() > 1 || self.requests.len() > 3 || self.rng.u8(..4) > 0 {
            self.finish_request().await;
        }
    }

    async fn finish_request(&mut self) {
        let (mut handle, request, mut jar) = self.requests.pop().unwrap();
        self.record(format!("respond to {handle:?}"));
        let (subject, response) = request.finish().await;
        jar.update(&response, handle.cookie_changes());
        if handle.cookie_changes().iter().any(|change| matches!(change, CookieChange::Set(_))) {
            self.jars.push(jar);
        }
        handle.has_responded = true;
        let mut socket = Socket { handle, subject, watch: None };
        let is_in = self.reference.is_admitted(&mut socket.handle);
        if is_in && socket.handle.has_seen_its_session() && self.rng.u8(..10) == 0 {
            self.record("it waits for the end".into());
            let session = socket.subject.session().passive();
            let mut watch = async move { session.ended().await }.boxed_local();
            assert!((&mut watch).now_or_never().is_none());
            // Behind the wait in the parent's queue, so the wait is in place afterwards.
            socket.subject.session().passive().info().await.unwrap();
            self.reference.call(&mut socket.handle, Call::Info, true).unwrap();
            socket.watch = Some(watch);
        }
        self.sockets.insert(0, socket);
        let mut age = 0;
        self.sockets.retain(|socket| {
            age += 1;
            age <= 8 || socket.watch.is_some()
        });
    }

    async fn call_on_socket(&mut self) {
        let index = self.rng.usize(..self.sockets.len());
        let mut socket = self.sockets.remove(index);
        let (call, passive) = self.draw_call(&socket.handle);
        let expected = self.reference.call(&mut socket.handle, call, passive);
        self.agree(node::make(&socket.subject, call, passive, self.start).await, expected);
        self.sockets.insert(index, socket);
    }

    /// Lets the timers run, and compares the events, the listings and the waits for an end.
    async fn compare(&mut self) {
        self.record("compare".into());
        self.compare_events().await;
        let listed = self.nodes[0].sessions.list(None, usize::MAX).await.unwrap();
        assert_eq!(listed.len(), self.reference.live_parents());
        for account in ACCOUNTS {
            assert_eq!(self.nodes[0].logins(account).await, self.reference.logins(account));
        }
        for socket in &mut self.sockets {
            if self.reference.is_admitted(&mut socket.handle) {
                assert!(socket.watch.as_mut().and_then(FutureExt::now_or_never).is_none());
            } else if let Some(watch) = socket.watch.take() {
                watch.await.unwrap();
            }
        }
    }

    async fn compare_events(&mut self) {
        let expected = self.reference.take_events();
        self.reached.extend(expected.iter().flatten().map(|(_, what, _)| what.clone()));
        assert_events(&mut self.nodes, expected).await;
    }

    async fn finish_and_compare(&mut self) {
        while !self.requests.is_empty() {
            self.finish_request().await;
        }
        self.compare().await;
    }

    async fn replace_server(&mut self) {
        self.finish_and_compare().await;
        self.record("replace the HTTP server".into());
        let node = &mut self.nodes[0];
        node.server.stop().await;
        node.server = Arc::new(TestServer::start(&node.sessions));
    }

    async fn restart(&mut self) {
        self.finish_and_compare().await;
        self.record("restart".into());
        self.sockets.clear();
        if self.rng.bool() {
            self.nodes[0].server.stop().await;
        }
        self.nodes[0].sessions.shutdown().await.unwrap();
        if !self.storage.is_durable() {
            self.reference.shut_down();
        }
        self.compare_events().await;
        self.nodes[0] = Node::start(self.storage, &self.clock, self.variant).await;
    }

    pub(super) async fn end(&mut self) {
        self.finish_and_compare().await;
        self.advance(LIFETIME);
        self.compare().await;
        for node in &self.nodes {
            let is_clean = async || {
                self.clock.advance(Duration::from_millis(LIFETIME));
                let footprint = test::settle(&node.sessions).await.unwrap();
                (footprint == Footprint::default()).then_some(())
            };
            wait_for("the last actor, timer and route to go", is_clean).await;
            assert_eq!(node.sessions.stats().bytes, 0);
        }
        for node in &self.nodes {
            node.sessions.shutdown().await.unwrap();
        }
        self.compare_events().await;
        assert_eq!(self.storage.keys_on_server(), [""; 0]);
    }
}
