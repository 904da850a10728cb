//! Collects the settings, the store and the hooks, and starts [`Sessions`] from them.

use std::{fmt, sync::Arc, time::Duration};

use crate::{
    Birth, Config, CookieConfig, Error, Sessions, Transaction, WhenFull,
    actor::{self, Clock},
    model::BirthHook,
    store::{AnyStore, Store},
};

/// Sets up [`Sessions`]. Settings are checked by [`start`](Self::start).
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

    /// Replaces every setting that a [`Config`] holds. Call other methods after it to override it.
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
    /// It also runs whenever a child that does not exist yet is read, so it should be quick and have no other
    /// effect. If it fails or panics, that call fails.
    pub fn on_birth(
        mut self,
        hook: impl Fn(&str, &mut Transaction<'_>) -> Result<(), Error> + Send + Sync + 'static,
    ) -> Self {
        self.birth_hook = Some(Arc::new(hook));
        self
    }

    setters! {
        /// How long a child lives unused; `None` is no limit. Default: 15 minutes.
        child_idle(timeout: impl Into<Option<Duration>>);
        /// How long a parent lives with neither it nor a child used; `None` is no limit. Default:
        /// 40 minutes.
        parent_idle(timeout: impl Into<Option<Duration>>);
        /// How long a parent lives however much it is used; `None` is no limit. Default: 24 hours.
        lifetime(timeout: impl Into<Option<Duration>>);
        /// How long a login is remembered when the user asks for that. Default: 30 days.
        remember_for(span: Duration);
        /// How long after a renewal a request with the old token is kept from starting a session,
        /// whose cookie would overwrite the new one. Default: 10 seconds.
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
        /// The most bytes in one parent, with names and children. A write past it fails with
        /// HTTP 413. Default: 1 MiB.
        max_parent_bytes(bytes: usize);
        /// The deepest nesting of a value. A deeper one fails with HTTP 413. Default: 127, which is
        /// also the most, since serde_json reads no deeper.
        max_depth(levels: usize);
        /// The most parents in memory. Past it a new one fails with HTTP 503, unless an idle one
        /// can be unloaded to the store. Default: 1,000,000.
        max_parents(count: usize);
        /// The most bytes of sessions in memory; past it, as for `max_parents`. Parents that exist
        /// may grow on by a quarter of it, or by `max_parent_bytes` if that is more. Default: 2 GiB.
        max_total_bytes(bytes: usize);
        /// The most calls waiting on one parent. As many again may wait for its sessions to end.
        /// One more fails with HTTP 503. Default: 1,024.
        max_waiting_per_parent(count: usize);
        /// The most calls waiting to be routed. One more fails with HTTP 503. Default: 65,536.
        max_waiting_on_supervisor(count: usize);
        /// How many events a subscriber may fall behind, rounded up to a power of two.
        /// Default: 16,384.
        event_buffer(count: usize);
        /// Runs the parents on threads of their own, for apps whose handlers block. Default: 0,
        /// which runs each on the HTTP worker that first asked for it and saves a thread switch.
        dedicated_threads(count: usize);
        /// The cookie's name and attributes.
        cookie(cookie: CookieConfig);
    }

    /// Checks the settings, opens the store and starts the supervisor on a thread of its own.
    /// It logs a warning for each timeout that another one cuts short.
    ///
    /// # Errors
    /// `Setup`, with the remedy, if a setting is wrong or the store does not open.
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
