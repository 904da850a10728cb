//! Creating a session: a child, its parent if need be, or a fork.

use super::SessionMut;
use crate::{
    Error, ErrorKind,
    model::{
        Authority, Child, EndReason, EventKind, Key, Lifecycle, Serial, SessionData, WhenFull,
    },
};

impl SessionMut<'_, '_> {
    pub(crate) fn create(&mut self) -> Result<(), Error> {
        match Self::if_not_created(self.attributes()?) {
            Some(attributes) => self.change(|data| SessionData { attributes, ..data }),
            None => Ok(()),
        }
    }

    /// Replaces the session by what `change` makes of it, or creates it from a blank one.
    pub(super) fn change(
        &mut self,
        change: impl FnOnce(SessionData) -> SessionData,
    ) -> Result<(), Error> {
        let Some(old) = self.data() else { return self.create_session(change(self.new_data())) };
        let new = change(old.clone());
        self.check_growth(self.parent.bytes + new.payload_bytes() - old.payload_bytes())?;
        let logins_changed = new.login != old.login;
        self.step.logins_changed |= logins_changed;
        *self.data_mut() = new;
        self.parent.recount(self.step.policy);
        Ok(())
    }

    fn create_session(&mut self, data: SessionData) -> Result<(), Error> {
        self.check_creation()?;
        match self.key {
            Some(key) => {
                let serial = self.add_child(Child { key: key.clone(), data })?;
                self.outcome.child = Some(serial);
            }
            None => {
                self.check_growth(self.parent.bytes + data.payload_bytes())?;
                self.create_parent(data);
            }
        }
        Ok(())
    }

    fn new_data(&self) -> SessionData {
        let (client, first_client) = ((self.client)(), &self.parent.root.client);
        SessionData {
            min_generation: self.generation(),
            created: self.now(),
            accessed: self.now(),
            client: if client == *first_client { first_client.clone() } else { client },
            ..SessionData::default()
        }
    }

    fn create_parent(&mut self, root: SessionData) {
        if let Authority::Creator(digest, _) = self.access.authority {
            self.parent.digest = digest;
        }
        self.parent.lifecycle = Lifecycle::Live;
        self.parent.root = root;
        self.parent.recount(self.step.policy);
        self.parent.emit(self.step, EventKind::Created, None, &self.parent.root, None);
        self.outcome.generation = Some(self.parent.generation);
        self.outcome.created_parent = true;
    }

    fn add_child(&mut self, mut child: Child) -> Result<Serial, Error> {
        let serial = self.parent.last_serial.checked_add(1).ok_or_else(|| {
            Error::new(ErrorKind::TooManyChildren, "the session has used up its children's ids")
        })?;
        // A child with the same key can only be one that is hidden from the caller's old token.
        let replaces = self.parent.position(&child.key).is_ok();
        let ends_hidden = self.has_hidden() && (replaces || self.access.renewal.is_some());
        if replaces && self.access.renewal.is_none() {
            self.check_login_is_lost()?;
        }
        let evicted = if ends_hidden { None } else { self.child_to_evict()? };
        let freed = self.parent.children.iter().enumerate().filter(|(position, old)| {
            Some(*position) == evicted || (ends_hidden && self.standing.hides(&old.data))
        });
        let freed: usize = freed.map(|(_, old)| old.bytes()).sum();
        self.check_growth(self.parent.bytes + child.bytes() - freed)?;

        if !self.parent.is_live() {
            self.create_parent(SessionData {
                client: child.data.client.clone(),
                ..self.new_data()
            });
        }
        if ends_hidden {
            self.end_hidden();
        }
        let parent = &mut *self.parent;
        if let Some(position) = evicted {
            parent.remove_child(self.step, position, EndReason::Evicted);
        }
        (parent.last_serial, child.data.serial) = (serial, serial);
        parent.emit(self.step, EventKind::Created, Some(&child.key), &child.data, None);
        let (Ok(position) | Err(position)) = parent.position(&child.key);
        parent.children.reserve_exact(1);
        parent.children.insert(position, child);
        parent.recount(self.step.policy);
        self.locate();
        self.outcome.created_child = Some(serial);
        Ok(serial)
    }

    /// Fails if the session does not exist and the parent has no room for it.
    pub(crate) fn check_room(&self) -> Result<(), Error> {
        if self.data().is_some() || self.has_hidden() {
            Ok(())
        } else {
            self.child_to_evict().map(drop)
        }
    }

    fn child_to_evict(&self) -> Result<Option<usize>, Error> {
        let (children, max) = (&self.parent.children, self.policy().max_children);
        if children.len() < max {
            return Ok(None);
        }
        (0..children.len())
            .filter(|&position| Some(position) != self.position)
            .min_by_key(|&position| {
                (children[position].data.accessed, children[position].data.serial)
            })
            .filter(|_| self.policy().when_full == WhenFull::EvictLeastRecentlyUsed)
            .map(Some)
            .ok_or_else(|| {
                Error::new(
                    ErrorKind::TooManyChildren,
                    format!("the session has max_children ({max})"),
                )
            })
    }

    /// Makes the child `key` from this session's attributes and idle timeout, never its login.
    pub(crate) fn fork(&mut self, key: &Key) -> Result<Serial, Error> {
        let existing = self.parent.position(key).map(|at| &self.parent.children[at].data);
        if existing.is_ok_and(|data| !self.standing.hides(data)) {
            return Err(Error::new(ErrorKind::AlreadyExists, "a child with the fork's key exists"));
        }
        self.check_creation()?;
        let attributes = self.attributes()?.into_owned();
        let idle = self.key.and(self.data()).and_then(|data| data.idle);
        self.add_child(Child {
            key: key.clone(),
            data: SessionData { attributes, idle, ..self.new_data() },
        })
    }

    pub(crate) fn forbid_creation(&mut self) {
        self.may_create = false;
    }

    fn check_creation(&self) -> Result<(), Error> {
        if self.may_create {
            return Ok(());
        }
        let message = "a rule with `no_session_creation` forbids this request to create a session";
        Err(Error::new(ErrorKind::Forbidden, message))
    }
}
