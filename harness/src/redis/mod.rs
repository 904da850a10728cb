//! Starts real `redis-server` processes on free loopback ports. Dropping one kills it.

mod cluster;
mod sentinel;
mod tls;

use std::{
    fs::{self, File},
    net::{Ipv4Addr, TcpListener},
    path::PathBuf,
    process::{Child, Command},
};

use redis::{FromRedisValue, RedisResult};
use tempfile::TempDir;
use uuid::Uuid;

pub use self::{cluster::Cluster, sentinel::Replicated, tls::Certificates};
use crate::process::wait_for;

/// The harness has a user and a socket of its own, so that it gets in whatever a test sets up.
const BASE_CONFIG: &str = r#"
bind 127.0.0.1
unixsocket admin.sock
user harness on >harness ~* &* +@all
"#;
const DATA_CONFIG: &str = r#"
save ""
rdbcompression no
repl-diskless-sync-delay 0
"#;

/// One server, without persistence unless its configuration asks for it.
#[derive(Debug)]
pub struct Redis {
    child: Child,
    port: u16,
    role: Role,
    directory: TempDir,
    environment: Environment,
}

type Environment = Vec<(&'static str, PathBuf)>;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Role {
    Data,
    Sentinel,
}

impl Redis {
    /// A standalone server that asks for no password.
    pub async fn start() -> Self {
        Self::with_config("").await
    }

    /// A server with these lines of `redis.conf`, such as `requirepass` or `user`.
    pub async fn with_config(config: &str) -> Self {
        Self::launch(Role::Data, |port| format!("port {port}\n{config}")).await
    }

    /// A standalone server whose process has these variables, such as `LD_PRELOAD`.
    pub async fn with_environment(variables: impl Into<Environment>) -> Self {
        let mut server = Self::start().await;
        server.environment = variables.into();
        server.restart().await;
        server
    }

    /// A server that speaks only TLS and asks for a client certificate.
    pub async fn with_tls(certificates: &Certificates) -> Self {
        Self::launch(Role::Data, |port| certificates.server_config(port)).await
    }

    async fn launch(role: Role, config: impl Fn(u16) -> String) -> Self {
        let defaults = if role == Role::Data { DATA_CONFIG } else { "" };
        let mut log = String::new();
        // Another process may take the port before the server binds it.
        for _ in 0..5 {
            let (port, directory) = (free_port(), TempDir::new().expect("a temporary directory"));
            let config = [BASE_CONFIG, defaults, &config(port)].concat();
            fs::write(directory.path().join("redis.conf"), config).expect("room for a file");
            let environment = Environment::new();
            let child = spawn(role, &directory, &environment);
            let mut server = Self { child, port, role, directory, environment };
            if server.comes_up().await {
                return server;
            }
            log = server.log();
        }
        panic!("redis-server did not start:\n{log}");
    }

    async fn comes_up(&mut self) -> bool {
        let outcome = async || match self.child.try_wait().expect("the child is ours") {
            Some(_) => Some(false),
            None => self.try_query::<String>(&["PING"]).is_ok().then_some(true),
        };
        wait_for("redis-server to answer", outcome).await
    }

    /// The port that it listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its address, without TLS or credentials.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// The path of its Unix socket.
    pub fn socket(&self) -> PathBuf {
        self.directory.path().join("admin.sock")
    }

    /// Runs a command with all permissions; panics if it fails.
    #[track_caller]
    pub fn run(&self, command: &[impl AsRef<[u8]>]) {
        self.query::<redis::Value>(command);
    }

    /// Like [`run`](Self::run), and returns the reply.
    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, command: &[impl AsRef<[u8]>]) -> T {
        self.try_query(command).expect("Redis takes the command")
    }

    fn try_query<T: FromRedisValue>(&self, command: &[impl AsRef<[u8]>]) -> RedisResult<T> {
        let url = format!("unix://{}?user=harness&pass=harness", self.socket().display());
        let mut request = redis::Cmd::new();
        for word in command {
            request.arg(word.as_ref());
        }
        request.query(&mut redis::Client::open(url)?.get_connection()?)
    }

    /// The keys of database 0, sorted.
    pub fn keys(&self) -> Vec<String> {
        let mut keys: Vec<String> = self.query(&["KEYS", "*"]);
        keys.sort();
        keys
    }

    /// How often it has run `command`, which is in lower case.
    pub fn calls_of(&self, command: &str) -> u64 {
        let stats: String = self.query(&["INFO", "commandstats"]);
        let counted = stats.split_once(&format!("cmdstat_{command}:calls="));
        counted.and_then(|(_, rest)| rest.split(',').next()?.parse().ok()).unwrap_or(0)
    }

    /// How many commands it has run, with those inside scripts and without the harness's own.
    pub fn commands(&self) -> u64 {
        let stats: String = self.query(&["INFO", "commandstats"]);
        let calls = |line: &str| {
            let (name, rest) = line.strip_prefix("cmdstat_")?.split_once(":calls=")?;
            let is_own = ["auth", "info"].contains(&name) || name.starts_with("client");
            rest.split(',').next().filter(|_| !is_own)?.parse::<u64>().ok()
        };
        stats.lines().filter_map(calls).sum()
    }

    /// Everything that it holds, as an uncompressed snapshot.
    pub fn snapshot(&self) -> Vec<u8> {
        self.run(&["SAVE"]);
        fs::read(self.directory.path().join("dump.rdb")).expect("SAVE writes a file")
    }

    /// Makes a background save fail, after which `stop-writes-on-bgsave-error` gives `MISCONF`.
    pub async fn fail_a_snapshot(&self) {
        fs::create_dir(self.directory.path().join("dump.rdb")).expect("there is no snapshot yet");
        self.run(&["CONFIG", "SET", "save", "86400 1000000"]);
        self.run(&["BGSAVE"]);
        self.wait_for_line(&["INFO", "persistence"], "rdb_last_bgsave_status:err").await;
    }

    /// Sends `SIGKILL` and waits until the process is gone.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Kills it if it runs, and starts it on the same port with whatever it had put on disk.
    pub async fn restart(&mut self) {
        self.kill();
        self.child = spawn(self.role, &self.directory, &self.environment);
        assert!(self.comes_up().await, "redis-server did not start again:\n{}", self.log());
    }

    /// Waits until a line of the reply to `command` is `line`.
    pub async fn wait_for_line(&self, command: &[&str], line: &str) {
        let has_line = |text: String| text.lines().any(|held| held == line);
        wait_for(line, async || has_line(self.query(command)).then_some(())).await;
    }

    /// Waits until `replica` holds all that this primary has taken so far.
    pub async fn wait_for_copy(&self, replica: &Self) {
        replica.wait_for_line(&["INFO", "replication"], "master_link_status:up").await;
        let offset = |server: &Self| -> Option<u64> {
            server.query::<redis::InfoDict>(&["INFO", "replication"]).get("master_repl_offset")
        };
        let written = offset(self);
        wait_for("the replica", async || (offset(replica) >= written).then_some(())).await;
    }

    fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

fn spawn(role: Role, directory: &TempDir, environment: &Environment) -> Child {
    let log = File::create(directory.path().join("log")).expect("room for a file");
    Command::new("redis-server")
        .current_dir(directory)
        .envs(environment.clone())
        .arg("./redis.conf")
        .args((role == Role::Sentinel).then_some("--sentinel"))
        .stdout(log.try_clone().expect("a file descriptor"))
        .stderr(log)
        .spawn()
        .expect("these tests need `redis-server`, version 7 or later, on the PATH")
}

/// Below the range that the kernel hands out, so that it stays free while a server restarts.
pub(crate) fn free_port() -> u16 {
    loop {
        let port = 12_000 + (Uuid::new_v4().as_u128() % 20_000) as u16;
        if TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok() {
            return port;
        }
    }
}
