//! Connects to the server that takes writes, runs statements, and says what a failure means.

use std::{
    error::Error as _,
    fmt, iter,
    net::IpAddr,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::join3;
use tokio::{net::lookup_host, task::JoinSet, time::timeout};
use tokio_postgres::{
    Client, Error, Row,
    error::{DbError, SqlState},
    types::{ToSql, Type},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    settings::{Server, Settings},
    tls::Mode,
};
use crate::store::StoreError;

/// How long a server gets to take a last message.
const PARTING_WAIT: Duration = Duration::from_millis(500);

/// The timeout frees the rows if the network fails before the `COMMIT` arrives.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
                     SET LOCAL idle_in_transaction_session_timeout = '5s'";

/// Why a statement gave no rows.
#[derive(Debug, Clone)]
pub(super) enum Failure {
    /// It was not sent, or was rolled back.
    Refused(String),
    /// It changed nothing, and a new connection may lead to the primary.
    ReadOnly,
    /// The connection broke, so it may have been committed, or may yet be.
    Lost(String),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        // Errors of a connection, a shutdown or the system can follow the commit.
        let is_rollback = |error: &DbError| {
            let code = error.code().code();
            error.parsed_severity() == Some(tokio_postgres::error::Severity::Error)
                && !["08", "40003", "57P", "58", "XX"].iter().any(|class| code.starts_with(class))
        };
        match error.as_db_error() {
            Some(error) if *error.code() == SqlState::READ_ONLY_SQL_TRANSACTION => Self::ReadOnly,
            Some(cause) if is_rollback(cause) => Self::Refused(describe(&error)),
            _ => Self::Lost(describe(&error)),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(cause) => write!(f, "PostgreSQL: {cause}"),
            Self::ReadOnly => f.write_str("PostgreSQL is a standby, or read-only"),
            Self::Lost(cause) => write!(f, "the connection to PostgreSQL failed: {cause}"),
        }
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        Self::failed(failure.to_string())
    }
}

/// Leaves out the details of a server's error, which can quote a row.
pub(super) fn describe(error: &Error) -> String {
    if let Some(error) = error.as_db_error() {
        return format!("{} ({})", error.message(), error.code().code());
    }
    let causes = iter::successors(error.source(), |&cause| cause.source());
    causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}"))
}

pub(super) struct Connector {
    settings: Settings,
    tls: MakeRustlsConnect,
    /// The server that last took a connection, which is tried first.
    primary: AtomicUsize,
    /// Set once a statement has failed because of the server's default isolation level.
    sets_isolation: AtomicBool,
}

impl Connector {
    pub(super) fn new(url: &str, root_pem: Option<&[u8]>) -> Result<Self, String> {
        let settings = Settings::parse(url)?;
        let tls = (settings.tls.connector(root_pem))
            .map_err(|fault| format!("TLS for PostgreSQL cannot be set up: {fault}"))?;
        Ok(Self { settings, tls, primary: 0.into(), sets_isolation: false.into() })
    }

    /// Tries each address of each server until one takes writes.
    pub(super) async fn connect(&self) -> Result<Connection, Failure> {
        let Settings { servers, connect_timeout, .. } = &self.settings;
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
        Err(Failure::Refused(format!("cannot connect to {}", faults.join("; nor to "))))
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
            match driver.ssl_mode(*attempt).connect(self.tls.clone()).await {
                Ok((client, socket)) => {
                    let mut task = JoinSet::new();
                    task.spawn(socket);
                    return Some(Connection { client, task });
                }
                Err(error) => note(describe(&error)),
            }
        }
        None
    }

    /// Runs one statement as a transaction of its own, in one round trip.
    ///
    /// The statements are right at any isolation level, but above `READ COMMITTED` they fail each
    /// other. The level is set only where that happens, as it takes two more statements each time.
    pub(super) async fn run(
        &self,
        Connection { client, .. }: &Connection,
        sql: &str,
        parameters: &[(&(dyn ToSql + Sync), Type)],
    ) -> Result<Vec<Row>, Failure> {
        if !self.sets_isolation.load(Relaxed) {
            match client.query_typed(sql, parameters).await {
                Err(error) if error.code() == Some(&SqlState::T_R_SERIALIZATION_FAILURE) => {
                    self.sets_isolation.store(true, Relaxed);
                }
                answer => return Ok(answer?),
            }
        }
        // The driver sends each when it is first polled, without waiting for the one before.
        let (begin, commit) = (client.batch_execute(BEGIN), client.batch_execute("COMMIT"));
        let (begun, rows, committed) =
            join3(begin, client.query_typed(sql, parameters), commit).await;
        let rows = rows?;
        begun.and(committed).map_err(|error| Failure::Lost(describe(&error)))?;
        Ok(rows)
    }

    /// Closes a connection whose statement nobody waits for. A server that waits for a lock does not
    /// notice a closed socket, so the statement is cancelled first.
    pub(super) fn abandon(&self, connection: Connection) {
        let tls = self.tls.clone();
        tokio::spawn(async move {
            let _ = timeout(PARTING_WAIT, connection.client.cancel_token().cancel_query(tls)).await;
            connection.close().await;
        });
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

/// Dropping it closes its socket.
pub(super) struct Connection {
    pub(super) client: Client,
    task: JoinSet<Result<(), Error>>,
}

impl Connection {
    /// Says goodbye, so that the server logs no broken connection.
    pub(super) async fn close(self) {
        let Self { client, mut task } = self;
        drop(client);
        let _ = timeout(PARTING_WAIT, task.join_next()).await;
    }
}
