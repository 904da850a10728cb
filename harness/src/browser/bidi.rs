//! A client for Firefox's WebDriver BiDi, which is JSON over a WebSocket.
//!
//! Firefox takes longer to start than most tests take to run, so a test hands its process on to the
//! next. Each test gets a new user context, which has its own cookies, storage, cache and locks.

use std::{
    mem,
    sync::{LazyLock, Mutex, MutexGuard},
    time::Duration,
};

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::{
    net::TcpStream,
    runtime::{self, Runtime},
};
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, connect_async, tungstenite::Message};

use super::launch::{Engine, Launched, Process, launch};

/// Turns a browser that never answers into an error.
const TIMEOUT: Duration = Duration::from_secs(120);

/// Processes with JavaScript on that no test is using.
static IDLE: Mutex<Vec<Bidi>> = Mutex::new(Vec::new());

/// Drives the sockets, which outlive the runtime of any one test.
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    runtime::Builder::new_multi_thread().worker_threads(1).enable_io().build().expect("a runtime")
});

#[derive(Debug)]
pub(super) struct Bidi {
    /// Locked from a command until its answer.
    socket: tokio::sync::Mutex<WebSocketStream<MaybeTlsStream<TcpStream>>>,
    state: Mutex<State>,
    user_context: Value,
    _process: Process,
}

#[derive(Debug, Default)]
struct State {
    last_id: u64,
    /// BiDi has no current tab: each command names one.
    tab: String,
    console_errors: Vec<String>,
}

impl Bidi {
    /// A Firefox with one blank tab in a new user context.
    pub(super) async fn acquire(has_javascript: bool) -> Self {
        let idle = if has_javascript { IDLE.lock().unwrap().pop() } else { None };
        let mut bidi = match idle {
            Some(bidi) => bidi,
            None => Self::connect(launch(Engine::Firefox, has_javascript).await).await,
        };
        if !bidi.user_context.is_null() {
            let used = json!({ "userContext": bidi.user_context });
            bidi.send("browser.removeUserContext", used).await;
        }
        let mut created = bidi.send("browser.createUserContext", json!({})).await;
        bidi.user_context = created["userContext"].take();
        bidi.open_tab().await;
        bidi.switch_to(&bidi.tabs().await[0]).await;
        bidi.take_console_errors().await;
        bidi
    }

    /// Leaves a process with JavaScript on to the next test.
    pub(super) fn release(self) {
        IDLE.lock().unwrap().push(self);
    }

    async fn connect(Launched { process, port, capabilities }: Launched) -> Self {
        let connecting = RUNTIME.spawn(connect_async(format!("ws://127.0.0.1:{port}/session")));
        let (socket, _) = connecting.await.unwrap().expect("the browser takes a WebSocket");
        let (socket, state) = (socket.into(), Mutex::default());
        let bidi = Self { socket, state, user_context: Value::Null, _process: process };
        bidi.send("session.new", json!({ "capabilities": { "alwaysMatch": capabilities } })).await;
        bidi.send("session.subscribe", json!({ "events": ["log.entryAdded"] })).await;
        bidi
    }

    pub(super) fn tab(&self) -> String {
        self.state().tab.clone()
    }

    pub(super) async fn tabs(&self) -> Vec<String> {
        let tree = self.send("browsingContext.getTree", json!({ "maxDepth": 0 })).await;
        let all = tree["contexts"].as_array().expect("a list").iter();
        all.filter(|tab| tab["userContext"] == self.user_context).map(context_id).collect()
    }

    pub(super) async fn open_tab(&self) {
        let tab = json!({ "type": "tab", "userContext": self.user_context });
        self.send("browsingContext.create", tab).await;
    }

    pub(super) async fn cookies(&self, host: Value) -> Value {
        let partition = json!({ "type": "storageKey", "userContext": self.user_context });
        let query = json!({ "filter": { "domain": host }, "partition": partition });
        self.send("storage.getCookies", query).await["cookies"].take()
    }

    pub(super) async fn switch_to(&self, tab: &str) {
        tab.clone_into(&mut self.state().tab);
        self.send_to_tab("browsingContext.activate", json!({})).await;
    }

    /// Starts to load `url`. Firefox's own wait fails if the page goes on to another while it loads.
    pub(super) async fn navigate(&self, url: &str) {
        const METHOD: &str = "browsingContext.navigate";
        let target = json!({ "context": self.tab(), "url": url, "wait": "none" });
        // A page that is still loading can cancel this, or have its own end taken for a failure.
        if let Err(error) = self.try_send(METHOD, &target).await {
            assert!(error.to_string().contains("NS_BINDING_ABORTED"), "{url}: {error}");
            self.send(METHOD, target).await;
        }
    }

    /// Sends a command about the current tab.
    pub(super) async fn send_to_tab(&self, method: &str, mut parameters: Value) -> Value {
        parameters["context"] = self.tab().into();
        self.send(method, parameters).await
    }

    async fn send(&self, method: &str, parameters: Value) -> Value {
        let answer = self.try_send(method, &parameters).await;
        answer.unwrap_or_else(|error| panic!("{method} {parameters}: {error}"))
    }

    /// The value of `expression` in the current tab. It is awaited, and must be a string.
    pub(super) async fn evaluate(&self, expression: &str) -> Result<Value, Value> {
        self.evaluate_in(&self.tab(), expression).await
    }

    /// Runs `script` in Firefox's own window, where `gBrowser` is the tab strip.
    pub(super) async fn run_in_firefox(&self, script: &str) {
        let windows = json!({ "maxDepth": 0, "moz:scope": "chrome" });
        let window =
            context_id(&self.send("browsingContext.getTree", windows).await["contexts"][0]);
        let outcome = self.evaluate_in(&window, &format!("(async () => {{ {script} }})()")).await;
        outcome.unwrap_or_else(|error| panic!("{script}: {error}"));
    }

    pub(super) async fn take_console_errors(&self) -> Vec<String> {
        // Events are read only while a command waits for its answer.
        self.send("session.status", json!({})).await;
        mem::take(&mut self.state().console_errors)
    }

    async fn evaluate_in(&self, context: &str, expression: &str) -> Result<Value, Value> {
        let target = json!({ "context": context });
        let script = json!({ "expression": expression, "target": target, "awaitPromise": true });
        let mut outcome = self.try_send("script.evaluate", &script).await?;
        match outcome["type"].as_str() {
            Some("success") => Ok(outcome["result"]["value"].take()),
            _ => Err(outcome["exceptionDetails"]["text"].take()),
        }
    }

    async fn try_send(&self, method: &str, parameters: &Value) -> Result<Value, Value> {
        let mut socket = self.socket.lock().await;
        self.state().last_id += 1;
        let id = self.state().last_id;
        let command = json!({ "id": id, "method": method, "params": parameters });
        socket.send(Message::text(command.to_string())).await.expect("the browser is there");
        loop {
            let next = tokio::time::timeout(TIMEOUT, socket.next()).await;
            let next = next.unwrap_or_else(|_| panic!("no answer to {command}"));
            let Message::Text(text) = next.and_then(Result::ok).expect("the browser is there")
            else {
                continue;
            };
            let mut message: Value = serde_json::from_str(&text).expect("BiDi is JSON");
            if message["id"] == id {
                let is_success = message["type"] == "success";
                return if is_success { Ok(message["result"].take()) } else { Err(message) };
            }
            if message["params"]["level"] == "error" {
                self.state().console_errors.push(message["params"]["text"].to_string());
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

fn context_id(context: &Value) -> String {
    context["context"].as_str().expect("an id").to_owned()
}
