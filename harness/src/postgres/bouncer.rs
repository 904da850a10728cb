use std::{
    fs,
    process::{Child, Command},
};

use tempfile::TempDir;

use super::{
    programs::{program, spawn_server},
    url_at,
};
use crate::{process::wait_for, redis::free_port};

/// PgBouncer in transaction mode, with fewer connections to the server than a store opens.
#[derive(Debug)]
pub struct Bouncer {
    child: Child,
    port: u16,
    directory: TempDir,
}

impl Bouncer {
    /// Pools connections to the loopback port `target`.
    pub async fn start(target: u16) -> Self {
        let mut log = String::new();
        // Another process may take the port before PgBouncer binds it.
        for _ in 0..5 {
            let (port, directory) = (free_port(), TempDir::new().expect("a temporary directory"));
            let config = format!(
                "[databases]\npostgres = host=127.0.0.1 port={target} user=postgres\n\
                 [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
                 auth_type = any\npool_mode = transaction\ndefault_pool_size = 3\n\
                 server_round_robin = 1\nserver_login_retry = 1\n"
            );
            fs::write(directory.path().join("pgbouncer.ini"), config).expect("room for a file");
            let mut command = Command::new(program("pgbouncer"));
            let child = spawn_server(command.arg("pgbouncer.ini"), directory.path());
            let mut bouncer = Self { child, port, directory };
            let outcome = async || match bouncer.child.try_wait().expect("the child is ours") {
                Some(_) => Some(false),
                None => bouncer.log().contains("process up").then_some(true),
            };
            if wait_for("pgbouncer to listen", outcome).await {
                return bouncer;
            }
            log = bouncer.log();
        }
        panic!("pgbouncer did not start:\n{log}");
    }

    /// Its address.
    pub fn url(&self) -> String {
        url_at(self.port)
    }

    fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Bouncer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
