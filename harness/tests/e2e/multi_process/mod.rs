//! Sessions in real `kv` processes, on the file store and on Redis.

#[cfg(target_os = "linux")]
mod clocks;
mod contents;
mod costs;
mod deployments;
mod file;
mod logins;
mod memory_limits;
mod nodes;
mod outages;
mod refused_writes;
mod sentinel;
mod stopping;
mod timeouts;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use harness::{
    http::Client,
    process::{Server, wait_for},
    proxy::occurrences,
};
use serde_json::Value;

async fn node(store: &str) -> Server {
    node_with(store, &[]).await
}

async fn node_with(store: &str, flags: &[&str]) -> Server {
    Server::start("kv", &[&["--store", store], flags].concat()).await
}

/// A new browser whose child `a` has the counter `n` at 1.
pub(crate) async fn browser(server: &Server) -> Client {
    let browser = server.client();
    assert_eq!(increment(&browser).await, 1);
    browser
}

pub(crate) async fn increment(browser: &Client) -> u64 {
    browser.post("/incr/n?uiid=a").await.expect(200).json().as_u64().unwrap()
}

/// `None` if the browser has no such session.
pub(crate) async fn counter(browser: &Client) -> Option<u64> {
    let answer = browser.get("/attr/n?uiid=a").await;
    (answer.status != 404).then(|| answer.expect(200).json().as_u64().unwrap())
}

/// The parent's id and the secret, as the cookie spells them.
pub(crate) fn token(browser: &Client) -> (String, String) {
    let cookie = browser.cookies().into_values().next().expect("a cookie");
    let (id, secret) = cookie.split_once('.').expect("an id and a secret");
    (id.to_owned(), secret.to_owned())
}

fn assert_holds_no_secret(stored: &[u8], secrets: &[String]) {
    for text in secrets {
        let raw = URL_SAFE_NO_PAD.decode(text).unwrap();
        let hex: String = raw.iter().map(|byte| format!("{byte:02x}")).collect();
        for spelling in [text.as_bytes(), &raw, hex.as_bytes()] {
            assert_eq!(occurrences(stored, &spelling[..16]), 0);
        }
    }
}

async fn parents_in(server: &Server) -> u64 {
    server.client().get("/stats").await.json()["parents"].as_u64().unwrap()
}

/// The end events that `servers` have sent, sorted, each as `parent/child reason`.
pub(crate) async fn ends(servers: &[&Server]) -> Vec<String> {
    let mut ends = Vec::new();
    for server in servers {
        let Value::Array(events) = server.client().get("/events").await.json() else { panic!() };
        for event in events.iter().filter(|event| event["kind"] == "ended") {
            let text = |name: &str| event[name].as_str().unwrap_or_default();
            ends.push(format!("{}/{} {}", text("parent"), text("child"), text("reason")));
        }
    }
    ends.sort();
    ends
}

pub(crate) async fn wait_for_ends(servers: &[&Server], count: usize) -> Vec<String> {
    wait_for("end events", async || Some(ends(servers).await).filter(|ends| ends.len() >= count))
        .await
}
