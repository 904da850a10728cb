//! Starts a real nginx in front of a server on loopback. Dropping it kills the process.

use std::{
    fs::{self, File},
    io,
    process::{Child, Command},
};

use tempfile::TempDir;

use crate::{http::Client, process::wait_for, redis::free_port};

/// One process that keeps all its files in its own directory. `pages` is a zone for `proxy_cache`.
const CONFIG: &str = "
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    proxy_cache_path cache keys_zone=pages:1m;
    upstream app { server 127.0.0.1:APP_PORT; }
    server {
        listen 127.0.0.1:OWN_PORT;
        LOCATIONS
    }
}
";

/// A reverse proxy with nginx's default buffers and limits.
#[derive(Debug)]
pub struct Nginx {
    child: Child,
    port: u16,
    directory: TempDir,
}

impl Nginx {
    /// Serves these `location` blocks, in which `http://app` is the server at `app_port`.
    pub async fn start(app_port: u16, locations: &str) -> Self {
        let mut log = String::new();
        // Another process may take the port before nginx binds it.
        for _ in 0..5 {
            let (port, directory) = (free_port(), TempDir::new().expect("a temporary directory"));
            let config = CONFIG
                .replace("APP_PORT", &app_port.to_string())
                .replace("OWN_PORT", &port.to_string())
                .replace("LOCATIONS", locations);
            fs::write(directory.path().join("nginx.conf"), config).expect("room for a file");
            // Debian puts it where only root's `PATH` looks.
            let child =
                spawn("nginx", &directory).or_else(|_| spawn("/usr/sbin/nginx", &directory));
            let child = child.expect("nginx is installed; see scripts/install-tools");
            let mut nginx = Self { child, port, directory };
            if nginx.comes_up().await {
                return nginx;
            }
            log = nginx.log();
        }
        panic!("nginx did not start:\n{log}");
    }

    /// It writes its pid file once it listens.
    async fn comes_up(&mut self) -> bool {
        let outcome = async || match self.child.try_wait().expect("the child is ours") {
            Some(_) => Some(false),
            None => self.directory.path().join("nginx.pid").exists().then_some(true),
        };
        wait_for("nginx to listen", outcome).await
    }

    /// The port that it listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// A new browser, without cookies, that talks to the proxy.
    pub fn client(&self) -> Client {
        Client::new(self.port)
    }

    fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }
}

fn spawn(program: &str, directory: &TempDir) -> io::Result<Child> {
    Command::new(program)
        .args(["-c", "nginx.conf", "-e", "stderr", "-p"])
        .arg(directory.path())
        .stderr(File::create(directory.path().join("log"))?)
        .spawn()
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("nginx on port {}:\n{}", self.port, self.log());
        }
    }
}
