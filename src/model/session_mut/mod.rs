//! What an admitted call can do. Each change checks everything before it touches anything, so an
//! error or a panic leaves the parent as it was.

mod login;

use std::{borrow::Cow, iter, num::NonZeroU64, sync::Arc};

use super::{
    AccessDenied, AccessRequest, Attributes, Authority, Birth, Child, Client, Digest, EndReason,
    EventKind, Info, Key, Lifecycle, Login, Millis, Parent, ParentKind, Policy, Serial,
    SessionData, StepContext, Transaction, WhenFull,
};
use crate::{Error, ErrorKind};

/// How many replaced secrets are told from unknown ones during the grace period.
const MAX_RETIRED: usize = 32;

/// What a handle learns from a call.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct CallOutcome {
    /// The parent's generation, if it was alive.
    pub(crate) generation: Option<u32>,
    /// The handle's child, if it was alive.
    pub(crate) child: Option<Serial>,
    pub(crate) created_parent: bool,
    /// The last child that the call brought to life.
    pub(crate) created: Option<Serial>,
    pub(crate) renewed: bool,
    pub(crate) ended_child: bool,
    pub(crate) ended_parent: bool,
}

/// One call on one session, born or not.
pub(crate) struct SessionMut<'a, 'r> {
    parent: &'a mut Parent,
    step: &'a mut StepContext<'r>,
    access: AccessRequest,
    key: Option<&'a Key>,
    client: &'a dyn Fn() -> Option<Arc<Client>>,
    position: Option<usize>,
    observed: CallOutcome,
    may_create: bool,
}

impl<'a, 'r> SessionMut<'a, 'r> {
    pub(crate) fn begin(
        parent: &'a mut Parent,
        step: &'a mut StepContext<'r>,
        access: AccessRequest,
        key: Option<&'a Key>,
        client: &'a dyn Fn() -> Option<Arc<Client>>,
    ) -> Result<Self, AccessDenied> {
        let position = parent.admit(&access, key, step)?;
        if let Authority::Creator(_, kind) = access.authority {
            parent.kind = kind;
        }
        let observed = CallOutcome {
            generation: parent.is_live().then_some(parent.generation),
            child: position.map(|position| parent.children[position].data.serial),
            ..CallOutcome::default()
        };
        if !access.passive {
            let child = position.map(|position| &mut parent.children[position].data);
            for data in child.into_iter().chain([&mut parent.root]) {
                data.accessed = data.accessed.max(step.now);
            }
        }
        Ok(Self { parent, step, access, key, client, position, observed, may_create: true })
    }

    pub(crate) fn observed(&self) -> CallOutcome {
        self.observed
    }

    pub(crate) fn policy(&self) -> &'r Policy {
        self.step.policy
    }

    pub(crate) fn now(&self) -> Millis {
        self.step.now
    }

    pub(crate) fn parent(&self) -> &Parent {
        self.parent
    }

    /// The session, if it is alive.
    pub(crate) fn data(&self) -> Option<&SessionData> {
        match self.key {
            Some(_) => self.position.map(|position| &self.parent.children[position].data),
            None => self.parent.is_live().then_some(&self.parent.root),
        }
    }

    /// Only for a session that is alive.
    fn data_mut(&mut self) -> &mut SessionData {
        self.step.changed = true;
        match self.position {
            Some(position) => &mut self.parent.children[position].data,
            None => &mut self.parent.root,
        }
    }

    pub(crate) fn info(&self) -> Option<Info> {
        self.data().map(|data| self.parent.info(self.key, data, self.policy()))
    }

    /// The session's attributes, or those that it would be born with.
    pub(crate) fn attributes(&self) -> Result<Cow<'_, Arc<Attributes>>, Error> {
        match self.data() {
            Some(data) => Ok(Cow::Borrowed(&data.attributes)),
            None => self.first_attributes(self.policy().birth).map(Cow::Owned),
        }
    }

    fn first_attributes(&self, birth: Birth) -> Result<Arc<Attributes>, Error> {
        let (Some(key), ParentKind::Browser) = (self.key, self.parent.kind) else {
            return Ok(Attributes::none());
        };
        let mut attributes = match birth {
            Birth::CopyParent => self.parent.root.attributes.clone(),
            Birth::Empty => Attributes::none(),
        };
        if let Some(hook) = &self.policy().birth_hook {
            let mut transaction = Transaction::new(&attributes, self.policy());
            hook(key.as_str(), &mut transaction)?;
            for (name, value) in transaction.changes {
                Arc::make_mut(&mut attributes).put(&name, value.as_deref());
            }
        }
        Ok(attributes)
    }

    pub(crate) fn transact<T>(
        &mut self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let base = self.attributes()?;
        let mut transaction = Transaction::new(&base, self.policy());
        let answer = work(&mut transaction)?;
        let changes = transaction.changes;
        if !changes.is_empty() {
            let first = Self::if_unborn(base);
            self.write(
                first,
                changes.iter().map(|(name, value)| (name.as_str(), value.as_deref())),
            )?;
        }
        Ok(answer)
    }

    /// Replaces one attribute by what `work` makes of it; `None` is absent.
    pub(crate) fn replace<T, J: AsRef<str>>(
        &mut self,
        name: &str,
        work: impl FnOnce(Option<&str>) -> Result<(Option<J>, T), Error>,
    ) -> Result<T, Error> {
        let base = self.attributes()?;
        let old = base.get(name);
        let (new, answer) = work(old)?;
        if old.is_some() || new.is_some() {
            let first = Self::if_unborn(base);
            self.write(first, iter::once((name, new.as_ref().map(J::as_ref))))?;
        }
        Ok(answer)
    }

    fn if_unborn(attributes: Cow<'_, Arc<Attributes>>) -> Option<Arc<Attributes>> {
        match attributes {
            Cow::Owned(first) => Some(first),
            Cow::Borrowed(_) => None,
        }
    }

    /// `first` holds the attributes of a session that is not born yet.
    fn write<'c>(
        &mut self,
        first: Option<Arc<Attributes>>,
        changes: impl Iterator<Item = (&'c str, Option<&'c str>)> + Clone,
    ) -> Result<(), Error> {
        let cost =
            |name, value: Option<&str>| value.map_or(0, |value| Attributes::cost(name, value));
        let added: usize = changes.clone().map(|(name, value)| cost(name, value)).sum();
        if let Some(mut attributes) = first {
            self.check_size(added)?;
            changes.for_each(|(name, value)| Arc::make_mut(&mut attributes).put(name, value));
            return self.create_session(attributes, None);
        }
        let current = self.attributes()?;
        let removed: usize = changes.clone().map(|(name, _)| cost(name, current.get(name))).sum();
        let bytes = self.parent.bytes + added - removed;
        self.check_growth(bytes)?;
        let attributes = Arc::make_mut(&mut self.data_mut().attributes);
        changes.for_each(|(name, value)| attributes.put(name, value));
        self.parent.bytes = bytes;
        Ok(())
    }

    fn check_size(&self, bytes: usize) -> Result<(), Error> {
        if bytes > self.policy().max_parent_bytes {
            Err(self.policy().too_many_bytes())
        } else {
            Ok(())
        }
    }

    /// A parent that is over a limit, because the limit was lowered, may still shrink.
    fn check_growth(&self, bytes: usize) -> Result<(), Error> {
        if bytes <= self.parent.bytes {
            return Ok(());
        }
        self.check_size(bytes)?;
        if self.step.memory_is_full {
            return Err(Error::new(ErrorKind::Overloaded, "sessions are far past max_total_bytes"));
        }
        Ok(())
    }

    pub(crate) fn create(&mut self) -> Result<(), Error> {
        match Self::if_unborn(self.attributes()?) {
            Some(first) => self.create_session(first, None),
            None => Ok(()),
        }
    }

    fn create_session(
        &mut self,
        attributes: Arc<Attributes>,
        login: Option<Arc<Login>>,
    ) -> Result<(), Error> {
        self.check_creation()?;
        let data = SessionData { attributes, login, ..self.new_data() };
        match self.key {
            Some(key) => {
                let serial = self.add_child(Child { key: key.clone(), data })?;
                self.observed.child = Some(serial);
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
            min_generation: self.parent.generation,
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
        self.parent.report(self.step, EventKind::Created, None, &self.parent.root, None);
        self.observed.generation = Some(self.parent.generation);
        self.observed.created_parent = true;
    }

    fn add_child(&mut self, mut child: Child) -> Result<Serial, Error> {
        let serial = self.parent.last_serial.checked_add(1).ok_or_else(|| {
            Error::new(ErrorKind::TooManyChildren, "the session has used up its children's ids")
        })?;
        let evicted = self.child_to_evict()?;
        let freed = evicted.map_or(0, |position| self.parent.children[position].bytes());
        self.check_growth(self.parent.bytes + child.bytes() - freed)?;

        if !self.parent.is_live() {
            self.create_parent(SessionData {
                client: child.data.client.clone(),
                ..self.new_data()
            });
        }
        let parent = &mut *self.parent;
        if let Some(position) = evicted {
            parent.remove_child(self.step, position, EndReason::Evicted);
        }
        (parent.last_serial, child.data.serial) = (serial, serial);
        parent.report(self.step, EventKind::Created, Some(&child.key), &child.data, None);
        let (Ok(position) | Err(position)) = parent.position(&child.key);
        parent.children.reserve_exact(1);
        parent.children.insert(position, child);
        parent.recount(self.step.policy);
        self.position = self.key.and_then(|key| parent.position(key).ok());
        self.observed.created = Some(parent.last_serial);
        Ok(parent.last_serial)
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
        if self.parent.position(key).is_ok() {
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

    pub(crate) fn set_idle_timeout(&mut self, idle: NonZeroU64) -> Result<(), Error> {
        self.create()?;
        self.data_mut().idle = Some(idle);
        self.parent.recount(self.step.policy);
        Ok(())
    }

    pub(crate) fn renew(&mut self, digest: Digest) -> Result<(), Error> {
        self.create()?;
        if self.observed.created_parent {
            return Ok(());
        }
        let (now, grace, parent) = (self.now(), self.policy().renewal_grace, &mut *self.parent);
        let earlier = parent
            .previous_secrets
            .iter()
            .copied()
            .filter(|(_, at)| now < at.saturating_add(grace));
        parent.previous_secrets =
            iter::once((parent.digest, now)).chain(earlier).take(MAX_RETIRED).collect();
        parent.digest = digest;
        parent.generation = parent.generation.saturating_add(1);
        let generation = parent.generation;
        self.data_mut().min_generation = generation;
        let data = self.position.map_or(&self.parent.root, |at| &self.parent.children[at].data);
        self.parent.report(self.step, EventKind::Renewed, self.key, data, None);
        self.observed.generation = Some(generation);
        self.observed.renewed = true;
        Ok(())
    }

    /// Ends the session, if it is alive.
    pub(crate) fn end(&mut self, reason: EndReason) {
        let serial = self.data().map(|data| data.serial);
        self.end_where(reason, |data| Some(data.serial) == serial);
    }

    /// Ends every session of the family that `is_chosen`; with the parent go all.
    pub(crate) fn end_where(
        &mut self,
        reason: EndReason,
        is_chosen: impl Fn(&SessionData) -> bool,
    ) {
        if !self.parent.is_live() {
            return;
        }
        if is_chosen(&self.parent.root) {
            self.parent.end(self.step, reason);
        } else {
            self.parent.end_children(self.step, reason, |_, child| is_chosen(&child.data));
        }
        self.position = self.key.and_then(|key| self.parent.position(key).ok());
        self.observed.ended_child = self.observed.child.is_some() && self.position.is_none();
        self.observed.ended_parent = !self.parent.is_live();
    }

    /// Asks a shared store to keep the reasons for ends until other nodes have seen them.
    pub(crate) fn mark_watched(&mut self) {
        if self.parent.is_live() && !self.parent.watched {
            self.parent.watched = true;
            self.step.changed = true;
        }
    }
}
