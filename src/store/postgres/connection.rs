//! One connection, which runs one statement at a time, each as a transaction of its own.

use std::time::Duration;

use futures_util::future::join3;
use tokio::{task::JoinSet, time::timeout};
use tokio_postgres::{
    Client, Config, Error, Row, Statement,
    error::SqlState,
    types::{ToSql, Type},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    direct,
    failure::{Failure, describe},
    layout::Layout,
    query::{Kind, Parameter, Query},
};

/// How long a server gets to take a last message.
const PARTING_WAIT: Duration = Duration::from_millis(500);

/// The timeout frees the rows if the network fails before the `COMMIT` arrives.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
                     SET LOCAL idle_in_transaction_session_timeout = '5s'";

/// Dropping it closes its socket.
pub(super) struct Connection {
    pub(super) client: Client,
    pooling: PoolingMode,
    task: JoinSet<Result<(), Error>>,
    tls: MakeRustlsConnect,
}

enum PoolingMode {
    /// To the server itself, which keeps these statements.
    Direct(Vec<(Kind, Statement)>),
    /// Through a pooler. Nothing is left on the server between statements.
    Pooled,
    /// The same, to a server whose default isolation level has made a statement fail.
    ///
    /// The statements are right at any level, but above `READ COMMITTED` they fail each other. Asking
    /// for that level takes two more statements each time, so it is done only here.
    PooledAndIsolated,
}

impl Connection {
    pub(super) async fn open(config: &Config, tls: MakeRustlsConnect) -> Result<Self, Error> {
        let (client, socket) = config.connect(tls.clone()).await?;
        let mut task = JoinSet::new();
        task.spawn(socket);
        let is_direct = direct::tune(&client).await?;
        let pooling = if is_direct { PoolingMode::Direct(Vec::new()) } else { PoolingMode::Pooled };
        Ok(Self { client, pooling, task, tls })
    }

    /// Runs `queries`, which are all of `kind`, as one statement.
    pub(super) async fn execute(
        &mut self,
        layout: &Layout,
        kind: Kind,
        queries: &[Query],
    ) -> Result<Vec<Row>, Failure> {
        let parameters = kind.parameters(queries.iter());
        let rows = match &mut self.pooling {
            PoolingMode::Direct(prepared) if kind.is_batched() => {
                let statement = match prepared.iter().find(|(of_kind, _)| *of_kind == kind) {
                    Some((_, statement)) => statement.clone(),
                    None => {
                        let sql = kind.statement(layout);
                        let statement = prepare(&self.client, &sql, &parameters).await?;
                        prepared.push((kind, statement.clone()));
                        statement
                    }
                };
                let values: Vec<_> = parameters.iter().map(erase).collect();
                self.client.query(&statement, &values).await?
            }
            _ => self.run_unprepared(&kind.statement(layout), &parameters).await?,
        };
        if rows.is_empty() && !kind.writes() { Err(Failure::read_only()) } else { Ok(rows) }
    }

    async fn run_unprepared(
        &mut self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, Failure> {
        let client = &self.client;
        let typed: Vec<_> =
            parameters.iter().map(|one| (erase(one), one.of_type.clone())).collect();
        if !matches!(self.pooling, PoolingMode::PooledAndIsolated) {
            match client.query_typed(sql, &typed).await {
                Err(error) if error.code() == Some(&SqlState::T_R_SERIALIZATION_FAILURE) => {
                    self.pooling = PoolingMode::PooledAndIsolated;
                }
                answer => return Ok(answer?),
            }
        }
        // The driver sends each when it is first polled, so the three take one round trip.
        let (begin, commit) = (client.batch_execute(BEGIN), client.batch_execute("COMMIT"));
        let (begun, rows, committed) = join3(begin, client.query_typed(sql, &typed), commit).await;
        let rows = rows?;
        begun.and(committed).map_err(|error| Failure::Lost(describe(&error)))?;
        Ok(rows)
    }

    /// Closes it in the middle of a statement. A server that waits for a lock does not notice a
    /// closed socket, so the statement is cancelled first.
    pub(super) async fn abandon(self) {
        let token = self.client.cancel_token();
        let _ = timeout(PARTING_WAIT, token.cancel_query(self.tls.clone())).await;
        self.close().await;
    }

    /// Says goodbye, so that the server logs no broken connection.
    pub(super) async fn close(self) {
        let Self { client, mut task, .. } = self;
        drop(client);
        let _ = timeout(PARTING_WAIT, task.join_next()).await;
    }
}

async fn prepare(
    client: &Client,
    sql: &str,
    parameters: &[Parameter<'_>],
) -> Result<Statement, Failure> {
    let types: Vec<Type> = parameters.iter().map(|one| one.of_type.clone()).collect();
    client.prepare_typed(sql, &types).await.map_err(|error| match error.into() {
        Failure::Lost(cause) => Failure::Unserved(cause),
        failure => failure,
    })
}

fn erase<'a>(parameter: &'a Parameter<'_>) -> &'a (dyn ToSql + Sync) {
    parameter
}
