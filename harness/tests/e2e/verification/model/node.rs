//! The real library under the model: one `Sessions`, its server, and requests that stay open.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use actix_subsession::{
    Events, Sessions, WhenFull,
    auth::{Auth, Subject},
    test::Clock,
};
use harness::{
    http::Client,
    verification::{Anybody, Site, Storage},
};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinHandle,
};

use super::{
    calls::{Call, Name, Outcome, REALM},
    family::{CHILD_IDLE, GRACE, LIFETIME, MAX_CHILDREN, PARENT_IDLE},
};

/// The settings that vary with the seed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Variant {
    pub(super) sleep_after: u64,
    pub(super) dedicated_threads: usize,
    pub(super) evicts: bool,
}

pub(super) struct Node {
    pub(super) sessions: Sessions,
    pub(super) auth: Auth,
    pub(super) events: Events,
    pub(super) site: Arc<Site>,
}

impl Node {
    pub(super) async fn start(storage: &Storage, clock: &Clock, variant: Variant) -> Self {
        let millis = Duration::from_millis;
        let builder = (storage.builder().clock(clock.clone()))
            .child_idle(millis(CHILD_IDLE))
            .parent_idle(millis(PARENT_IDLE))
            .lifetime(millis(LIFETIME))
            .renewal_grace(millis(GRACE))
            .sleep_after(millis(variant.sleep_after))
            .dedicated_threads(variant.dedicated_threads)
            .max_children(MAX_CHILDREN)
            .event_buffer(1024);
        let when_full =
            if variant.evicts { WhenFull::EvictLeastRecentlyUsed } else { WhenFull::Refuse };
        let sessions = builder.when_full(when_full).start().await.unwrap();
        let auth = Auth::builder(&sessions).realm(REALM, Anybody).build().unwrap();
        Self { auth, events: sessions.events(), site: Arc::new(Site::start(&sessions)), sessions }
    }

    /// Sends a request whose handler makes the calls that it is told to.
    pub(super) fn begin(&self, browser: Client, key: Option<Name>, start: SystemTime) -> Request {
        let (orders, mut inbox) = mpsc::unbounded_channel::<Order>();
        let (site, auth) = (self.site.clone(), self.auth.clone());
        let response = tokio::spawn(async move {
            let handler = async move |session, _| {
                let subject = auth.subject(session);
                while let Some((call, passive, reply)) = inbox.recv().await {
                    let _ = reply.send(make(&subject, call, passive, start).await);
                }
                subject
            };
            (site.request(&browser, key, handler).await, browser)
        });
        Request { orders, response }
    }
}

type Order = (Call, bool, oneshot::Sender<Outcome>);

pub(super) struct Request {
    orders: mpsc::UnboundedSender<Order>,
    response: JoinHandle<(Subject, Client)>,
}

impl Request {
    pub(super) async fn call(&self, call: Call, passive: bool) -> Outcome {
        let (reply, answer) = oneshot::channel();
        self.orders.send((call, passive, reply)).unwrap();
        answer.await.unwrap()
    }

    /// Lets the handler return. Gives its handle, and the browser with the cookie it has now.
    pub(super) async fn finish(self) -> (Subject, Client) {
        drop(self.orders);
        self.response.await.unwrap()
    }
}

pub(super) async fn make(
    subject: &Subject,
    call: Call,
    passive: bool,
    start: SystemTime,
) -> Outcome {
    let subject = if passive { &subject.passive() } else { subject };
    call.make(subject, start).await.map_err(|error| error.kind())
}
