//! Logins across two nodes that share nothing but Redis, and across a restart on the file store.

use std::time::Duration;

use actix_subsession::{
    EndReason, Select, Sessions,
    auth::{Auth, Principal, Realm, Remember, Subject, WhenCapped},
    store::{FileStore, RedisStore, Store},
    test::Browser,
};
use actix_web::{App, Result, test, web};
use futures_util::future::join_all;
use harness::{
    process::wait_for,
    redis::{Cluster, Redis},
};

struct Verified;

impl Realm for Verified {}

fn customer() -> Principal {
    Principal::new("shop", "customer@example.org")
}

struct Node {
    sessions: Sessions,
    auth: Auth,
}

impl Node {
    async fn start(store: impl Store, cap: Option<WhenCapped>) -> Self {
        let builder = Sessions::builder().store(store).store_timeout(Duration::from_secs(60));
        let sessions = builder.start().await.unwrap();
        let auth = Auth::builder(&sessions).realm("shop", Verified);
        let auth = cap.into_iter().fold(auth, |auth, when_capped| auth.max_logins(2, when_capped));
        Self { auth: auth.build().unwrap(), sessions }
    }

    async fn pair(url: &str, cap: Option<WhenCapped>) -> [Self; 2] {
        [Self::start(RedisStore::new(url), cap).await, Self::start(RedisStore::new(url), cap).await]
    }

    fn visitor(&self) -> (Browser, Subject) {
        let browser = Browser::new(&self.sessions);
        let subject = self.auth.subject(browser.session().child("shop").unwrap());
        (browser, subject)
    }

    async fn log_in(&self) -> (Browser, Subject) {
        let (browser, subject) = self.visitor();
        subject.login_verified(customer(), Remember::Yes).await.unwrap();
        (browser, subject)
    }

    /// How this node answers the browser with both its cookies, and with the remember-me one alone.
    async fn knows(&self, browser: &Browser) -> [String; 2] {
        async fn how(subject: Subject) -> Result<&'static str> {
            let identity = subject.identity().await?;
            Ok(identity.map_or("no", |it| if it.is_remembered() { "remembered" } else { "yes" }))
        }
        let middleware = self.sessions.middleware().select(Select::fixed("shop"));
        let app = App::new().app_data(self.auth.clone()).wrap(middleware).route("/", web::to(how));
        let app = test::init_service(app).await;
        let both = browser.attach(test::TestRequest::get()).to_request();
        let mut cookies = both.head().headers.get_all("cookie").cloned();
        let remembered = cookies.find(|it| it.to_str().unwrap().contains("-remember=")).unwrap();
        let alone = test::TestRequest::get().insert_header(("cookie", remembered)).to_request();
        let bodies = [
            test::call_and_read_body(&app, both).await,
            test::call_and_read_body(&app, alone).await,
        ];
        bodies.map(|body| String::from_utf8(body.into()).unwrap())
    }
}

#[actix_web::test]
async fn logins_are_listed_and_revoked_across_nodes_on_a_cluster_and_leave_no_key() {
    let cluster = Cluster::start().await;
    let [one, other] = Node::pair(&cluster.url(), None).await;
    let ((here, kept), (there, socket)) = (one.log_in().await, other.log_in().await);
    for (node, browser) in [(&one, &there), (&other, &here)] {
        assert_eq!(node.knows(browser).await, ["yes", "remembered"]);
        assert_eq!(node.auth.logins(&customer()).await.unwrap().len(), 2);
    }
    assert!(cluster.keys().iter().all(|key| !key.contains("customer")));

    assert_eq!(kept.revoke_others().await.unwrap(), 1);
    assert_eq!(other.knows(&there).await, ["no", "no"]);
    assert_eq!(socket.session().ended().await.unwrap(), EndReason::Revoked);
    assert_eq!(other.knows(&here).await, ["yes", "remembered"]);

    for parent in other.sessions.list(None, 10).await.unwrap() {
        other.sessions.invalidate(parent.id()).await.unwrap();
    }
    assert_eq!(one.knows(&here).await, ["no", "no"]);
    assert!(one.auth.logins(&customer()).await.unwrap().is_empty());
    wait_for("the keys to go", async || cluster.keys().is_empty().then_some(())).await;
}

#[actix_web::test]
async fn the_cap_holds_for_logins_that_race_on_two_nodes() {
    let redis = Redis::start().await;
    for when_capped in [WhenCapped::Refuse, WhenCapped::EndOldest] {
        let nodes = Node::pair(&redis.url(), Some(when_capped)).await;
        for _ in 0..3 {
            let visitors: Vec<_> = nodes.iter().cycle().take(10).map(Node::visitor).collect();
            let logins =
                visitors.iter().map(|(_, it)| it.login_verified(customer(), Remember::Yes));
            let accepted = join_all(logins).await.into_iter().flatten().count();
            let kept = nodes[0].auth.revoke_all(&customer()).await.unwrap();
            match when_capped {
                WhenCapped::Refuse => assert!(accepted == kept && (1..=2).contains(&kept)),
                _ => assert_eq!((accepted, kept), (10, 2)),
            }
        }
    }
}

#[actix_web::test]
async fn logins_and_their_index_survive_a_restart_on_the_file_store() {
    let directory = tempfile::tempdir().unwrap();
    let start = || Node::start(FileStore::new(directory.path().join("sessions")), None);
    let before = start().await;
    let (browser, _) = before.log_in().await;
    before.sessions.shutdown().await.unwrap();

    let after = start().await;
    assert_eq!(after.knows(&browser).await, ["yes", "remembered"]);
    assert_eq!(after.auth.revoke_all(&customer()).await.unwrap(), 1);
    assert_eq!(after.knows(&browser).await, ["no", "no"]);
}
