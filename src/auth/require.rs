//! What a request must meet to pass a guard. `web::guard` makes a middleware of it.
//!
//! Invariant: each method only adds a demand; none lets more requests through.

use std::{fmt::Display, time::Duration};

use super::{Identity, Permission, Subject, login_page::LoginPage, subject::permit_if};
use crate::{Error, ErrorKind, model::millis};

/// The login that a request needs. Use it in [`Rules`](super::Rules), or by itself as a middleware
/// around a scope, a resource or a route. It must run inside the session middleware.
///
/// Each method adds a demand, and all demands must hold. Without a suitable login the answer is a
/// 401, or for a browser a redirect to the login page. A login that lacks a role or permission gets
/// a 403. A response that needed a login gets `Cache-Control: no-store`, unless the handler sets
/// that header.
///
/// ```
/// # use std::time::Duration;
/// # use actix_subsession::auth::Require;
/// # use actix_web::web;
/// let fresh_manager = Require::authenticated().role("manager").within(Duration::from_secs(300));
/// let payouts = web::scope("/payouts").wrap(fresh_manager);
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Require {
    level: Level,
    realms: Vec<String>,
    roles: Vec<String>,
    permissions: Vec<Permission>,
    within: Option<Duration>,
    needs_second_factor: bool,
    pub(crate) forbids_creation: bool,
    is_passive: bool,
    pub(crate) login_page: Option<LoginPage>,
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
enum Level {
    Anonymous,
    Remembered,
    Authenticated,
}

impl Require {
    fn at(level: Level) -> Self {
        Self {
            level,
            realms: Vec::new(),
            roles: Vec::new(),
            permissions: Vec::new(),
            within: None,
            needs_second_factor: false,
            forbids_creation: false,
            is_passive: false,
            login_page: None,
        }
    }

    /// Lets everybody in, without a look at the session. Adding a demand such as
    /// [`role`](Self::role) turns it into [`authenticated`](Self::authenticated).
    pub fn anonymous() -> Self {
        Self::at(Level::Anonymous)
    }

    /// Demands a principal that logged in during this session, or that has an API token.
    pub fn authenticated() -> Self {
        Self::at(Level::Authenticated)
    }

    /// Demands a principal that is authenticated or only remembered.
    pub fn authenticated_or_remembered() -> Self {
        Self::at(Level::Remembered)
    }

    fn with_login(mut self) -> Self {
        if self.level == Level::Anonymous {
            self.level = Level::Authenticated;
        }
        self
    }

    /// Demands that the principal, or one of its [aliases](Identity::aliases), belongs to this
    /// realm. A login from another realm counts as no login. If you name several realms, the login
    /// must belong to each.
    pub fn realm(mut self, realm: impl Into<String>) -> Self {
        self.realms.push(realm.into());
        self.with_login()
    }

    /// Demands this role.
    pub fn role(mut self, role: impl Into<String>) -> Self {
        self.roles.push(role.into());
        self.with_login()
    }

    /// Demands a permission that implies this one, which is given as text or as a [`Permission`].
    ///
    /// # Panics
    /// If the text is not a valid permission.
    pub fn permission(
        mut self,
        permission: impl TryInto<Permission, Error: Display> + Display,
    ) -> Self {
        let text = permission.to_string();
        let parsed = permission.try_into().unwrap_or_else(|error| panic!("{text:?}: {error}"));
        self.permissions.push(parsed);
        self.with_login()
    }

    /// Demands an authenticated login that is at most `span` old. If you call it several times, the
    /// shortest time counts. An API token never meets this, however new it is.
    pub fn within(mut self, span: Duration) -> Self {
        self.within = Some(self.within.map_or(span, |earlier| earlier.min(span)));
        self.level = Level::Authenticated;
        self
    }

    /// Demands an authenticated login that gave a second factor. Add [`within`](Self::within) to
    /// demand a recent one.
    pub fn second_factor(mut self) -> Self {
        (self.needs_second_factor, self.level) = (true, Level::Authenticated);
        self
    }

    /// The request may use sessions that exist, and a call that would create one fails with 403.
    pub fn no_session_creation(mut self) -> Self {
        self.forbids_creation = true;
        self
    }

    /// Keeps the check from resetting the idle timeout, for a route that is polled.
    pub fn passive(mut self) -> Self {
        self.is_passive = true;
        self
    }

    /// Sends browsers here in place of the [`login_page`](super::AuthBuilder::login_page) of the
    /// `Auth`.
    ///
    /// # Panics
    /// If `path` is not a path.
    pub fn login_page(mut self, path: impl Into<String>) -> Self {
        let page = LoginPage(path.into());
        page.check().unwrap_or_else(|error| panic!("{error}"));
        self.login_page = Some(page);
        self
    }

    pub(crate) fn needs_login(&self) -> bool {
        self.level > Level::Anonymous
    }

    /// Checks the demands on the login, for a rule that [`needs_login`](Self::needs_login).
    pub(crate) async fn check(&self, subject: Subject) -> Result<(), Error> {
        let subject = if self.is_passive { subject.passive() } else { subject };
        self.realms.iter().try_for_each(|realm| subject.auth.check_realm(realm))?;
        let identity = subject.identity().await?.filter(|identity| self.accepts(identity));
        let identity = identity.ok_or_else(|| subject.login_needed())?;

        let now = subject.auth.0.sessions.engine().now();
        if self.needs_second_factor && !identity.has_second_factor() {
            return Err(Error::new(
                ErrorKind::Unauthenticated,
                "this needs a login with a second factor",
            ));
        }
        // Or whoever holds an old login could issue a token and count as recent.
        let is_too_old = |span| {
            identity.is_token() || now.saturating_sub(identity.login.authenticated) > millis(span)
        };
        if self.within.is_some_and(is_too_old) {
            return Err(Error::new(ErrorKind::Unauthenticated, "this needs a more recent login"));
        }
        if self.roles.is_empty() && self.permissions.is_empty() {
            return Ok(());
        }
        let held = subject.grants(&identity).await?;
        permit_if(
            self.roles.iter().all(|role| held.has_role(role))
                && self.permissions.iter().all(|permission| held.permits(permission)),
        )
    }

    fn accepts(&self, identity: &Identity) -> bool {
        let is_in = |realm: &String| identity.in_effect().any(|one| one.realm() == realm);
        (identity.is_authenticated() || self.level == Level::Remembered)
            && self.realms.iter().all(is_in)
    }
}
