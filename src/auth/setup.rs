//! The settings of one system's logins.

use std::{fmt, sync::Arc, time::Duration};

use super::{
    Principal, Realm, Strategy, Subject, WhenCapped, cache::AccountCache, cap::Cap,
    login_page::LoginPage, realm::Realms, second_factor::SecondFactorLimits,
};
use crate::{Error, ErrorKind, Session, Sessions, model::millis};

/// Which session holds a login.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoginOn {
    /// The session that the request selects. A login on the parent does not count for its children.
    /// This is the default.
    #[default]
    Selected,
    /// The parent, whichever child the request selects. The login counts for all children, so many
    /// tabs can share one login. A logout ends the parent.
    Parent,
}

/// The realms and login settings of one site. It also lists and revokes logins, and issues API
/// tokens.
///
/// Give it to an `App` or a `Scope` with `app_data`. A route uses the innermost `Auth`, which a
/// handler can also take as an argument. A login from a realm that this `Auth` does not have counts
/// as no login. Clones are cheap and share everything.
#[derive(Clone)]
pub struct Auth(pub(super) Arc<AuthSettings>);

pub(super) struct AuthSettings {
    pub(super) sessions: Sessions,
    pub(super) realms: Realms,
    pub(super) login_on: LoginOn,
    pub(super) login_page: Option<LoginPage>,
    pub(super) cap: Option<Cap>,
    pub(super) cache: Option<AccountCache>,
    pub(super) second_factor: SecondFactorLimits,
}

impl Auth {
    /// Starts with no realm, no login page, no cap on logins and no cache.
    pub fn builder(sessions: &Sessions) -> AuthBuilder {
        AuthBuilder(AuthSettings {
            sessions: sessions.clone(),
            realms: Realms::new(),
            login_on: LoginOn::default(),
            login_page: None,
            cap: None,
            cache: None,
            second_factor: SecondFactorLimits::default(),
        })
    }

    /// Returns the subject of any session, such as a sibling or one that was opened by id.
    pub fn subject(&self, session: Session) -> Subject {
        Subject::new(self.clone(), session)
    }

    /// Drops what this process has cached of the principal's grants.
    pub fn invalidate_grants(&self, principal: &Principal) {
        self.0.cache.iter().for_each(|cache| cache.invalidate(principal));
    }

    /// Drops all grants that this process has cached.
    pub fn invalidate_all_grants(&self) {
        self.0.cache.iter().for_each(AccountCache::invalidate_all);
    }

    pub(super) fn check_realm(&self, realm: &str) -> Result<(), Error> {
        if self.0.realms.has(realm) {
            return Ok(());
        }
        Err(bad(format!("this `Auth` has no realm {realm:?}; add it with `AuthBuilder::realm`")))
    }

    pub(crate) fn sessions(&self) -> &Sessions {
        &self.0.sessions
    }

    pub(crate) fn login_page(&self) -> Option<&LoginPage> {
        self.0.login_page.as_ref()
    }
}

/// Sets up an [`Auth`].
#[derive(Debug)]
#[must_use]
pub struct AuthBuilder(AuthSettings);

impl AuthBuilder {
    /// Adds a realm. Its `name` is stored with each login, so keep it across releases.
    pub fn realm(mut self, name: impl Into<String>, realm: impl Realm) -> Self {
        self.0.realms.add(name.into(), realm);
        self
    }

    /// How several realms decide on a login. Default: the first that accepts.
    pub fn strategy(mut self, strategy: Strategy) -> Self {
        self.0.realms.strategy = strategy;
        self
    }

    /// How long one call to a realm may take before it counts as an outage. Default: 10 s.
    pub fn realm_timeout(mut self, timeout: Duration) -> Self {
        self.0.realms.timeout = timeout;
        self
    }

    /// Which session holds a login. Default: the selected one.
    pub fn login_on(mut self, login_on: LoginOn) -> Self {
        self.0.login_on = login_on;
        self
    }

    /// Where a guard sends a browser that has to log in. Without one, it gets the 401.
    ///
    /// A segment `{key}` in `path` is replaced by the request's key. The redirect keeps the query
    /// parameters that select the child, and adds `next` for [`ReturnTo`](super::ReturnTo).
    pub fn login_page(mut self, path: impl Into<String>) -> Self {
        self.0.login_page = Some(LoginPage(path.into()));
        self
    }

    /// Lets each principal have at most `max` logins, on all nodes together. Default: any number.
    pub fn max_logins(mut self, max: usize, when_capped: WhenCapped) -> Self {
        self.0.cap = Some(Cap { max, when_capped });
        self
    }

    /// Keeps the grants of up to `capacity` principals for `keep_for`, in this process. By default
    /// each request asks the realm.
    ///
    /// What [`Realm::account`] says is kept as well, so a deleted account or a new stamp can then take
    /// that long to end a login.
    pub fn cache_grants(mut self, keep_for: Duration, capacity: usize) -> Self {
        self.0.cache = Some(AccountCache::new(millis(keep_for), capacity));
        self
    }

    /// How long a login waits for its second factor, and how many codes may be tried in that time.
    /// Default: 5 minutes and 5 attempts.
    pub fn second_factor_limits(mut self, timeout: Duration, attempts: u32) -> Self {
        self.0.second_factor = SecondFactorLimits { timeout: millis(timeout), attempts };
        self
    }

    /// Checks the settings.
    ///
    /// # Errors
    /// `Setup` if there is no realm, two realms share a name, a limit or a duration is zero, or the
    /// login page is not a path.
    pub fn build(self) -> Result<Auth, Error> {
        let AuthSettings { realms, login_page, cap, cache, second_factor, .. } = &self.0;
        let is_repeated = |name: &&str| realms.names().filter(|other| other == name).count() > 1;
        if realms.names().next().is_none() {
            return Err(bad("an `Auth` needs a realm; add one with `realm`".into()));
        }
        if let Some(name) = realms.names().find(is_repeated) {
            return Err(bad(format!("two realms are called {name:?}; rename one")));
        }
        let zeros = [
            ("realm_timeout", realms.timeout.is_zero()),
            ("second_factor_limits", second_factor.timeout == 0 || second_factor.attempts == 0),
            ("max_logins", cap.is_some_and(|cap| cap.max == 0)),
            ("cache_grants", cache.as_ref().is_some_and(|it| it.keep_for == 0 || it.capacity == 0)),
        ];
        if let Some((setting, _)) = zeros.iter().find(|(_, is_zero)| *is_zero) {
            return Err(bad(format!("{setting} was given zero; give more, or leave it unset")));
        }
        login_page.iter().try_for_each(LoginPage::check)?;
        Ok(Auth(Arc::new(self.0)))
    }
}

pub(super) fn bad(message: String) -> Error {
    Error::new(ErrorKind::Setup, message)
}

impl fmt::Debug for AuthSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Auth")
            .field("realms", &self.realms.names().collect::<Vec<_>>())
            .field("strategy", &self.realms.strategy)
            .field("login_on", &self.login_on)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Auth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
