//! What a call can do to a login.

use std::{num::NonZeroU64, sync::Arc};

use super::SessionMut;
use crate::{
    Error,
    model::{
        Birth, EndReason, Key, Login, LoginRole, Millis, PARENT, Serial, SessionData, TokenLimits,
        Transient,
    },
};

impl SessionMut<'_, '_> {
    pub(crate) fn login(&self) -> Option<&Arc<Login>> {
        self.data()?.login.as_ref()
    }

    /// Replaces the login and keeps the attributes. It creates the session.
    pub(crate) fn set_login(&mut self, login: Option<Login>) -> Result<(), Error> {
        let (attributes, login) = (self.attributes()?.into_owned(), login.map(Arc::new));
        self.change(|data| SessionData { attributes, login, ..data })
    }

    /// Puts a new login into the session, and starts its lifetime. The attributes stay unless they
    /// may be another principal's; `remembered` is who was remembered for this session.
    ///
    /// If the login covers the children, another principal's going also ends those that have no
    /// login of their own. It returns those.
    pub(crate) fn log_in(
        &mut self,
        login: Login,
        remembered: Option<&Login>,
    ) -> Result<Vec<Serial>, Error> {
        let (at, covers_children) = (login.authenticated, login.covers_children);
        let is_own = |other: &Login| other.principal == login.principal;
        // A child without a login may have its attributes from the parent.
        let keeps_attributes = match self.login() {
            Some(held) => is_own(held),
            None => {
                self.parent.root.login.as_deref().is_none_or(is_own)
                    && remembered.is_none_or(is_own)
            }
        };
        if keeps_attributes {
            self.set_login(Some(login))?
        } else {
            self.set_login_afresh(login)?
        }
        self.start_lifetime(at)?;
        if keeps_attributes || !covers_children {
            return Ok(Vec::new());
        }
        let shared_it = |data: &SessionData| data.serial != PARENT && data.login.is_none();
        let sessions = self.parent.sessions().map(|(_, data)| data);
        let ended = sessions.filter(|data| shared_it(data)).map(|data| data.serial).collect();
        self.end_where(EndReason::Invalidated, shared_it);
        Ok(ended)
    }

    /// Has the session's lifetime count from `at`. It creates the session.
    pub(crate) fn start_lifetime(&mut self, at: Millis) -> Result<(), Error> {
        self.create()?;
        self.data_mut().lifetime_start = NonZeroU64::new(at);
        self.parent.last_login = self.parent.last_login.max(at);
        self.parent.recount(self.step.policy);
        Ok(())
    }

    /// Keeps `login` in this child of a remember-me parent, for the usual time or only `until` then.
    pub(crate) fn remember(&mut self, login: &Login, until: Option<Millis>) -> Result<(), Error> {
        let role = LoginRole::Remembered { parent: Some(self.parent.id) };
        self.set_login(Some(Login { role, assumed: Vec::new(), ..login.clone() }))?;
        let remaining = until.map(|until| until.saturating_sub(login.authenticated).max(1));
        self.data_mut().idle = remaining.and_then(NonZeroU64::new);
        self.parent.recount(self.step.policy);
        Ok(())
    }

    /// Replaces the login, and drops the attributes that somebody else left in the session.
    fn set_login_afresh(&mut self, login: Login) -> Result<(), Error> {
        let birth = match &self.parent.root.login {
            Some(other) if other.principal != login.principal => Birth::Empty,
            _ => self.policy().birth,
        };
        let (attributes, login) = (self.first_attributes(birth)?, Some(Arc::new(login)));
        // The flash messages go too. A first factor is this login's own, or is dropped by the caller.
        let first_factor =
            self.data().and_then(|data| data.transient.as_ref()?.first_factor.clone());
        let transient = Transient { first_factor, ..Transient::default() }.into_shared();
        self.change(|data| SessionData { attributes, login, transient, ..data })
    }

    /// Changes the logins in all of the parent's sessions. It must not make them larger.
    pub(crate) fn update_logins(&mut self, update: impl Fn(&Login) -> Option<Login>) {
        let children = self.parent.children.iter_mut().map(|child| &mut child.data);
        for login in children.chain([&mut self.parent.root]).filter_map(|data| data.login.as_mut())
        {
            if let Some(new) = update(login).filter(|new| *new != **login) {
                *login = Arc::new(new);
                self.step.changed = true;
            }
        }
    }

    /// Makes the parent that this call has created one for an API token, with these limits.
    pub(crate) fn make_api_token(&mut self, idle: NonZeroU64, limits: TokenLimits) {
        self.data_mut().idle = Some(idle);
        (self.parent.root.idle, self.parent.api_token) = (Some(idle), Some(Arc::new(limits)));
        self.parent.digest = self.parent.digest.for_api_token();
        self.parent.recount(self.step.policy);
    }

    /// Gives `link` to the session `key`, if it has no login and this call used or created it.
    pub(crate) fn set_link(&mut self, key: Option<&Key>, link: &Arc<Login>) {
        let position = match key.map(|key| self.parent.position(key)) {
            None if self.parent.is_live() => None,
            Some(Ok(position)) if !self.standing.hides(&self.parent.children[position].data) => {
                Some(position)
            }
            _ => return,
        };
        let old = position.map_or(&self.parent.root, |at| &self.parent.children[at].data);
        let is_reached =
            key.is_none() || key == self.key || self.outcome.created_child == Some(old.serial);
        if old.login.is_some() || !is_reached {
            return;
        }
        let new = SessionData { login: Some(link.clone()), ..old.clone() };
        // A full session must not lock its user out.
        if self.check_size(self.parent.bytes + new.payload_bytes() - old.payload_bytes()).is_err() {
            return;
        }
        match position {
            Some(at) => self.parent.children[at].data = new,
            None => self.parent.root = new,
        }
        self.step.changed = true;
        self.step.logins_changed = true;
        self.parent.recount(self.step.policy);
    }
}
