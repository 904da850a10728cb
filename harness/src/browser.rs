//! Headless Chromium, driven through chromedriver. WebDriver is JSON over HTTP, so no crate is needed.

use std::{
    env, fs,
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{http::Client, process::wait_for};

/// Keeps the browser from reaching for anything but the pages that it is given.
const FLAGS: [&str; 9] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

/// The field that holds an element's id in WebDriver.
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";

/// A browser with an empty profile and one blank tab. Calls work on the current tab, and panic if
/// they fail. Dropping it ends the processes.
#[derive(Debug)]
pub struct Browser {
    client: Client,
    session: String,
    _driver: Driver,
}

/// A tab of a [`Browser`].
#[derive(Debug, Clone, PartialEq)]
pub struct Window(String);

#[derive(Debug)]
struct Driver {
    process: Child,
    directory: TempDir,
}

impl Browser {
    /// Starts the `chromium` and `chromedriver` on `PATH`.
    pub async fn start() -> Self {
        let driver = Driver::spawn();
        let client = Client::new(wait_for("chromedriver's port", async || driver.port()).await);
        let directory = driver.directory.path();
        let mut flags = FLAGS.map(String::from).to_vec();
        flags.push(format!("--user-data-dir={}", directory.join("profile").display()));
        // Chromium's sandbox does not start as root.
        if directory.metadata().expect("the directory exists").uid() == 0 {
            flags.push("--no-sandbox".into());
        }
        let binary = on_path(&["chromium", "chromium-browser", "google-chrome"]);
        let wishes = json!({ "capabilities": { "alwaysMatch": {
            "goog:chromeOptions": { "binary": binary, "args": flags },
            "goog:loggingPrefs": { "browser": "SEVERE" },
        }}});
        let answer = client.send("POST", "/session", &wishes.to_string()).await.expect(200).json();
        let session = text(&answer["value"]["sessionId"]);
        Self { client, session, _driver: driver }
    }

    /// Sends a WebDriver command, such as `POST /window/rect`; `null` is no body.
    pub async fn command(&self, method: &str, path: &str, body: Value) -> Value {
        let answer = self.try_command(method, path, &body).await;
        answer.unwrap_or_else(|error| panic!("{method} {path} {body}: {error}"))
    }

    async fn try_command(&self, method: &str, path: &str, body: &Value) -> Result<Value, Value> {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let path = format!("/session/{}{path}", self.session);
        let response = self.client.send(method, &path, &body).await;
        let mut value = response.json()["value"].take();
        if response.status == 200 { Ok(value) } else { Err(value["message"].take()) }
    }

    /// Goes to `url`, as if it were typed into the address bar.
    pub async fn go(&self, url: &str) {
        self.command("POST", "/url", json!({ "url": url })).await;
    }

    /// Presses the browser's `back`, `forward` or `refresh` button.
    pub async fn press(&self, button: &str) {
        self.command("POST", &format!("/{button}"), json!({})).await;
    }

    /// What the address bar shows.
    pub async fn url(&self) -> String {
        text(&self.command("GET", "/url", Value::Null).await)
    }

    /// Runs the body of an async function in the page, and gives what it returns.
    pub async fn run(&self, body: &str) -> Value {
        self.command("POST", "/execute/sync", script(body)).await
    }

    /// Waits, across page loads, until `expression` is truthy, and gives its value.
    pub async fn until(&self, expression: &str) -> Value {
        let script = script(&format!("return ({expression}) || null"));
        let probe = async || self.try_command("POST", "/execute/sync", &script).await.ok();
        wait_for(expression, async || probe().await.filter(|value| !value.is_null())).await
    }

    /// Waits until an element that matches the CSS `selector` holds `wanted` in its text.
    pub async fn shows(&self, selector: &str, wanted: &str) {
        let (selector, wanted) = (json!(selector), json!(wanted));
        let all = format!("[...document.querySelectorAll({selector})]");
        self.until(&format!("{all}.some((one) => one.textContent.includes({wanted}))")).await;
    }

    /// Waits for the first element that matches the CSS `selector`.
    async fn element(&self, selector: &str) -> Value {
        self.until(&format!("document.querySelector({})", json!(selector))).await
    }

    /// Clicks an element with the mouse.
    pub async fn click(&self, selector: &str) {
        let id = text(&self.element(selector).await[ELEMENT]);
        self.command("POST", &format!("/element/{id}/click"), json!({})).await;
    }

    /// Clicks an element with the middle button, which opens a link in a new tab.
    pub async fn middle_click(&self, selector: &str) {
        let steps = json!([
            { "type": "pointerMove", "origin": self.element(selector).await, "x": 0, "y": 0 },
            { "type": "pointerDown", "button": 1 },
            { "type": "pointerUp", "button": 1 },
        ]);
        let mouse = json!({ "type": "pointer", "id": "mouse", "actions": steps });
        self.command("POST", "/actions", json!({ "actions": [mouse] })).await;
    }

    /// Types into a field, in place of what it holds.
    pub async fn fill(&self, selector: &str, keys: &str) {
        let id = text(&self.element(selector).await[ELEMENT]);
        self.command("POST", &format!("/element/{id}/clear"), json!({})).await;
        self.command("POST", &format!("/element/{id}/value"), json!({ "text": keys })).await;
    }

    /// The current tab.
    pub async fn window(&self) -> Window {
        Window(text(&self.command("GET", "/window", Value::Null).await))
    }

    /// All tabs.
    pub async fn windows(&self) -> Vec<Window> {
        let handles = self.command("GET", "/window/handles", Value::Null).await;
        handles.as_array().expect("a list").iter().map(text).map(Window).collect()
    }

    /// Makes `window` the current tab.
    pub async fn switch_to(&self, window: &Window) {
        self.command("POST", "/window", json!({ "handle": window.0 })).await;
    }

    /// Does `open`, and switches to the tab that it opens.
    pub async fn follow<T>(&self, open: impl Future<Output = T>) -> Window {
        let before = self.windows().await;
        open.await;
        let newcomer = async || self.windows().await.into_iter().find(|one| !before.contains(one));
        let window = wait_for("a new tab", newcomer).await;
        self.switch_to(&window).await;
        window
    }

    /// Opens an empty tab, switches to it, and goes to `url`.
    pub async fn open(&self, url: &str) -> Window {
        let window = self.follow(self.command("POST", "/window/new", json!({}))).await;
        self.go(url).await;
        window
    }

    /// Switches to a new tab with this one's URL and a copy of its `sessionStorage`. WebDriver
    /// cannot press "Duplicate", but a link with an opener makes the same copy.
    pub async fn duplicate(&self) -> Window {
        let click = "Object.assign(document.createElement('a'), \
                     { href: location.href, target: '_blank', rel: 'opener' }).click()";
        self.follow(self.run(click)).await
    }

    /// The cookies that the browser holds for the page, `HttpOnly` ones included.
    pub async fn cookies(&self) -> Vec<Value> {
        self.command("GET", "/cookie", Value::Null).await.as_array().expect("a list").clone()
    }

    /// The errors on the console since the last call, violations of a security policy included.
    pub async fn console_errors(&self) -> Vec<String> {
        let log = self.command("POST", "/se/log", json!({ "type": "browser" })).await;
        log.as_array().expect("a list").iter().map(|entry| text(&entry["message"])).collect()
    }
}

impl Driver {
    fn spawn() -> Self {
        let directory = tempfile::tempdir().expect("a temporary directory");
        let log = fs::File::create(directory.path().join("log")).expect("a log file");
        let process = Command::new(on_path(&["chromedriver"]))
            .arg("--port=0")
            .env("TMPDIR", directory.path())
            .stdin(Stdio::null())
            .stdout(log)
            .stderr(Stdio::null())
            // A group of its own, so that one signal ends the browser's processes too.
            .process_group(0)
            .spawn()
            .expect("chromedriver starts");
        Self { process, directory }
    }

    fn port(&self) -> Option<u16> {
        let log = fs::read_to_string(self.directory.path().join("log")).ok()?;
        log.split_once("successfully on port ")?.1.split_once('.')?.0.parse().ok()
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        let group = format!("-{}", self.process.id());
        let _ = Command::new("sh").args(["-c", r#"kill -s KILL -- "$0""#, &group]).status();
        let _ = self.process.wait();
    }
}

fn on_path(names: &[&str]) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let places = |name| env::split_paths(&path).map(move |directory| directory.join(name));
    let found = names.iter().flat_map(places).find(|file| file.is_file());
    found.unwrap_or_else(|| panic!("{} is not on PATH; `scripts/test` installs it", names[0]))
}

fn script(body: &str) -> Value {
    json!({ "script": format!("return (async () => {{ {body} }})()"), "args": [] })
}

#[track_caller]
fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string")).to_owned()
}
