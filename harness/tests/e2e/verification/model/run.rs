//! One seed: draws the steps, and takes each on the library and on the reference.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
    thread,
    time::{Duration, Instant, SystemTime},
};

use actix_subsession::{
    EndReason, Error, Event, SessionId,
    auth::{Principal, Subject},
    test::{self, Clock, Footprint},
};
use fastrand::Rng;
use futures_util::{FutureExt, future::LocalBoxFuture};
use harness::{
    http::Client,
    process::wait_for,
    verification::{PATIENCE, Site, Storage},
};

use super::{
    calls::{ACCOUNTS, Call, KEYS, Outcome, REALM, pick},
    family::{Happening, LIFETIME},
    node::{self, Node, Request, Variant},
    reference::{Cookie, Handle, Reference, Token},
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
    /// Every cookie that was set, oldest first.
    cookies: Vec<(Token, Client)>,
    requests: Vec<(Handle, Request, Client)>,
    sockets: Vec<Socket>,
    story: Story,
    /// The kinds of error and event that have come up.
    pub(super) reached: BTreeSet<String>,
}

/// The steps so far, printed if the run fails.
struct Story(Vec<String>);

impl Drop for Story {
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
            reference: Reference { evicts: variant.evicts, ..Reference::default() },
            cookies: Vec::new(),
            requests: Vec::new(),
            sockets: Vec::new(),
            reached: BTreeSet::new(),
            story: Story(vec![format!("SEEDS={seed}: {variant:?}")]),
        }
    }

    fn tell(&mut self, step: String) {
        self.story.0.push(format!("{:>7} ms: {step}", self.reference.now));
    }

    /// On Redis a last access may lag by 5% of the idle timeout, so there the clock moves in larger
    /// steps than that, and no timeout is switched off.
    fn has_exact_clocks(&self) -> bool {
        !matches!(self.storage, Storage::Redis(_))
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
                self.tell(format!("revoke {account}"));
                self.reference.revoke(account);
                self.nodes[0].auth.revoke_all(&Principal::new(REALM, account)).await.unwrap();
            }
            98 => self.replace_server().await,
            _ => self.restart().await,
        }
    }

    fn advance(&mut self, span: u64) {
        self.reference.advance(span);
        self.clock.advance(Duration::from_millis(span));
    }

    /// Mostly with a recent cookie, which may have been replaced or have expired by now.
    async fn begin_request(&mut self) {
        let age = pick(&mut self.rng, &[0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 2, 3, 5, usize::MAX]);
        let (token, browser) = self.cookies.iter().rev().nth(age).cloned().unzip();
        let browser = browser.unwrap_or_else(|| Client::new(0));
        let key = (self.rng.u8(..4) > 0).then(|| pick(&mut self.rng, &KEYS));
        let node = &self.nodes[self.rng.usize(..self.nodes.len())];
        let request = node.begin(browser.with_copied_cookies(), key, self.start);
        self.requests.push((Handle::new(token, key), request, browser));
        self.continue_request(self.requests.len() - 1).await;
    }

    fn draw_call(&mut self, handle: &Handle) -> (Call, bool) {
        let timeouts = [Some(2_000), Some(10_000), None];
        let timeouts = &timeouts[..if self.has_exact_clocks() { 3 } else { 2 }];
        let call = Call::draw(&mut self.rng, handle.key, timeouts);
        let passive = self.rng.u8(..8) == 0 && !matches!(call, Call::SetIdle(_));
        self.tell(format!("{call:?}{} on {handle:?}", if passive { ", passive," } else { "" }));
        (call, passive)
    }

    fn agree(&mut self, actual: Outcome, expected: Outcome) {
        assert_eq!(actual, expected);
        self.reached.extend(actual.err().map(|kind| format!("{kind:?}")));
    }

    async fn continue_request(&mut self, index: usize) {
        let (mut handle, request, browser) = self.requests.remove(index);
        for _ in 0..self.rng.u8(1..4) {
            let (call, passive) = self.draw_call(&handle);
            let expected = self.reference.call(&mut handle, call, passive);
            self.agree(request.call(call, passive).await, expected);
        }
        self.requests.push((handle, request, browser));
        // A request need not see what another node does after it began, so there none stays open.
        if self.nodes.len() > 1 || self.requests.len() > 3 || self.rng.u8(..4) > 0 {
            self.finish_request().await;
        }
    }

    async fn finish_request(&mut self) {
        let (mut handle, request, before) = self.requests.pop().unwrap();
        self.tell(format!("respond to {handle:?}"));
        let (subject, after) = request.finish().await;
        match handle.cookie {
            Cookie::Kept => assert_eq!(after.cookies(), before.cookies()),
            Cookie::Removed => assert!(after.cookies().is_empty()),
            Cookie::Set(token) => {
                assert!(after.cookies().len() == 1 && after.cookies() != before.cookies());
                self.cookies.push((token, after));
            }
        }
        handle.has_responded = true;
        let mut socket = Socket { handle, subject, watch: None };
        let is_in = self.reference.admit(&socket.handle, false).is_ok();
        if is_in && socket.handle.has_seen_its_session() && self.rng.u8(..10) == 0 {
            self.tell("it waits for the end".into());
            let session = socket.subject.session().passive();
            let mut watch = async move { session.ended().await }.boxed_local();
            assert!((&mut watch).now_or_never().is_none());
            // Behind the wait in the parent's queue, so the wait is in place afterwards.
            socket.subject.session().passive().info().await.unwrap();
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

    /// Lets the timers run, and compares the events, the listing and the waits for an end.
    async fn compare(&mut self) {
        self.tell("compare".into());
        self.compare_events().await;
        let listed = self.nodes[0].sessions.list(None, usize::MAX).await.unwrap();
        let live = self.reference.families.iter().filter(|family| family.is_live());
        assert_eq!(listed.len(), live.count());
        for socket in &mut self.sockets {
            if self.reference.admit(&socket.handle, false).is_ok() {
                assert!(socket.watch.as_mut().and_then(FutureExt::now_or_never).is_none());
            } else if let Some(watch) = socket.watch.take() {
                watch.await.unwrap();
            }
        }
    }

    async fn compare_events(&mut self) {
        let families = self.reference.families.iter_mut();
        let expected: Vec<_> = families.map(|family| mem::take(&mut family.events)).collect();
        let (mut events, deadline) = (Vec::new(), Instant::now() + PATIENCE / 4);
        loop {
            for node in &mut self.nodes {
                // After a shutdown there are no timers to wait for.
                let _ = test::settle(&node.sessions).await;
                events.extend(std::iter::from_fn(|| node.events.try_recv()).map(Result::unwrap));
            }
            // A node's own sweep may have claimed a record, and still be at it.
            if events.len() >= expected.iter().map(Vec::len).sum::<usize>()
                || Instant::now() > deadline
            {
                break;
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let mut actual = BTreeMap::<SessionId, Vec<_>>::new();
        for event in events {
            actual.entry(event.id().parent()).or_default().push(describe(&event));
        }
        self.reached.extend(actual.values().flatten().map(|(_, what, _)| what.clone()));
        assert_eq!(self.canonical(actual.into_values().collect()), self.canonical(expected));
    }

    /// No order is promised among parents, among nodes, or among siblings that expire together.
    fn canonical(&self, mut families: Vec<Vec<Happening>>) -> Vec<Vec<Happening>> {
        let is_loose =
            |(key, what, _): &Happening| self.nodes.len() > 1 || (key.is_some() && what == "idle");
        for events in &mut families {
            events.chunk_by_mut(|a, b| is_loose(a) && is_loose(b)).for_each(<[_]>::sort);
        }
        families.retain(|events| !events.is_empty());
        families.sort();
        families
    }

    async fn come_to_rest(&mut self) {
        while !self.requests.is_empty() {
            self.finish_request().await;
        }
        self.compare().await;
    }

    async fn replace_server(&mut self) {
        self.come_to_rest().await;
        self.tell("replace the HTTP server".into());
        let node = &mut self.nodes[0];
        node.site.stop().await;
        node.site = Arc::new(Site::start(&node.sessions));
    }

    async fn restart(&mut self) {
        self.come_to_rest().await;
        self.tell("restart".into());
        self.sockets.clear();
        if self.rng.bool() {
            self.nodes[0].site.stop().await;
        }
        self.nodes[0].sessions.shutdown().await.unwrap();
        for family in self.reference.families.iter_mut().filter(|_| !self.storage.is_durable()) {
            family.end(None, EndReason::Shutdown);
        }
        self.compare_events().await;
        self.nodes[0] = Node::start(self.storage, &self.clock, self.variant).await;
    }

    pub(super) async fn end(&mut self) {
        self.come_to_rest().await;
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
        assert_eq!(self.storage.redis_keys(), [""; 0]);
    }
}

fn describe(event: &Event) -> Happening {
    let what = event.reason().map_or(event.kind().to_string(), |reason| reason.to_string());
    let last = event.entries().unwrap().into_iter().map(|(name, n)| (name, n.as_u64().unwrap()));
    (event.id().key().map(String::from), what, last.collect())
}
