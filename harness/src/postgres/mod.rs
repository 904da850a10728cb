//! Starts real PostgreSQL and PgBouncer processes on free loopback ports. Dropping one stops it.

mod bouncer;
mod programs;

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Child, Command},
};

use tempfile::TempDir;

pub use self::bouncer::Bouncer;
use self::programs::{copy_new_cluster, output_of, program, spawn_server};
use crate::{process::wait_for, redis::free_port};

/// Marks a commit on the wire: the start of a `Bind` message's ten binary parameters.
pub const COMMIT: &str = "\0\x0a\0\x01\0\x01\0\x01";

const CONFIG: &str = "
listen_addresses = '127.0.0.1'
shared_buffers = 16MB
dynamic_shared_memory_type = mmap
fsync = off
";

/// The harness gets in by the socket, whatever a test asks of other clients.
const HARNESS_ACCESS: &str = "local all postgres trust\nlocal replication postgres trust\n";

/// One server, with the superuser `postgres` and a database of that name.
#[derive(Debug)]
pub struct Postgres {
    child: Child,
    port: u16,
    directory: TempDir,
}

impl Postgres {
    /// A server that asks for no password.
    pub async fn start() -> Self {
        Self::with_config("").await
    }

    /// A server with these lines of `postgresql.conf`.
    pub async fn with_config(config: &str) -> Self {
        Self::with_files(config, &[]).await
    }

    /// A server with these files in its data directory, such as `pg_hba.conf` or `server.crt`.
    pub async fn with_files(config: &str, files: &[(&str, &[u8])]) -> Self {
        let directory = TempDir::new().expect("a temporary directory");
        let data = directory.path().join("data");
        copy_new_cluster(&data);
        let usual = [("pg_hba.conf", &b"host all all 127.0.0.1/32 trust"[..])];
        for (name, content) in usual.iter().chain(files) {
            let start = if *name == "pg_hba.conf" { HARNESS_ACCESS } else { "" };
            fs::write(data.join(name), [start.as_bytes(), content].concat()).expect("room");
        }
        fs::write(data.join("postgresql.conf"), [CONFIG, config].concat()).expect("room");
        Self::launch(directory).await
    }

    /// A read-only server that follows this one.
    pub async fn standby(&self) -> Self {
        let directory = TempDir::new().expect("a temporary directory");
        let mut backup = self.client("pg_basebackup");
        backup.args(["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "-D"]);
        output_of(backup.arg(directory.path().join("data"))).expect("a copy of the primary");
        Self::launch(directory).await
    }

    async fn launch(directory: TempDir) -> Self {
        let port = free_port();
        let mut server = Self { child: spawn(directory.path(), port), port, directory };
        // Another process may take the port before the server binds it.
        for _ in 0..5 {
            if server.comes_up().await {
                return server;
            }
            server.port = free_port();
            server.child = spawn(server.directory.path(), server.port);
        }
        panic!("postgres did not start");
    }

    async fn comes_up(&mut self) -> bool {
        let status_file = self.directory.path().join("data/postmaster.pid");
        let outcome = async || match self.child.try_wait().expect("the child is ours") {
            Some(_) => Some(false),
            None => {
                let status = fs::read_to_string(&status_file).ok()?;
                let is_ours = status.lines().next()? == self.child.id().to_string();
                let is_up = is_ours && status.lines().last()?.trim() == "ready";
                is_up.then_some(true)
            }
        };
        wait_for("postgres to answer", outcome).await
    }

    /// The port that it listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its address, for the superuser.
    pub fn url(&self) -> String {
        url_at(self.port)
    }

    /// The directory of its Unix socket.
    pub fn socket_directory(&self) -> PathBuf {
        self.directory.path().into()
    }

    /// Runs SQL as the superuser, and returns a line for each row; panics if it fails.
    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        let printed = output_of(self.psql().args(["-c", sql]));
        printed.unwrap_or_else(|error| panic!("{sql}: {error}")).trim_end().into()
    }

    /// Like [`query`](Self::query), for an answer that is one number.
    #[track_caller]
    pub fn number(&self, sql: &str) -> u64 {
        self.query(sql).parse().expect("one number")
    }

    /// Waits until `sql` gives true.
    pub async fn wait_until(&self, sql: &str) {
        wait_for(sql, async || (self.query(sql) == "t").then_some(())).await;
    }

    /// How many rows the tables of a store with the default names hold.
    pub fn session_rows(&self) -> u64 {
        self.number(
            "SELECT (SELECT count(*) FROM subsession_records) + count(*) FROM subsession_fields",
        )
    }

    /// A `psql` for the superuser, which stops at the first error.
    pub fn psql(&self) -> Command {
        let mut psql = self.client("psql");
        psql.args(["--no-psqlrc", "-qAt", "-v", "ON_ERROR_STOP=1"]);
        psql
    }

    fn client(&self, name: &str) -> Command {
        let mut command = Command::new(program(name));
        command.arg("-h").arg(self.directory.path());
        command.args(["-U", "postgres", "-p", &self.port.to_string()]);
        command
    }

    /// Stops it at once, without a checkpoint, as `pg_ctl stop -m immediate` does.
    pub fn crash(&mut self) {
        if self.child.try_wait().expect("the child is ours").is_none() {
            let quit = ["-c", r#"kill -s QUIT "$0""#, &self.child.id().to_string()];
            output_of(Command::new("sh").args(quit)).expect("the child is ours");
            self.child.wait().expect("the child is ours");
        }
    }

    /// Crashes it if it runs, and starts it on the same port and data.
    pub async fn restart(&mut self) {
        self.crash();
        self.child = spawn(self.directory.path(), self.port);
        assert!(self.comes_up().await, "postgres did not start again");
    }

    /// What it has logged so far.
    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
        if std::thread::panicking() {
            let log = self.log();
            let last: Vec<_> = log.lines().rev().take(20).collect();
            eprintln!("postgres on port {}, last line first:\n{}", self.port, last.join("\n"));
        }
    }
}

/// The superuser's address through a loopback port, such as a proxy's.
pub fn url_at(port: u16) -> String {
    format!("postgres://postgres@127.0.0.1:{port}/postgres")
}

fn spawn(directory: &Path, port: u16) -> Child {
    let mut postgres = Command::new(program("postgres"));
    postgres.args(["-D", "data", "-p", &port.to_string(), "-k"]).arg(directory);
    spawn_server(&mut postgres, directory)
}
