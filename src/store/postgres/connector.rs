//! Finds the server that takes writes, among the hosts and addresses of a connection string.

use std::{
    net::IpAddr,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio::{net::lookup_host, time::timeout};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    connection::Connection,
    failure::{Failure, describe},
    settings::{ConnectOptions, Server},
    tls::Mode,
};

pub(super) struct Connector {
    settings: ConnectOptions,
    tls: MakeRustlsConnect,
    /// The server that last took a connection, which is tried first.
    primary: AtomicUsize,
}

impl Connector {
    pub(super) fn new(url: &str, root_pem: Option<&[u8]>) -> Result<Self, String> {
        let mut settings = ConnectOptions::parse(url)?;
        settings.tls.require_if_root_is_named(root_pem.is_some());
        let tls = (settings.tls.connector(root_pem))
            .map_err(|fault| format!("TLS for PostgreSQL cannot be set up: {fault}"))?;
        Ok(Self { settings, tls, primary: 0.into() })
    }

    /// Tries each address of each server until one takes writes.
    pub(super) async fn connect(&self) -> Result<Connection, Failure> {
        let ConnectOptions { servers, connect_timeout, .. } = &self.settings;
        let (first, mut faults) = (self.primary.load(Relaxed), Vec::new());
        for (place, server) in servers.iter().enumerate().cycle().skip(first).take(servers.len()) {
            let mut note = |fault: String| faults.push(format!("{server}: {fault}"));
            let addresses = timeout(*connect_timeout, resolve(server)).await;
            let addresses = addresses.unwrap_or_else(|elapsed| Err(elapsed.into()));
            for address in addresses.map_err(|error| note(error.to_string())).unwrap_or_default() {
                match timeout(*connect_timeout, self.log_in(server, address, &mut note)).await {
                    Ok(Some(connection)) => {
                        self.primary.store(place, Relaxed);
                        return Ok(connection);
                    }
                    Ok(None) => {}
                    Err(_) => note(format!("no answer in connect_timeout ({connect_timeout:?})")),
                }
            }
        }
        faults.dedup();
        Err(Failure::Unreachable(format!("cannot connect to {}", faults.join("; nor to "))))
    }

    async fn log_in(
        &self,
        server: &Server,
        address: Option<IpAddr>,
        note: &mut impl FnMut(String),
    ) -> Option<Connection> {
        let mut driver = self.settings.driver.clone();
        driver.host(&server.host).port(server.port);
        address.map(|address| driver.hostaddr(address));
        let mode = if server.is_socket() { Mode::Disable } else { self.settings.tls.mode };
        for attempt in mode.attempts() {
            match Connection::open(driver.ssl_mode(*attempt), self.tls.clone()).await {
                Ok(connection) => return Some(connection),
                Err(error) => note(describe(&error)),
            }
        }
        None
    }
}

/// `None` stands for a Unix socket.
async fn resolve(server: &Server) -> std::io::Result<Vec<Option<IpAddr>>> {
    if server.is_socket() || server.address.is_some() {
        return Ok(vec![server.address]);
    }
    let found = lookup_host((server.host.as_str(), server.port)).await?;
    Ok(found.map(|address| Some(address.ip())).collect())
}
