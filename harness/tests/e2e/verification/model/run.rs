//! One seed: draws the steps, and takes each on the library and on the reference.

use std::{
    collections::BTreeSet,
    sync::Arc,
    thread,
    time::{Duration, SystemTime},
};

use actix_subsession::{
    EndReason, Error,
    auth::Principal,
    test::{self, Clock, Footprint},
};
use fastrand::Rng;
use futures_util::{FutureExt, future::LocalBoxFuture};
use harness::{
    process::wait_for,
    verification::{Storage, TestServer},
};

use super::{
    calls::{ACCOUNTS, Call, Name, Outcome, REALM, VALUE_STEP, pick},
    clients::{Clients, Jar, Visit},
    events::assert_events,
    node::{Caller, Node},
    reference::{Handle, Reference},
    secrecy::{Holder, Secrecy},
    settings::{LIFETIME, Variant},
};

/// One request's handle: in the library, in the reference and in the check of secrecy.
struct Exchange {
    visit: Visit,
    caller: Caller,
    handle: Handle,
    holder: Holder,
    /// A call to `ended` that is under way.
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
    clients: Clients,
    secrecy: Secrecy,
    /// The library's id of each session and login that was seen, and the reference's.
    ids: BTreeSet<(String, String)>,
    last_value: u64,
    requests: Vec<Exchange>,
    /// Handles that have outlived their responses.
    sockets: Vec<Exchange>,
    log: StepLog,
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
            clients: Clients::default(),
            secrecy: Secrecy::default(),
            ids: BTreeSet::new(),
            last_value: 0,
            requests: Vec::new(),
            sockets: Vec::new(),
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
            0..38 => {
                let visit = self.clients.draw_visit(&mut self.rng);
                let exchange = self.begin_request(visit);
                self.continue_request(exchange).await;
            }
            38..53 if !self.requests.is_empty() => {
                let exchange = self.requests.remove(self.rng.usize(..self.requests.len()));
                self.continue_request(exchange).await;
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

    /// One whole request with these calls. Returns the cookies after it.
    pub(super) async fn request(&mut self, jar: Jar, key: Name, calls: &[Call]) -> Jar {
        let mut exchange = self.begin_request(Visit::new(jar, Some(key)));
        for call in calls {
            // It has been compared.
            let _ = self.make_call(&mut exchange, *call, false).await;
        }
        self.requests.push(exchange);
        self.finish_request().await
    }

    fn begin_request(&mut self, visit: Visit) -> Exchange {
        let node = &self.nodes[self.rng.usize(..self.nodes.len())];
        Exchange {
            caller: Caller::Handler(node.begin(&visit, self.start)),
            handle: Handle::new(visit.tokens(), visit.key),
            holder: visit.holder(),
            watch: None,
            visit,
        }
    }

    async fn make_random_call(&mut self, exchange: &mut Exchange) {
        let timeouts = [Some(2_000), Some(10_000), None];
        let timeouts = &timeouts[..if self.has_exact_clocks() { 3 } else { 2 }];
        self.last_value += VALUE_STEP;
        let drawn = Call::draw(&mut self.rng, exchange.handle.key, timeouts, self.last_value);
        let call = exchange.visit.first_call.take().unwrap_or(drawn);
        let passive = self.rng.u8(..8) == 0 && !matches!(call, Call::SetIdle(_));
        let outcome = self.make_call(exchange, call, passive).await;
        if outcome.is_ok() {
            self.clients.note_call(&exchange.visit, call);
            // Or hardly any step would look before the login is gone.
            if matches!(call, Call::RunAs(_)) {
                self.make_call(exchange, Call::Identity, true).await.unwrap();
            }
        }
    }

    async fn make_call(&mut self, exchange: &mut Exchange, call: Call, passive: bool) -> Outcome {
        let Exchange { caller, handle, holder, .. } = exchange;
        self.record(format!("{call:?}{} on {handle:?}", if passive { ", passive," } else { "" }));
        let outcome = caller.call(call, passive, self.start).await;
        let expected = self.reference.call(handle, call, passive);
        // Secrecy first, so that a leak is reported as one.
        self.secrecy.check(holder, call, &outcome);
        self.agree(outcome.clone(), expected);
        if Secrecy::is_recorded(call) {
            let info = caller.call(Call::Info, true, self.start).await;
            let expected = self.reference.call(handle, Call::Info, true);
            self.secrecy.record(holder, call, &outcome, &info);
            self.secrecy.check(holder, Call::Info, &info);
            self.agree(info, expected);
        }
        outcome
    }

    /// Ids are not equal, but must stand for each other one to one.
    fn agree(&mut self, mut actual: Outcome, mut expected: Outcome) {
        let take_id = |it: &mut Outcome| Some(it.as_mut().ok()?.get_mut("id")?.take().to_string());
        let ids = take_id(&mut actual).zip(take_id(&mut expected));
        assert_eq!(actual, expected);
        if let Some(ids) = ids {
            let clash = self.ids.iter().find(|known| (known.0 == ids.0) != (known.1 == ids.1));
            assert_eq!(clash, None, "now {ids:?}");
            self.ids.insert(ids);
        }
        self.reference.reached.extend(actual.err().map(|kind| format!("{kind:?}")));
    }

    async fn continue_request(&mut self, mut exchange: Exchange) {
        for _ in 0..self.rng.u8(1..4) {
            self.make_random_call(&mut exchange).await;
        }
        self.requests.push(exchange);
        // A request need not see what another node does after it began, so there none stays open.
        if self.nodes.len() > 1 || self.requests.len() > 3 || self.rng.u8(..4) > 0 {
            self.finish_request().await;
        }
    }

    async fn finish_request(&mut self) -> Jar {
        let Exchange { visit, caller, mut handle, holder, watch } = self.requests.pop().unwrap();
        self.record(format!("respond to {handle:?}"));
        let Caller::Handler(request) = caller else { unreachable!("it has yet to respond") };
        let (subject, response) = request.finish().await;
        let (lines, expected) = (response.header_values("set-cookie"), handle.cookie_changes());
        let jar = self.clients.receive(&mut self.rng, (&visit, &holder), lines, expected);
        handle.has_responded = true;
        let session = subject.session().passive();
        let mut socket = Exchange { visit, caller: Caller::Task(subject), handle, holder, watch };
        let is_in = self.reference.is_admitted(&mut socket.handle);
        if is_in && socket.handle.has_seen_its_session() && self.rng.u8(..10) == 0 {
            self.record("it waits for the end".into());
            let mut watch = async move { session.ended().await }.boxed_local();
            assert!((&mut watch).now_or_never().is_none());
            self.reference.watch(&mut socket.handle);
            // Behind the wait in the parent's queue, so the wait is in place afterwards.
            self.make_call(&mut socket, Call::Info, true).await.unwrap();
            socket.watch = Some(watch);
        }
        self.sockets.insert(0, socket);
        let mut age = 0;
        self.sockets.retain(|socket| {
            age += 1;
            age <= 8 || socket.watch.is_some()
        });
        jar
    }

    async fn call_on_socket(&mut self) {
        let index = self.rng.usize(..self.sockets.len());
        let mut socket = self.sockets.remove(index);
        self.make_random_call(&mut socket).await;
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
        self.reference.reached.extend(expected.iter().flatten().map(|(_, what, _)| what.clone()));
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

    /// Returns the errors, events and rarer cases that have come up.
    pub(super) async fn end(mut self) -> BTreeSet<String> {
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
        self.reference.reached
    }
}
