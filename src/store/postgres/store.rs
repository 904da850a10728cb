//! The public type: its settings, and the [`Store`] calls as queries.

use std::{fmt, time::SystemTime};

use uuid::Uuid;

use super::{
    connector::Connector,
    layout::Layout,
    pool::{Database, Pool},
    query::Query,
    records::Records,
};
use crate::store::{Commit, Committed, Loaded, Sharing, Store, StoreError, Version};

/// Keeps sessions in PostgreSQL, where any number of processes can share them. **Needs the Cargo
/// feature `postgres`.**
///
/// Making one does no I/O and cannot fail. Opening it creates the tables if they are missing, and
/// reports a bad URL, name, certificate or password, a missing right and an unreachable server. No
/// error and no `Debug` output shows a password.
///
/// ```
/// use actix_subsession::store::PostgresStore;
///
/// let local = PostgresStore::new("postgres://shop@localhost/shop");
/// let hosted = PostgresStore::new("host=db.example.com user=shop sslmode=verify-full")
///     .schema("sessions")
///     .max_connections(8);
/// ```
///
/// `docs/postgres.md` lists the options of a URL, and the server settings that keep sessions safe.
#[must_use]
pub struct PostgresStore {
    url: String,
    schema: Option<String>,
    prefix: String,
    max_connections: usize,
    root_certificates: Option<Vec<u8>>,
    records: Option<Records>,
}

impl PostgresStore {
    /// Uses the database at `url`, which is `postgres://…`, `postgresql://…` or a list of
    /// `name=value`, as for `psql`. If it names several hosts, the one that takes writes is used.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            schema: None,
            prefix: "subsession".into(),
            max_connections: 4,
            root_certificates: None,
            records: None,
        }
    }

    /// Keeps the tables in this schema, and creates it if it is missing.
    ///
    /// The name is 1 to 63 ASCII letters, digits, `_` or `-`, and its case matters. By default the
    /// user's `search_path` decides.
    pub fn schema(mut self, name: impl Into<String>) -> Self {
        self.schema = Some(name.into());
        self
    }

    /// Starts the name of each table with `prefix` and `_`. Apps with different prefixes share
    /// nothing.
    ///
    /// It is 1 to 48 ASCII letters, digits, `_` or `-`, and its case matters. Default: `subsession`.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Opens at most this many connections, half of them for writes. It is at least 2. Default: 4.
    ///
    /// Calls that wait together share a statement, so a few connections serve many workers.
    pub fn max_connections(mut self, count: usize) -> Self {
        self.max_connections = count;
        self
    }

    /// Trusts only the authorities in `pem`, as if the URL's `sslrootcert` named a file with them.
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.root_certificates = Some(pem.into());
        self
    }

    /// Returns the SQL that creates this store's tables, for a migration tool to run in one
    /// transaction. A store that finds its tables needs no right to create anything.
    ///
    /// ```
    /// # use actix_subsession::store::PostgresStore;
    /// let sql = PostgresStore::new("").prefix("shop").migration_sql()?;
    /// assert!(sql.contains(r#"CREATE TABLE "shop_records""#));
    /// # Ok::<(), actix_subsession::store::StoreError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the schema or the prefix is not an allowed name.
    pub fn migration_sql(&self) -> Result<String, StoreError> {
        Ok(self.layout()?.migration())
    }

    fn layout(&self) -> Result<Layout, StoreError> {
        Layout::new(self.schema.as_deref(), &self.prefix).map_err(StoreError::failed)
    }

    fn records(&self) -> Result<&Records, StoreError> {
        self.records.as_ref().ok_or_else(|| StoreError::failed("the PostgreSQL store is not open"))
    }
}

impl Store for PostgresStore {
    fn sharing(&self) -> Sharing {
        Sharing::Shared
    }

    async fn open(&mut self) -> Result<(), StoreError> {
        if self.max_connections < 2 {
            let fault = "max_connections must be at least 2: one for reads and one for writes";
            return Err(StoreError::failed(fault));
        }
        let connector = Connector::new(&self.url, self.root_certificates.as_deref());
        let database =
            Database { connector: connector.map_err(StoreError::failed)?, layout: self.layout()? };
        let pool = Pool::open(database, self.max_connections).await.map_err(StoreError::failed)?;
        self.records = Some(Records { pool });
        Ok(())
    }

    async fn load(&self, id: Uuid, known: Option<Version>) -> Result<Loaded, StoreError> {
        Ok(self.records()?.load(id, known).await?)
    }

    async fn commit(&self, commit: Commit) -> Result<Committed, StoreError> {
        self.records()?.commit(commit).await
    }

    async fn claim_due(&self, now: SystemTime, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        Ok(self.records()?.value(Query::Claim(now, limit)).await?)
    }

    async fn find_by_login(&self, login: &str) -> Result<Vec<Uuid>, StoreError> {
        // A login's 32 hexadecimal digits are stored as a `uuid`.
        let Ok(login) = Uuid::try_parse(login) else { return Ok(Vec::new()) };
        Ok(self.records()?.value(Query::Find(login)).await?)
    }

    async fn list(&self, after: Option<Uuid>, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        let from = after.map_or(Some(0), |id| id.as_u128().checked_add(1));
        let Some(from) = from.map(Uuid::from_u128) else { return Ok(Vec::new()) };
        Ok(self.records()?.value(Query::List(from, limit)).await?)
    }

    async fn now(&self) -> Result<SystemTime, StoreError> {
        Ok(self.records()?.value(Query::Now).await?)
    }

    async fn close(&self) -> Result<(), StoreError> {
        if let Some(records) = &self.records {
            records.pool.close().await;
        }
        Ok(())
    }
}

impl fmt::Debug for PostgresStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresStore")
            .field("schema", &self.schema)
            .field("prefix", &self.prefix)
            .field("max_connections", &self.max_connections)
            .finish_non_exhaustive()
    }
}
