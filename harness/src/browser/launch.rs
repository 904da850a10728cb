//! Starts and ends a browser's processes. Each has an empty profile, and reaches for nothing but
//! the loopback pages that it is given.

use std::{
    env, fs,
    net::{Ipv4Addr, TcpListener, TcpStream},
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::wait_for;

const CHROMIUM_FLAGS: [&str; 9] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE 127.0.0.2",
];

/// Under remote control Firefox also turns off its updates, telemetry and block lists by itself.
const FIREFOX_PREFERENCES: &str = r#"
// No name resolves, and nothing goes round the resolver.
user_pref("network.dns.disabled", true);
user_pref("network.trr.mode", 5);
user_pref("network.proxy.type", 0);
user_pref("network.captive-portal-service.enabled", false);
user_pref("network.connectivity-service.enabled", false);
user_pref("services.settings.server", "data:,#remote-settings-dummy/v1");
user_pref("media.gmp-manager.updateEnabled", false);
// Less work at the start.
user_pref("browser.startup.page", 0);
user_pref("browser.newtabpage.enabled", false);
user_pref("browser.newtab.preload", false);
user_pref("toolkit.cosmeticAnimations.enabled", false);
// JSON shows as text, as in the other browsers.
user_pref("devtools.jsonview.enabled", false);
"#;

/// Runs a command until its input closes, and then ends its process group and removes the directory
/// `$0`. That also happens if the tests exit without dropping it, or are killed.
const SUPERVISOR: &str = r#""$@" & read -r _; kill -s KILL $!; rm -rf -- "$0"; kill -s KILL 0"#;

/// Which browser a test runs in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    /// Through `chromedriver`.
    Chromium,
    /// Through its own WebDriver BiDi server.
    Firefox,
    /// WebKitGTK's MiniBrowser, through `WebKitWebDriver`. It needs a display, such as `xvfb-run`'s.
    WebKit,
}

impl Engine {
    /// The one that `SUBSESSION_TEST_BROWSER` names, or else Chromium.
    pub fn from_env() -> Self {
        match env::var("SUBSESSION_TEST_BROWSER").as_deref() {
            Ok("chromium") | Err(_) => Self::Chromium,
            Ok("firefox") => Self::Firefox,
            Ok("webkit") => Self::WebKit,
            Ok(other) => panic!("{other:?} is none of chromium, firefox and webkit"),
        }
    }
}

/// A browser or its driver. Dropping it ends all the processes that it started.
#[derive(Debug)]
pub(super) struct Process {
    child: Child,
    directory: TempDir,
}

/// A running process, the port that it is controlled on, and the capabilities to ask it for.
pub(super) struct Launched {
    pub(super) process: Process,
    pub(super) port: u16,
    pub(super) capabilities: Value,
}

pub(super) async fn launch(engine: Engine, has_javascript: bool) -> Launched {
    let directory = tempfile::tempdir().expect("a temporary directory");
    match engine {
        Engine::Chromium => chromium(directory, has_javascript).await,
        Engine::Firefox => firefox(directory, has_javascript).await,
        Engine::WebKit => webkit(directory, has_javascript).await,
    }
}

async fn chromium(directory: TempDir, has_javascript: bool) -> Launched {
    let mut flags = CHROMIUM_FLAGS.map(String::from).to_vec();
    flags.push(format!("--user-data-dir={}", directory.path().join("profile").display()));
    // Chromium's sandbox does not start as root.
    if directory.path().metadata().expect("the directory exists").uid() == 0 {
        flags.push("--no-sandbox".into());
    }
    let (allow, block) = (1, 2);
    let javascript = if has_javascript { allow } else { block };
    let capabilities = json!({
        "goog:chromeOptions": {
            "binary": on_path(&["chromium", "chromium-browser", "google-chrome"]),
            "args": flags,
            "prefs": { "profile.default_content_setting_values.javascript": javascript },
        },
        "goog:loggingPrefs": { "browser": "SEVERE" },
    });
    let process =
        Process::spawn(Command::new(on_path(&["chromedriver"])).arg("--port=0"), directory);
    let port = process.port_between("successfully on port ", '.').await;
    Launched { process, port, capabilities }
}

async fn firefox(directory: TempDir, has_javascript: bool) -> Launched {
    let javascript = format!("user_pref(\"javascript.enabled\", {has_javascript});\n");
    let preferences = FIREFOX_PREFERENCES.to_owned() + &javascript;
    fs::write(directory.path().join("user.js"), preferences).expect("a writable directory");
    let mut command = Command::new(on_path(&["firefox-esr", "firefox"]));
    command.args(["--headless", "--no-remote", "--remote-debugging-port=0"]);
    // Lets a test use the tab strip's own "Duplicate" and "Unload".
    command.arg("--remote-allow-system-access");
    command.arg("--profile").arg(directory.path());
    let process = Process::spawn(&command, directory);
    let port = process.port_between("BiDi listening on ws://127.0.0.1:", '\n').await;
    Launched { process, port, capabilities: json!({}) }
}

/// WebKit has no background services to turn off.
async fn webkit(directory: TempDir, has_javascript: bool) -> Launched {
    // This driver does not say which port it took, so it is given one that was just free.
    let free = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|socket| socket.local_addr());
    let address = free.expect("a free port");
    let mut command = Command::new(on_path(&["WebKitWebDriver"]));
    command.arg(format!("--port={}", address.port()));
    let process = Process::spawn(&command, directory);
    wait_for("WebKitWebDriver's port", async || TcpStream::connect(address).ok()).await;
    let flags = [
        "--automation",
        "--javascript-can-open-windows-automatically=true",
        &format!("--enable-javascript-markup={has_javascript}"),
    ];
    let capabilities = json!({ "webkitgtk:browserOptions": { "args": flags } });
    Launched { process, port: address.port(), capabilities }
}

impl Process {
    fn spawn(command: &Command, directory: TempDir) -> Self {
        let log = fs::File::create(directory.path().join("log")).expect("a log file");
        let child = Command::new("sh")
            .args(["-c", SUPERVISOR])
            .arg(directory.path())
            .arg(command.get_program())
            .args(command.get_args())
            .envs(["HOME", "TMPDIR"].map(|name| (name, directory.path())))
            .envs([("MOZ_CRASHREPORTER_DISABLE", "1"), ("WEBKIT_DISABLE_COMPOSITING_MODE", "1")])
            .stdin(Stdio::piped())
            .stdout(log.try_clone().expect("a second descriptor"))
            .stderr(log)
            // A group of its own, so that one signal ends the browser's processes too.
            .process_group(0)
            .spawn()
            .expect("the browser or its driver starts");
        Self { child, directory }
    }

    /// What the processes have printed so far.
    fn output(&self) -> String {
        let bytes = fs::read(self.directory.path().join("log")).expect("the log file");
        String::from_utf8_lossy(&bytes).into_owned()
    }

    async fn port_between(&self, before: &str, after: char) -> u16 {
        let port = async || self.output().split_once(before)?.1.split_once(after)?.0.parse().ok();
        wait_for(before, port).await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Waiting closes the input first.
        let _ = self.child.wait();
    }
}

fn on_path(names: &[&str]) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let places = |name| env::split_paths(&path).map(move |directory| directory.join(name));
    let found = names.iter().flat_map(places).find(|file| file.is_file());
    found.unwrap_or_else(|| panic!("{} is not on PATH; see `scripts/install-tools`", names[0]))
}
