//! Collects the settings, the store and the hooks, and starts [`Sessions`] from them.

use std::{fmt, sync::Arc, time::Duration};

use crate::{
    Birth, Config, CookieConfig, Error, Sessions, Transaction, WhenFull,
    actor::{self, Clock},
    model::BirthHook,
    store::{AnyStore, Store},
};

/// Sets up [`Sessions`]. Get one from [`Sessions::builder`], and finish with
/// [`start`](Self::start), which checks the settings.
#[must_use]
pub struct Builder {
    config: Config,
    store: Option<Box<dyn AnyStore>>,
    clock: Option<Clock>,
    birth_hook: Option<BirthHook>,
}

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident($value:ident: $type:ty);)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, $value: $type) -> Self {
            self.config.$name = $value.into();
            self
        }
    )*};
}

impl Builder {
    pub(crate) fn new() -> Self {
        Self { config: Config::default(), store: None, clock: None, birth_hook: None }
    }

    /// Replaces all settings with those in `config`. To override one of them, call its method
    /// afterwards.
    pub fn config(mut self, config: Config) -> Self {
        self.config = config;
        self
    }

    /// Keeps the sessions in `store`. By default they are in memory and end with the process.
    pub fn store(mut self, store: impl Store) -> Self {
        self.store = Some(Box::new(store));
        self
    }

    /// Uses a virtual clock in place of the system's, for tests.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.clock = Some(clock);
        self
    }

    /// Lets `hook` add a child's first attributes from its key. A fork does not run it.
    ///
    /// The hook also runs whenever a child that does not exist yet is read, so it should be quick
    /// and have no other effect. If the hook fails or panics, the call on the session fails.
    pub fn on_birth(
        mut self,
        hook: impl Fn(&str, &mut Transaction<'_>) -> Result<(), Error> + Send + Sync + 'static,
    ) -> Self {
        self.birth_hook = Some(Arc::new(hook));
        self
    }

    setters! {
        /// How long a child lives unused; `None` is no limit. A child also ends with its parent, so
        /// raise [`parent_idle`](Self::parent_idle) too. Default: 15 minutes.
        child_idle(timeout: impl Into<Option<Duration>>);
        /// How long a parent lives with neither it nor a child used; `None` is no limit. Default:
        /// 40 minutes.
        parent_idle(timeout: impl Into<Option<Duration>>);
        /// How long a session lives however much it is used; `None` is no limit. It counts from the
        /// session's login, or without a login from the browser's first write or latest login.
        /// Default: 24 hours.
        lifetime(timeout: impl Into<Option<Duration>>);
        /// How long a login is remembered when the user asks for that. Default: 30 days.
        remember_for(span: Duration);
        /// How long requests that still carry a replaced token are recognised. During that time
        /// their writes fail with HTTP 409 rather than start a new parent, whose cookie would
        /// overwrite the new one. A double click can also repeat its login. Default: 10 seconds.
        renewal_grace(span: Duration);
        /// How long a parent's actor runs without a call before it stops and its state is stored
        /// compactly; `None` is for ever. This saves memory and makes the next call a little slower.
        /// Default: 60 seconds.
        sleep_after(span: impl Into<Option<Duration>>);
        /// How long one call to the store may take before it fails with HTTP 503. Default: 2 seconds.
        store_timeout(timeout: Duration);
        /// How often a shared store is searched for expired sessions that no node holds, such as
        /// those of a node that died. It delays their end events, never the loss of access. A longer
        /// interval makes an idle node send fewer commands. Default: 10 seconds.
        sweep_interval(interval: Duration);
        /// How long [`Sessions::shutdown`] may take. Default: 30 seconds.
        shutdown_timeout(timeout: Duration);
        /// What a child starts with. Default: a copy of its parent's attributes.
        birth(birth: Birth);
        /// What happens past `max_children`. Default: the call is refused.
        when_full(policy: WhenFull);
        /// The longest key, in bytes. A longer one fails with HTTP 400. Default: 128.
        max_key_bytes(bytes: usize);
        /// The most children of one parent. One more fails with HTTP 429. Default: 256.
        max_children(count: usize);
        /// The most bytes in one parent and all its children, counting attribute names too. A write
        /// past it fails with HTTP 413. Default: 1 MiB.
        max_parent_bytes(bytes: usize);
        /// The deepest nesting of a value. A deeper one fails with HTTP 413. Default: 127, which is
        /// also the most, since serde_json reads no deeper.
        max_depth(levels: usize);
        /// The most parents in memory. Past it a new one fails with HTTP 503, unless an idle one
        /// can be unloaded to the store. Default: 1,000,000.
        max_parents(count: usize);
        /// The most bytes of all sessions in memory. Past it, a new parent is treated as past
        /// [`max_parents`](Self::max_parents). Existing parents can still grow until the total is a
        /// quarter over, or `max_parent_bytes` over if that is more. Default: 2 GiB.
        max_total_bytes(bytes: usize);
        /// The most calls that may wait on one parent. One more fails with HTTP 503. Calls to
        /// [`Session::ended`](crate::Session::ended) are counted apart, with the same limit.
        /// Default: 1,024.
        max_waiting_per_parent(count: usize);
        /// The most calls that may wait to be routed to their parent. One more fails with HTTP 503.
        /// Default: 65,536.
        max_waiting_on_supervisor(count: usize);
        /// How many events a subscriber may fall behind, rounded up to a power of two.
        /// Default: 16,384.
        event_buffer(count: usize);
        /// Runs the sessions on this many threads of their own, for apps whose handlers block.
        /// Default: 0, which runs sessions on the HTTP workers and saves a thread switch for each
        /// call.
        dedicated_threads(count: usize);
        /// The cookie's name and attributes.
        cookie(cookie: CookieConfig);
    }

    /// Checks the settings, opens the store and starts the supervisor on a thread of its own.
    /// It logs a warning for each timeout that another one cuts short.
    ///
    /// # Errors
    /// `Setup` if a setting is wrong or the store does not open. The message says how to fix it.
    pub async fn start(self) -> Result<Sessions, Error> {
        self.config.validate()?;
        let cookie = self.config.cookie.build(self.config.lifetime)?;
        for warning in self.config.warnings() {
            tracing::warn!("{warning}");
        }
        let settings = self.config.settings(self.birth_hook);
        Ok(Sessions::new(actor::start(settings, self.store, self.clock).await?, cookie))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("config", &self.config).finish_non_exhaustive()
    }
}
