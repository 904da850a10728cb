//! Finding logins by their principal.

use std::{collections::BTreeMap, fmt, net::IpAddr, str::FromStr, sync::Arc, time::SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Auth, Principal, RequestAccounts};
use crate::{
    Error, ErrorKind, SessionId,
    model::{Key, Login, Millis, Parent, ParentKind, Proof, StepContext, to_system_time},
    session::CONCURRENT_CALLS,
};

/// The public id of one login. It opens nothing, and is safe to show and to log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct LoginId(pub(super) Uuid);

impl fmt::Display for LoginId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for LoginId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let refusal = |cause| Error::caused(ErrorKind::InvalidInput, "a login id is a UUID", cause);
        Uuid::try_parse(text).map(Self).map_err(refusal)
    }
}

/// One login of a principal, from [`Auth::logins`]. A login and its remembered copy are listed
/// once.
#[derive(Debug, Clone)]
pub struct LoginInfo {
    login: Arc<Login>,
    key: Option<Key>,
    session: Option<SessionId>,
    accessed: Millis,
    outlives_session: bool,
    is_authenticated: bool,
    /// Its client has shown that it got the token.
    pub(super) is_delivered: bool,
}

impl LoginInfo {
    /// What [`Auth::revoke`] takes.
    pub fn id(&self) -> LoginId {
        LoginId(self.login.id)
    }

    /// The key of the child that logged in, or `None` for a parent.
    pub fn key(&self) -> Option<&str> {
        self.key.as_ref().map(Key::as_str)
    }

    /// The session that used the login last. `None` if the login is only remembered and has no
    /// session.
    pub fn session_id(&self) -> Option<&SessionId> {
        self.session.as_ref()
    }

    /// When the principal logged in.
    pub fn created(&self) -> SystemTime {
        to_system_time(self.login.authenticated)
    }

    /// When it was last used.
    pub fn last_access(&self) -> SystemTime {
        to_system_time(self.accessed)
    }

    /// Whether the server remembers it beyond its session.
    pub fn outlives_session(&self) -> bool {
        self.outlives_session
    }

    /// Whether it is an [API token](Auth::token).
    pub fn is_token(&self) -> bool {
        self.login.proof == Proof::Token
    }

    /// The address that the principal logged in from.
    pub fn address(&self) -> Option<IpAddr> {
        self.login.client.as_ref()?.address
    }

    /// The first 256 bytes of that client's `User-Agent`. It is the client's text: escape it.
    pub fn user_agent(&self) -> Option<&str> {
        self.login.client.as_ref()?.agent.as_deref()
    }

    fn merge(&mut self, other: &Self) {
        if other.session.is_some() && (self.session.is_none() || other.accessed > self.accessed) {
            self.session.clone_from(&other.session);
        }
        self.accessed = self.accessed.max(other.accessed);
        self.outlives_session |= other.outlives_session;
        self.is_authenticated |= other.is_authenticated;
        self.is_delivered |= other.is_delivered;
    }
}

pub(super) fn is_of(login: &Login, principal: &Principal) -> bool {
    login.identities().any(|one| one == principal)
}

fn logins_in(parent: &Parent, principal: &Principal) -> Vec<LoginInfo> {
    let is_remembered = parent.kind == ParentKind::Remember;
    let found = parent.sessions().filter_map(|(key, data)| {
        let login = data.login.as_ref().filter(|login| is_of(login, principal))?;
        Some(LoginInfo {
            login: login.clone(),
            key: key.filter(|key| **key != Key::of_remembered_parent()).cloned(),
            session: (!is_remembered).then(|| parent.id_of(key, data)),
            accessed: data.accessed,
            outlives_session: is_remembered,
            is_authenticated: login.is_authenticated(),
            is_delivered: parent
                .pending_token()
                .is_none_or(|pending| data.min_generation <= pending.old_generation),
        })
    });
    found.collect()
}

impl Auth {
    /// Lists the principal's logins on all nodes, oldest first, without resetting any idle timeout.
    ///
    /// The list leaves out sessions that only [run as](super::Subject::run_as) the principal, and
    /// logins that a new [stamp](super::Account::stamp) has outdated.
    ///
    /// # Errors
    /// If the store or a realm fails, and after shutdown has begun.
    pub async fn logins(&self, principal: &Principal) -> Result<Vec<LoginInfo>, Error> {
        let engine = self.0.sessions.engine();
        let looks = stream::iter(engine.find_by_login(principal.name()).await?).map(|parent| {
            let principal = principal.clone();
            engine.peek(parent, move |parent: &Parent, _: &StepContext<'_>| {
                logins_in(parent, &principal)
            })
        });
        let found: Vec<_> = looks.buffer_unordered(CONCURRENT_CALLS).try_concat().await?;
        let mut by_id = BTreeMap::<Uuid, LoginInfo>::new();
        for info in found {
            by_id.entry(info.login.id).and_modify(|known| known.merge(&info)).or_insert(info);
        }
        let mut listed = Vec::new();
        // The logins of one principal nearly always have the same accounts.
        let asked = RequestAccounts::default();
        for info in by_id.into_values().filter(|it| it.is_authenticated || it.outlives_session) {
            if !self.is_outdated(&info.login, &asked).await? {
                listed.push(info);
            }
        }
        Ok(listed)
    }
}
