//! Runs the crate's examples as child processes.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
    process::{Child, Command, ExitCode, ExitStatus, Stdio},
    sync::Mutex,
    time::{Duration, Instant},
};

use tempfile::NamedTempFile;

use crate::http::Client;

const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` gives a value.
///
/// # Panics
///
/// After a minute, naming `what` was awaited.
pub async fn wait_for<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// The path of an example's binary. Cargo brings it up to date, once per test process.
pub fn example_binary(name: &str) -> PathBuf {
    static BUILT: Mutex<BTreeMap<String, PathBuf>> = Mutex::new(BTreeMap::new());
    let mut built = BUILT.lock().expect("an earlier build of an example failed");
    let binary = built.entry(name.to_owned());
    binary.or_insert_with(|| build(name)).clone()
}

/// Removes the variables that Cargo set for this package. Build scripts watch some of them, and
/// would run again under a nested Cargo.
pub fn forget_package(command: &mut Command) {
    for (variable, _) in std::env::vars_os() {
        let text = variable.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&variable);
        }
    }
}

/// Runs this program's arguments as a command, with `url` in `SUBSESSION_TEST_STORE`.
pub fn run_arguments_on_store(url: &str) -> ExitCode {
    let mut words = std::env::args_os().skip(1);
    let Some(program) = words.next() else {
        eprintln!("the arguments are a command, and its own arguments");
        return ExitCode::from(2);
    };
    let mut command = Command::new(&program);
    forget_package(&mut command);
    match command.args(words).env("SUBSESSION_TEST_STORE", url).status() {
        Ok(status) => status.code().map_or(ExitCode::FAILURE, |code| ExitCode::from(code as u8)),
        Err(error) => {
            eprintln!("cannot run {}: {error}", program.display());
            ExitCode::from(127)
        }
    }
}

fn build(name: &str) -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    forget_package(&mut cargo);
    let output = cargo
        .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."))
        .args(["build", "--workspace", "--all-features", "--example", name])
        .arg("--message-format=json-render-diagnostics")
        .output()
        .expect("cargo runs");
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "cannot build {name}:\n{log}");
    serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<serde_json::Value>()
        .flatten()
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .expect("cargo names the example's binary")
}

/// An example that serves on a free loopback port. Dropping it kills the process.
#[derive(Debug)]
pub struct Server {
    child: Child,
    port: u16,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// How a process ended.
#[derive(Debug)]
pub struct Exit {
    /// Its exit code or signal.
    pub status: ExitStatus,
    /// What it wrote to standard output, then to standard error.
    pub output: String,
}

impl Server {
    /// Starts an example, such as `kv`, with `--port 0` and `args`; panics if it exits instead.
    pub async fn start(example: &str, args: &[impl AsRef<OsStr>]) -> Self {
        let started = Self::try_start(example, args).await;
        started.unwrap_or_else(|exit| panic!("{example} did not start: {exit:?}"))
    }

    /// Like [`start`](Self::start), but returns the exit of a process that refuses to start.
    pub async fn try_start(example: &str, args: &[impl AsRef<OsStr>]) -> Result<Self, Exit> {
        Self::spawn(Command::new(example_binary(example)).args(args)).await
    }

    /// Adds `--port 0` to a command that is, or `exec`s, an example, and waits until it serves.
    pub async fn spawn(command: &mut Command) -> Result<Self, Exit> {
        // Files, as a pipe that nobody reads would block the process.
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().expect("a temporary file"));
        let child = command
            .args(["--port", "0"])
            .stdin(Stdio::null())
            .stdout(stdout.reopen().expect("the file exists"))
            .stderr(stderr.reopen().expect("the file exists"))
            .spawn()
            .expect("the command starts");
        let mut server = Self { child, port: 0, stdout, stderr };
        let outcome = async || match server.announced_port() {
            Some(port) => Some(Ok(port)),
            None => server.exit().map(Err),
        };
        server.port = wait_for("the server's first line", outcome).await?;
        // Only a server that answers is sure to have its signal handlers in place.
        server.client().get("/plain").await;
        Ok(server)
    }

    /// The port that it listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// A new browser, without cookies, that talks to this server.
    pub fn client(&self) -> Client {
        Client::new(self.port)
    }

    /// What it has written so far to standard output, then to standard error.
    pub fn output(&self) -> String {
        read(&self.stdout) + &read(&self.stderr)
    }

    /// Sends a signal, named as for `kill -s`: `TERM`, `INT`, `STOP`, `CONT`.
    pub fn signal(&self, name: &str) {
        let sent = Command::new("sh")
            .args(["-c", r#"kill -s "$0" "$1""#, name, &self.pid().to_string()])
            .status();
        assert!(sent.expect("sh runs").success(), "cannot send {name}");
    }

    /// Waits for the process to end.
    pub async fn wait(mut self) -> Exit {
        wait_for("the server's exit", async || self.exit()).await
    }

    /// Sends `SIGTERM`, waits, and asserts a clean exit.
    pub async fn terminate(self) -> Exit {
        self.signal("TERM");
        let exit = self.wait().await;
        assert!(exit.status.success(), "{exit:?}");
        exit
    }

    /// Sends `SIGKILL` and waits until the process is gone.
    pub fn kill(self) {
        drop(self);
    }

    fn announced_port(&self) -> Option<u16> {
        let printed = read(&self.stdout);
        let mut lines = printed.split_inclusive('\n');
        let rest = lines.find_map(|line| line.strip_prefix("listening on http://127.0.0.1:"))?;
        rest.strip_suffix('\n')?.parse().ok()
    }

    fn exit(&mut self) -> Option<Exit> {
        let status = self.child.try_wait().expect("the child is ours")?;
        let output = self.output();
        Some(Exit { status, output })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("the server on port {}:\n{}", self.port, self.output());
        }
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}
