//! [`RedisStore`]: its settings, the checks that it makes when it opens, and the [`Store`] trait.
//!
//! No error and no `Debug` output shows a password or a URL.

use std::{
    fmt,
    ops::RangeInclusive,
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::{FutureExt, TryFutureExt};
use uuid::Uuid;

use super::{
    auth::{CredentialsProvider, ServerAuth, UserPassword},
    endpoint::{Endpoint, Tls},
    health::HealthCheck,
    layout::{Bucket, Keys},
    pool::{Lane, Pool},
    records::{Records, Staleness},
    reply,
    router::Router,
    script,
    topology::Topology,
};
use crate::store::{Commit, Committed, Loaded, Sharing, Store, StoreError, Version};

/// A sweep reads four buckets at a step, which spreads its 64 commands over the interval.
const SWEEP_STEPS: u8 = 16;

/// Keeps sessions in Redis 7 or Valkey, where any number of processes can share them. **Needs the
/// Cargo feature `redis`.**
///
/// Making one does no I/O and cannot fail. A bad URL, prefix, certificate or password, a missing
/// permission and an unreachable server are all reported when the store is opened. No error and no
/// `Debug` output shows a password.
///
/// ```
/// use actix_subsession::store::RedisStore;
///
/// let local = RedisStore::new("redis://127.0.0.1:6379");
/// let replicated = RedisStore::sentinel(["rediss://s1:26379", "rediss://s2:26379"], "sessions")
///     .credentials("shop", "a password")
///     .prefix("shop");
/// ```
///
/// `docs/redis.md` gives the permissions it needs and the server settings that keep sessions safe.
#[must_use]
pub struct RedisStore {
    urls: Vec<String>,
    sentinel_service: Option<String>,
    prefix: String,
    credentials: Option<UserPassword>,
    provider: Option<Arc<CredentialsProvider>>,
    database: Option<u32>,
    tls: Tls,
    records: Option<Records>,
}

impl RedisStore {
    /// Uses the server at `url`, or the whole cluster if that server is part of one.
    ///
    /// The URL is `redis://[user:password@]host[:port][/database]`, the same with `rediss://` for
    /// TLS, or `unix:///path`. The options `?db=3` and `?ssl=true` are obeyed, and on a Unix socket
    /// `user` and `pass`. An unknown option is an error when the store opens.
    pub fn new(url: impl Into<String>) -> Self {
        Self::cluster([url])
    }

    /// Uses a Redis Cluster, found through whichever of `urls` answers.
    ///
    /// The other nodes are reached with that URL's credentials and scheme.
    pub fn cluster(urls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            urls: urls.into_iter().map(Into::into).collect(),
            sentinel_service: None,
            prefix: "subsession".into(),
            credentials: None,
            provider: None,
            database: None,
            tls: Tls::default(),
            records: None,
        }
    }

    /// Uses whichever server the Sentinels at `urls` name as the primary of `service`.
    ///
    /// Credentials in `urls` are for the Sentinels alone; the primary's are set with
    /// [`credentials`](Self::credentials). The primary is reached over TLS if the Sentinels are.
    pub fn sentinel(
        urls: impl IntoIterator<Item = impl Into<String>>,
        service: impl Into<String>,
    ) -> Self {
        Self { sentinel_service: Some(service.into()), ..Self::cluster(urls) }
    }

    /// Starts every key with `prefix` and a colon. Apps with different prefixes share nothing.
    ///
    /// It is 1 to 64 ASCII letters, digits or any of `-_.:/`. Default: `subsession`.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Logs in to the servers that hold the data as this ACL user, whatever the URL says.
    ///
    /// For a server with only `requirepass`, the user is `default`.
    pub fn credentials(mut self, user: impl Into<String>, password: impl Into<String>) -> Self {
        self.credentials = Some((user.into(), password.into()));
        self
    }

    /// Logs in with a user and a password that change, such as a cloud's short-lived tokens. This
    /// takes precedence over [`credentials`](Self::credentials) and the URL.
    ///
    /// `provider` is called for each new connection, and for each open one every `refresh_every`.
    /// If its answer has changed, the connection logs in again without interrupting any call. It
    /// runs on any worker and often, so it should cache its token, and give one that is valid for
    /// longer than `refresh_every`.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use actix_subsession::store::RedisStore;
    /// # async fn cached_token() -> std::io::Result<String> { Ok(String::new()) }
    /// let store = RedisStore::new("rediss://cache.example.com").credentials_provider(
    ///     Duration::from_secs(60),
    ///     || async { cached_token().await.map(|token| ("shop".to_owned(), token)) },
    /// );
    /// ```
    #[doc(alias("iam", "entra", "token"))]
    pub fn credentials_provider<F, E>(
        mut self,
        refresh_every: Duration,
        provider: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(String, String), E>> + Send + 'static,
        E: fmt::Display + 'static,
    {
        let fetch = Box::new(move || provider().map_err(|error| error.to_string()).boxed());
        self.provider = Some(Arc::new(CredentialsProvider { fetch, refresh_every }));
        self
    }

    /// Selects a database, whatever the URL says. Default: the URL's, or 0 behind Sentinels.
    pub fn database(mut self, number: u32) -> Self {
        self.database = Some(number);
        self
    }

    /// Trusts only the authorities in `pem` for `rediss://`. Default: the operating system's.
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.tls.roots = Some(pem.into());
        self
    }

    /// Shows this certificate chain to `rediss://` servers. Both are PEM. Default: none.
    pub fn client_certificate(
        mut self,
        chain: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.tls.identity = Some((chain.into(), key.into()));
        self
    }

    /// Expects this name in the certificate of every `rediss://` server, and sends it as SNI.
    /// Default: the host that is connected to.
    ///
    /// Set it for a cluster or Sentinels that announce IP addresses, while the certificates name
    /// only the service's host.
    #[doc(alias = "sni")]
    pub fn tls_server_name(mut self, name: impl Into<String>) -> Self {
        self.tls.server_name = Some(name.into());
        self
    }

    /// How to log in to a server that holds data: the builder's settings override the URL's.
    fn data_auth(&self, from_url: ServerAuth) -> ServerAuth {
        let mut settings = from_url.settings.set_skip_set_lib_name();
        if let Some((user, password)) = &self.credentials {
            settings = settings.set_username(user).set_password(password);
        }
        if let Some(number) = self.database {
            settings = settings.set_db(number.into());
        }
        ServerAuth { settings, provider: self.provider.clone() }
    }

    async fn connect(&self, keys: &Keys) -> Result<Router, StoreError> {
        let mut servers = Endpoint::parse_all(&self.urls, &self.tls)?;
        if servers.is_empty() {
            return Err(StoreError::failed("the list of Redis URLs is empty"));
        }
        if self.provider.as_ref().is_some_and(|provider| provider.refresh_every.is_zero()) {
            return Err(StoreError::failed("`refresh_every` of the Redis credentials is zero"));
        }
        let mut pool = Pool::new(HealthCheck::Hello);
        let topology = if let Some(service) = &self.sentinel_service {
            let auth = self.data_auth(ServerAuth::default());
            Topology::sentinel(&pool, servers, service.clone(), auth).await
        } else {
            for server in &mut servers {
                server.auth = self.data_auth(server.auth.clone());
            }
            let first = Arc::new(servers[0].clone());
            let hello = pool.connection(&first, Lane::Read).map_err(StoreError::failed)?;
            match Topology::direct(&pool, servers.clone()).await {
                // A proxy refuses a command that it does not know, or hangs up.
                Err(_) if servers.len() == 1 && hello.failed_first_check() => {
                    let script = script::IS_REPLICA.eval(&keys.index(Bucket::FIRST));
                    pool = Pool::new(HealthCheck::Script(Arc::new(script)));
                    Topology::direct(&pool, servers).await
                }
                found => found,
            }
        };
        let topology = topology.map_err(StoreError::failed)?;
        Ok(Router { pool, topology })
    }

    fn records(&self) -> Result<&Records, StoreError> {
        let records = self.records.as_ref();
        records.ok_or_else(|| StoreError::failed("the Redis store has not been opened"))
    }
}

/// A missing permission would stop a script halfway, so it is looked for before any is run.
async fn check_server(router: &Router, keys: &Keys, bucket: Bucket) -> Result<(), StoreError> {
    let mut check = script::CHECK.command(1);
    check.arg(keys.index(bucket));
    let [denied, memory] = reply::tuple(router.read(bucket, &check).await?)?;
    let denied = reply::strings(denied)?.join(&b" +"[..]);
    if !denied.is_empty() {
        let denied = String::from_utf8_lossy(&denied);
        let server = &router.topology.server(bucket).address;
        return Err(StoreError::failed(format!(
            "the user of Redis at {server} lacks the permissions +{denied}"
        )));
    }
    let memory = reply::bytes(memory)?;
    let memory = String::from_utf8_lossy(&memory);
    let field = |name| memory.lines().find_map(|line| line.strip_prefix(name));
    if let (Some(limit), Some(policy)) = (field("maxmemory:"), field("maxmemory_policy:"))
        && limit != "0"
        && policy != "noeviction"
    {
        tracing::warn!(
            policy,
            "Redis may evict sessions and the index of their logins: set maxmemory-policy to noeviction"
        );
    }
    Ok(())
}

impl Store for RedisStore {
    fn sharing(&self) -> Sharing {
        Sharing::Shared
    }

    async fn open(&mut self) -> Result<(), StoreError> {
        let keys = Keys::new(&self.prefix)?;
        let router = self.connect(&keys).await?;
        // Each node of a cluster has its own users and settings.
        for bucket in router.topology.one_bucket_per_server() {
            check_server(&router, &keys, bucket).await?;
        }
        self.records = Some(Records { router, keys, staleness: Staleness::default() });
        Ok(())
    }

    async fn load(&self, id: Uuid, known: Option<Version>) -> Result<Loaded, StoreError> {
        self.records()?.load(id, known).await
    }

    async fn commit(&self, commit: Commit) -> Result<Committed, StoreError> {
        self.records()?.commit(commit).await
    }

    async fn claim_due(&self, now: SystemTime, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        self.claim_due_in(Uuid::nil()..=Uuid::max(), now, limit).await
    }

    fn sweep_steps(&self) -> u8 {
        SWEEP_STEPS
    }

    async fn claim_due_in(
        &self,
        ids: RangeInclusive<Uuid>,
        now: SystemTime,
        limit: usize,
    ) -> Result<Vec<Uuid>, StoreError> {
        self.records()?.claim_due(ids, now, limit).await
    }

    async fn find_by_login(&self, login: &str) -> Result<Vec<Uuid>, StoreError> {
        self.records()?.find_by_login(login).await
    }

    async fn list(&self, after: Option<Uuid>, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        self.records()?.list(after, limit).await
    }

    async fn now(&self) -> Result<SystemTime, StoreError> {
        // Always the same bucket, so that on a cluster all nodes go by one server's clock.
        let Records { router, keys, .. } = self.records()?;
        let time = match router.pool.health_check {
            HealthCheck::Hello => redis::cmd("TIME"),
            HealthCheck::Script(_) => script::TIME.eval(&keys.index(Bucket::FIRST)),
        };
        reply::time(router.read(Bucket::FIRST, &time).await?)
    }

    async fn close(&self) -> Result<(), StoreError> {
        if let Some(Records { router, .. }) = &self.records {
            router.topology.stop();
            router.pool.close().await;
        }
        Ok(())
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("prefix", &self.prefix)
            .field("sentinel_service", &self.sentinel_service)
            .finish_non_exhaustive()
    }
}
