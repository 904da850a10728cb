//! The real library under the model: one `Sessions`, its server, and requests that stay open.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use actix_subsession::{
    Events, Sessions, WhenFull,
    auth::{Auth, Principal, Subject},
    test::Clock,
};
use harness::{
    http::{Client, Response},
    verification::{Anybody, Storage, TestServer},
};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinHandle,
};

use super::{
    calls::{Call, Listed, Name, Outcome, REALM},
    clients::Visit,
    settings::{CHILD_IDLE, GRACE, LIFETIME, MAX_CHILDREN, PARENT_IDLE, REMEMBER_FOR, Variant},
};

pub(super) struct Node {
    pub(super) sessions: Sessions,
    pub(super) auth: Auth,
    pub(super) events: Events,
    pub(super) server: Arc<TestServer>,
}

impl Node {
    pub(super) async fn start(storage: &Storage, clock: &Clock, variant: Variant) -> Self {
        let millis = Duration::from_millis;
        let builder = (storage.builder().clock(clock.clone()))
            .child_idle(millis(CHILD_IDLE))
            .parent_idle(millis(PARENT_IDLE))
            .lifetime(millis(LIFETIME))
            .remember_for(millis(REMEMBER_FOR))
            .renewal_grace(millis(GRACE))
            .sleep_after(millis(variant.sleep_after))
            .dedicated_threads(variant.dedicated_threads)
            .max_children(MAX_CHILDREN)
            .event_buffer(1024);
        let when_full =
            if variant.evicts { WhenFull::EvictLeastRecentlyUsed } else { WhenFull::Refuse };
        let sessions = builder.when_full(when_full).start().await.unwrap();
        let auth = Auth::builder(&sessions).realm(REALM, Anybody).build().unwrap();
        Self {
            auth,
            events: sessions.events(),
            server: Arc::new(TestServer::start(&sessions)),
            sessions,
        }
    }

    /// The account's logins, sorted.
    pub(super) async fn logins(&self, account: Name) -> Vec<Listed> {
        let logins = self.auth.logins(&Principal::new(REALM, account)).await.unwrap();
        let listed = logins.iter().map(|it| (it.key().map(String::from), it.outlives_session()));
        let mut listed: Vec<_> = listed.collect();
        listed.sort();
        listed
    }

    /// Sends a request whose handler makes the calls that it is told to.
    pub(super) fn begin(&self, visit: &Visit, start: SystemTime) -> Request {
        let (browser, key) = (Client::new(0), visit.key);
        let with_cookies = visit.cookie_header().map(|it| browser.with_header("Cookie", &it));
        let browser = with_cookies.unwrap_or(browser);
        let (commands, mut inbox) = mpsc::unbounded_channel::<Command>();
        let (server, auth) = (self.server.clone(), self.auth.clone());
        let response = tokio::spawn(async move {
            let handler = async move |session, _| {
                let subject = auth.subject(session);
                while let Some((call, passive, reply)) = inbox.recv().await {
                    let _ = reply.send(make(&subject, call, passive, start).await);
                }
                subject
            };
            server.exchange(&browser, key, handler).await
        });
        Request { commands, response }
    }
}

type Command = (Call, bool, oneshot::Sender<Outcome>);

pub(super) struct Request {
    commands: mpsc::UnboundedSender<Command>,
    response: JoinHandle<(Subject, Response)>,
}

impl Request {
    async fn call(&self, call: Call, passive: bool) -> Outcome {
        let (reply, answer) = oneshot::channel();
        self.commands.send((call, passive, reply)).unwrap();
        answer.await.unwrap()
    }

    /// Lets the handler return. Gives its handle, and the response.
    pub(super) async fn finish(self) -> (Subject, Response) {
        drop(self.commands);
        self.response.await.unwrap()
    }
}

/// Where a handle's calls run.
pub(super) enum Caller {
    Handler(Request),
    /// The response has left.
    Task(Subject),
}

impl Caller {
    pub(super) async fn call(&self, call: Call, passive: bool, start: SystemTime) -> Outcome {
        match self {
            Self::Handler(request) => request.call(call, passive).await,
            Self::Task(subject) => make(subject, call, passive, start).await,
        }
    }
}

async fn make(subject: &Subject, call: Call, passive: bool, start: SystemTime) -> Outcome {
    let subject = if passive { &subject.passive() } else { subject };
    call.make(subject, start).await.map_err(|error| error.kind())
}
