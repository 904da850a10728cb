//! A client for classic WebDriver, which is JSON over HTTP. The driver tracks the current tab.

use serde_json::{Value, json};

use super::launch::{Launched, Process};
use crate::http::Client;

#[derive(Debug)]
pub(super) struct WebDriver {
    client: Client,
    session: String,
    _process: Process,
}

impl WebDriver {
    pub(super) async fn connect(Launched { process, port, capabilities }: Launched) -> Self {
        let client = Client::new(port);
        let request = json!({ "capabilities": { "alwaysMatch": capabilities } });
        let answer = client.send("POST", "/session", &request.to_string()).await.expect(200).json();
        let session = answer["value"]["sessionId"].as_str().expect("a session id").to_owned();
        Self { client, session, _process: process }
    }

    pub(super) async fn get(&self, path: &str) -> Value {
        self.send("GET", path, "").await.unwrap_or_else(|error| panic!("GET {path}: {error}"))
    }

    pub(super) async fn post(&self, path: &str, body: Value) -> Value {
        let answer = self.send("POST", path, &body.to_string()).await;
        answer.unwrap_or_else(|error| panic!("POST {path} {body}: {error}"))
    }

    /// The value of `expression`, which is awaited if it is a promise.
    pub(super) async fn evaluate(&self, expression: &str) -> Result<Value, Value> {
        let script = json!({ "script": format!("return {expression}"), "args": [] });
        self.send("POST", "/execute/sync", &script.to_string()).await
    }

    async fn send(&self, method: &str, path: &str, body: &str) -> Result<Value, Value> {
        let path = format!("/session/{}{path}", self.session);
        let response = self.client.send(method, &path, body).await;
        let value = response.json()["value"].take();
        if response.status == 200 { Ok(value) } else { Err(value) }
    }
}
