//! What a call can do to a login.

use std::sync::Arc;

use super::SessionMut;
use crate::{
    Error,
    model::{Attributes, Birth, Key, Login, SessionData},
};

impl SessionMut<'_, '_> {
    pub(crate) fn login(&self) -> Option<&Arc<Login>> {
        self.data()?.login.as_ref()
    }

    /// Replaces the login and keeps the attributes. It creates the session.
    pub(crate) fn set_login(&mut self, login: Option<Login>) -> Result<(), Error> {
        self.install(self.attributes()?.into_owned(), login)
    }

    /// Replaces the login, and drops the attributes that somebody else left in the session.
    pub(crate) fn set_login_afresh(&mut self, login: Login) -> Result<(), Error> {
        let birth = match &self.parent.root.login {
            Some(other) if other.principal != login.principal => Birth::Empty,
            _ => self.policy().birth,
        };
        self.install(self.first_attributes(birth)?, Some(login))
    }

    fn install(&mut self, attributes: Arc<Attributes>, login: Option<Login>) -> Result<(), Error> {
        let login = login.map(Arc::new);
        let Some(old) = self.data() else { return self.create_session(attributes, login) };
        let new = SessionData { attributes, login, ..old.clone() };
        self.check_growth(self.parent.bytes + new.payload_bytes() - old.payload_bytes())?;
        *self.data_mut() = new;
        self.step.logins_changed = true;
        self.parent.recount(self.step.policy);
        Ok(())
    }

    /// Gives `link` to the session `key`, if it has no login and this call used or created it.
    pub(crate) fn set_link(&mut self, key: Option<&Key>, link: &Arc<Login>) {
        let position = match key.map(|key| self.parent.position(key)) {
            None if self.parent.is_live() => None,
            Some(Ok(position)) => Some(position),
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
