//! Finding and revoking logins by their principal.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    net::IpAddr,
    str::FromStr,
    sync::Arc,
    time::SystemTime,
};

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Auth, Principal, Subject};
use crate::{
    EndReason, Error, ErrorKind, SessionId,
    model::{Key, Login, Millis, Parent, ParentKind, SessionData, StepContext, to_system_time},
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

/// The metadata of one login of a principal. A session's login and its remembered copy are one.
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

    /// The site: the key of the child that it was made on; `None` for a parent.
    pub fn key(&self) -> Option<&str> {
        self.key.as_ref().map(Key::as_str)
    }

    /// The session that used it last; `None` if it is only remembered and has none.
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

fn is_of(login: &Login, principal: &Principal) -> bool {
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
                .pending_login()
                .is_none_or(|pending| data.min_generation <= pending.old_generation),
        })
    });
    found.collect()
}

impl Auth {
    /// The principal's logins on all nodes, oldest first, found through an index. Sessions that only
    /// run as it are not among them. Listing resets no idle timeout.
    ///
    /// # Errors
    /// If the store fails, and after shutdown has begun.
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
        Ok(by_id
            .into_values()
            .filter(|info| info.is_authenticated || info.outlives_session)
            .collect())
    }

    /// Ends the session that holds this login, and forgets it if it was remembered. Returns whether
    /// the principal had such a login, so an id from a user can end no one else's.
    ///
    /// # Errors
    /// If the store fails, and after shutdown has begun. It is safe to repeat.
    pub async fn revoke(&self, principal: &Principal, login: LoginId) -> Result<bool, Error> {
        Ok(!self.revoke_where(principal, move |_, other| other.id == login.0).await?.is_empty())
    }

    /// Revokes every login of the principal, and returns how many there were.
    ///
    /// # Errors
    /// If the store fails, and after shutdown has begun. It is safe to repeat.
    pub async fn revoke_all(&self, principal: &Principal) -> Result<usize, Error> {
        Ok(self.revoke_where(principal, |_, _| true).await?.len())
    }

    /// `is_chosen` gets each of the principal's logins with the parent that holds it.
    pub(super) async fn revoke_where(
        &self,
        principal: &Principal,
        is_chosen: impl Fn(Uuid, &Login) -> bool + Clone + Send + Sync + 'static,
    ) -> Result<BTreeSet<Uuid>, Error> {
        let sessions = &self.0.sessions;
        let parents = sessions.engine().find_by_login(principal.name()).await?;
        let principal = Arc::new(principal.clone());
        let endings = stream::iter(parents).map(|parent| {
            let (principal, is_chosen) = (principal.clone(), is_chosen.clone());
            let is_target =
                move |login: &Login| is_of(login, &principal) && is_chosen(parent, login);
            async move {
                let test = is_target.clone();
                let holds_target =
                    move |data: &SessionData| data.login.as_deref().is_some_and(&test);
                let ended = sessions.end_where(parent, EndReason::Revoked, holds_target).await?;
                let revoked =
                    ended.into_iter().filter(|login| is_target(login) && !login.is_link());
                Ok(revoked.map(|login| login.id).collect::<Vec<_>>())
            }
        });
        // One parent's failure must not spare the others.
        let outcomes: Vec<Result<_, Error>> =
            endings.buffer_unordered(CONCURRENT_CALLS).collect().await;
        Ok(outcomes.into_iter().collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
    }
}

impl Subject {
    /// Revokes every login of the real principal but this one, and returns how many there were.
    ///
    /// If this login is remembered, its remember-me cookie is replaced, so that a stolen copy stops
    /// working too. Where there is no response to carry a cookie, it is no longer remembered.
    ///
    /// # Errors
    /// `Unauthenticated` unless the subject is authenticated.
    pub async fn revoke_others(&self) -> Result<usize, Error> {
        let login = self.require_authenticated().await?.login;
        let (own, session) = (login.id, self.login_session());
        let own_parent = self.session.read(|session| Ok(session.parent().id)).await?;
        let kept = [Some(own_parent), session.replace_remember_me_token(own).await?];
        let is_other =
            move |parent, login: &Login| login.id != own || !kept.contains(&Some(parent));
        let mut revoked = BTreeSet::new();
        for principal in login.identities() {
            revoked.append(&mut self.auth.revoke_where(principal, is_other).await?);
        }
        revoked.remove(&own);
        Ok(revoked.len())
    }
}
