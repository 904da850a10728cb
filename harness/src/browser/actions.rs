//! What a user does with a browser, and what a test reads from it, alike in every engine.

use std::time::Duration;

use serde_json::{Value, json};

use super::{
    bidi::Bidi,
    launch::{Engine, launch},
    webdriver::WebDriver,
};
use crate::process::wait_for;

/// Between two pages, Firefox can show a script an `about:blank` that is complete.
const IS_LOADED: &str = "location.protocol == 'http:' && document.readyState == 'complete'";

/// A browser with an empty profile and one blank tab. Calls work on the current tab, and panic if
/// they fail.
#[derive(Debug)]
pub struct Browser {
    engine: Engine,
    has_javascript: bool,
    /// `None` only while it is dropped.
    protocol: Option<Protocol>,
}

#[derive(Debug)]
enum Protocol {
    Classic(Box<WebDriver>),
    Bidi(Box<Bidi>),
}

/// A tab of a [`Browser`].
#[derive(Debug, Clone, PartialEq)]
pub struct Window(String);

impl Browser {
    /// Starts the browser that [`Engine::from_env`] picks.
    pub async fn start() -> Self {
        Self::launch(true).await
    }

    /// Starts a browser that runs no script of a page. A test's scripts run, but cannot `await`.
    pub async fn without_javascript() -> Self {
        Self::launch(false).await
    }

    async fn launch(has_javascript: bool) -> Self {
        let engine = Engine::from_env();
        let protocol = Some(match engine {
            Engine::Firefox => Protocol::Bidi(Bidi::acquire(has_javascript).await.into()),
            _ => Protocol::Classic(
                WebDriver::connect(launch(engine, has_javascript).await).await.into(),
            ),
        });
        Self { engine, has_javascript, protocol }
    }

    fn protocol(&self) -> &Protocol {
        self.protocol.as_ref().expect("the browser is not dropped")
    }

    /// Goes to `url`, as if it were typed into the address bar.
    pub async fn go(&self, url: &str) {
        match self.protocol() {
            Protocol::Classic(driver) => drop(driver.post("/url", json!({ "url": url })).await),
            Protocol::Bidi(bidi) => self.next_page(bidi.navigate(url)).await,
        }
    }

    /// Presses the browser's `back`, `forward` or `refresh` button.
    pub async fn press(&self, button: &str) {
        match self.protocol() {
            Protocol::Classic(driver) => drop(driver.post(&format!("/{button}"), json!({})).await),
            Protocol::Bidi(bidi) => {
                let (method, parameters) = match button {
                    "back" => ("browsingContext.traverseHistory", json!({ "delta": -1 })),
                    "forward" => ("browsingContext.traverseHistory", json!({ "delta": 1 })),
                    "refresh" => ("browsingContext.reload", json!({ "wait": "none" })),
                    _ => panic!("there is no button {button}"),
                };
                self.next_page(bidi.send_to_tab(method, parameters)).await;
            }
        }
    }

    /// Does `leave`, and waits until another page, or another URL of this one, has loaded.
    pub async fn next_page<T>(&self, leave: impl Future<Output = T>) {
        let page = "performance.timeOrigin + location.href";
        let before = self.until(page).await;
        leave.await;
        self.until(&format!("{page} != {before} && {IS_LOADED}")).await;
    }

    /// What the address bar shows.
    pub async fn url(&self) -> String {
        text(&self.until("location.href").await)
    }

    /// Runs the body of an async function in the page, and gives what it returns.
    pub async fn run(&self, body: &str) -> Value {
        self.try_run(body).await.unwrap_or_else(|error| panic!("{body}: {error}"))
    }

    async fn try_run(&self, body: &str) -> Result<Value, Value> {
        let call = if self.has_javascript {
            format!("(async () => {{ {body} }})().then((v) => JSON.stringify(v ?? null))")
        } else {
            format!("JSON.stringify((() => {{ {body} }})() ?? null)")
        };
        let json = match self.protocol() {
            Protocol::Classic(driver) => driver.evaluate(&call).await?,
            Protocol::Bidi(bidi) => bidi.evaluate(&call).await?,
        };
        // A driver gives `null` if the page was left before the answer.
        Ok(json.as_str().map_or(Value::Null, |json| serde_json::from_str(json).expect("JSON")))
    }

    /// Waits, across page loads, until `expression` is truthy, and gives its value.
    pub async fn until(&self, expression: &str) -> Value {
        let body = format!("return ({expression}) || null");
        let probe = async || {
            let value = self.try_run(&body).await.ok().filter(|value| !value.is_null());
            if value.is_none() {
                // Each probe takes time from the browser that is being waited for.
                tokio::time::sleep(Duration::from_millis(30)).await;
            }
            value
        };
        wait_for(expression, probe).await
    }

    /// Waits until an element that matches the CSS `selector` holds `wanted` in its text.
    pub async fn shows(&self, selector: &str, wanted: &str) {
        let (selector, wanted) = (json!(selector), json!(wanted));
        let all = format!("[...document.querySelectorAll({selector})]");
        self.until(&format!("{all}.some((one) => one.textContent.includes({wanted}))")).await;
    }

    /// Moves the mouse onto the first element that matches the CSS `selector`, once there is one.
    pub async fn hover(&self, selector: &str) {
        self.use_mouse(selector, &[]).await;
    }

    /// Clicks an element with the mouse. It does not wait for a page that this leads to.
    pub async fn click(&self, selector: &str) {
        self.use_mouse(selector, &click(0)).await;
    }

    /// Clicks an element twice, with a pause of `milliseconds` between.
    pub async fn double_click(&self, selector: &str, milliseconds: u32) {
        let pause = json!({ "type": "pause", "duration": milliseconds });
        self.use_mouse(selector, &[&click(0)[..], &[pause], &click(0)].concat()).await;
    }

    /// Clicks an element with the middle button, which opens a link in a new tab.
    pub async fn middle_click(&self, selector: &str) {
        if self.engine != Engine::WebKit {
            return self.use_mouse(selector, &click(1)).await;
        }
        // WebKit's driver does not list such a tab, so the hovered link is opened by a script.
        self.hover(selector).await;
        self.with_element(selector, "(link) => (open(link.href, '', 'noopener'), true)").await;
    }

    async fn use_mouse(&self, selector: &str, steps: &[Value]) {
        let find_centre = "(element) => {
            element.scrollIntoView({ block: 'center', behavior: 'instant' });
            const { x, y, width, height } = element.getClientRects()[0];
            return { x: Math.round(x + width / 2), y: Math.round(y + height / 2) };
        }";
        let mut step = self.with_element(selector, find_centre).await;
        (step["type"], step["duration"]) = ("pointerMove".into(), 0.into());
        let steps = [&[step], steps].concat();
        self.perform(json!({ "type": "pointer", "id": "mouse", "actions": steps })).await;
    }

    /// Types into a field, in place of what it holds. A `\n` is the Enter key.
    pub async fn fill(&self, selector: &str, keys: &str) {
        self.with_element(selector, "(field) => (field.focus(), field.value = '', true)").await;
        let keys = keys.replace('\n', "\u{e006}");
        let stroke = |key| ["keyDown", "keyUp"].map(|step| json!({ "type": step, "value": key }));
        let steps: Vec<_> = keys.chars().flat_map(stroke).collect();
        self.perform(json!({ "type": "key", "id": "keyboard", "actions": steps })).await;
    }

    /// Calls a JavaScript `function` on an element, once the page has loaded and has that element.
    async fn with_element(&self, selector: &str, function: &str) -> Value {
        let call = format!("({function})(document.querySelector({}))", json!(selector));
        self.until(&format!("{IS_LOADED} && {call}")).await
    }

    async fn perform(&self, device: Value) {
        let actions = json!({ "actions": [device] });
        match self.protocol() {
            Protocol::Classic(driver) => driver.post("/actions", actions).await,
            Protocol::Bidi(bidi) => bidi.send_to_tab("input.performActions", actions).await,
        };
    }

    /// The current tab.
    pub async fn window(&self) -> Window {
        Window(match self.protocol() {
            Protocol::Classic(driver) => text(&driver.get("/window").await),
            Protocol::Bidi(bidi) => bidi.tab(),
        })
    }

    /// All tabs.
    pub async fn windows(&self) -> Vec<Window> {
        let ids = match self.protocol() {
            Protocol::Classic(driver) => {
                list(driver.get("/window/handles").await).iter().map(text).collect()
            }
            Protocol::Bidi(bidi) => bidi.tabs().await,
        };
        ids.into_iter().map(Window).collect()
    }

    /// Makes `window` the current tab.
    pub async fn switch_to(&self, Window(id): &Window) {
        match self.protocol() {
            Protocol::Classic(driver) => {
                drop(driver.post("/window", json!({ "handle": id })).await)
            }
            Protocol::Bidi(bidi) => bidi.switch_to(id).await,
        }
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
        // WebKit's driver leaves a new tab hidden, and then waits forever to give it input.
        let kind = json!({ "type": if self.engine == Engine::WebKit { "window" } else { "tab" } });
        let window = match self.protocol() {
            Protocol::Classic(driver) => self.follow(driver.post("/window/new", kind)).await,
            Protocol::Bidi(bidi) => self.follow(bidi.open_tab()).await,
        };
        self.go(url).await;
        window
    }

    /// Switches to a new tab with this one's URL and a copy of its `sessionStorage`.
    ///
    /// In Firefox this is the menu's "Duplicate". The other drivers cannot press that, but a window
    /// that a page opens and then lets go of is the same to a script.
    pub async fn duplicate(&self) -> Window {
        let window = match self.protocol() {
            Protocol::Classic(_) => {
                self.follow(self.run("open(location.href).opener = null")).await
            }
            Protocol::Bidi(bidi) => {
                self.follow(bidi.run_in_firefox("gBrowser.duplicateTab(gBrowser.selectedTab)"))
                    .await
            }
        };
        self.until(IS_LOADED).await;
        window
    }

    /// Ends the page so that nothing it stores on the way out is kept, and loads it again.
    ///
    /// In Firefox this is the menu's "Unload" and a return to the tab. The other drivers cannot
    /// press that, so there the page's storage stops taking writes before a reload.
    pub async fn unload_and_restore(&self) {
        let Protocol::Bidi(bidi) = self.protocol() else {
            self.run("Storage.prototype.setItem = () => {}").await;
            return self.press("refresh").await;
        };
        let script = "const tab = gBrowser.selectedTab;
            await gBrowser.explicitUnloadTabs([tab]);
            if (tab.linkedPanel) throw new Error('the tab is still loaded');
            gBrowser.selectedTab = tab;";
        self.next_page(bidi.run_in_firefox(script)).await;
    }

    /// The cookies that the browser holds for the page's host, `HttpOnly` ones included.
    pub async fn cookies(&self) -> Vec<Value> {
        match self.protocol() {
            Protocol::Classic(driver) => list(driver.get("/cookie").await),
            Protocol::Bidi(bidi) => list(bidi.cookies(self.until("location.hostname").await).await),
        }
    }

    /// The errors on the console since the last call. Chromium adds violations of a security
    /// policy. WebKit shows its console to no driver, so there the list is always empty.
    pub async fn console_errors(&self) -> Vec<String> {
        match self.protocol() {
            Protocol::Bidi(bidi) => bidi.take_console_errors().await,
            Protocol::Classic(driver) if self.engine == Engine::Chromium => {
                let log = list(driver.post("/se/log", json!({ "type": "browser" })).await);
                log.iter().map(|entry| text(&entry["message"])).collect()
            }
            Protocol::Classic(_) => Vec::new(),
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if let Some(Protocol::Bidi(bidi)) = self.protocol.take()
            && self.has_javascript
            && !std::thread::panicking()
        {
            bidi.release();
        }
    }
}

fn click(button: u8) -> [Value; 2] {
    ["pointerDown", "pointerUp"].map(|step| json!({ "type": step, "button": button }))
}

#[track_caller]
fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string")).to_owned()
}

#[track_caller]
fn list(value: Value) -> Vec<Value> {
    match value {
        Value::Array(items) => items,
        other => panic!("{other} is no list"),
    }
}
