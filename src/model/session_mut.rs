//! What an admitted call can do. Each change checks everything before it touches anything, so an
//! error or a panic leaves the parent as it was.

mod create;
mod cross_site;
mod login;
mod token;
mod transient;

use std::{borrow::Cow, iter, num::NonZeroU64, sync::Arc};

use super::{
    AccessDenied, AccessRequest, Admission, Attributes, Authority, Birth, Client, EndReason, Info,
    Key, Millis, Parent, ParentKind, Policy, Serial, SessionData, Standing, StepContext,
    Transaction,
};
use crate::{Error, ErrorKind};

/// What a handle learns from a call.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct CallOutcome {
    /// The generation of the caller's token, if the parent was alive.
    pub(crate) generation: Option<u32>,
    /// The handle's child, if it was alive.
    pub(crate) child: Option<Serial>,
    pub(crate) created_parent: bool,
    /// The last child that the call created.
    pub(crate) created_child: Option<Serial>,
    pub(crate) renewed: bool,
    /// The call was the first to present the token of a login.
    pub(crate) confirmed: bool,
    pub(crate) ended_child: bool,
    pub(crate) ended_parent: bool,
}

/// One call on one session, which may not exist yet.
pub(crate) struct SessionMut<'a, 'r> {
    parent: &'a mut Parent,
    step: &'a mut StepContext<'r>,
    access: AccessRequest,
    key: Option<&'a Key>,
    client: &'a dyn Fn() -> Option<Arc<Client>>,
    position: Option<usize>,
    standing: Standing,
    outcome: CallOutcome,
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
        let Admission { position, standing, generation } = parent.admit(&access, key, step)?;
        let presents_current =
            matches!(access.authority, Authority::Secret(..)) && standing == Standing::Current;
        if let Authority::Creator(_, kind) = access.authority {
            parent.kind = kind;
        }
        let outcome = CallOutcome {
            generation: parent.is_live().then_some(generation),
            confirmed: presents_current && parent.confirm_token(step),
            child: position.map(|position| parent.children[position].data.serial),
            ..CallOutcome::default()
        };
        if !access.passive {
            let child = position.map(|position| &mut parent.children[position].data);
            for data in child.into_iter().chain([&mut parent.root]) {
                data.accessed = data.accessed.max(step.now);
            }
        }
        Ok(Self {
            parent,
            step,
            access,
            key,
            client,
            position,
            standing,
            outcome,
            may_create: true,
        })
    }

    pub(crate) fn outcome(&self) -> CallOutcome {
        self.outcome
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

    /// Finds the child again after the list of children has changed.
    fn locate(&mut self) {
        let position = self.key.and_then(|key| self.parent.position(key).ok());
        self.position = position.filter(|at| !self.standing.hides(&self.parent.children[*at].data));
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

    /// The session's attributes, or those that it would be created with.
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
            let first = Self::if_not_created(base);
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
            let first = Self::if_not_created(base);
            self.write(first, iter::once((name, new.as_ref().map(J::as_ref))))?;
        }
        Ok(answer)
    }

    fn if_not_created(attributes: Cow<'_, Arc<Attributes>>) -> Option<Arc<Attributes>> {
        match attributes {
            Cow::Owned(first) => Some(first),
            Cow::Borrowed(_) => None,
        }
    }

    /// `first` holds the attributes of a session that is not created yet.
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
            return self.change(|data| SessionData { attributes, ..data });
        }
        let current = self.attributes()?;
        let removed: usize = changes.clone().map(|(name, _)| cost(name, current.get(name))).sum();
        let bytes = self.parent.bytes + added - removed;
        self.check_growth(bytes)?;
        let make_mut =
            if self.step.is_tentative { Attributes::make_patchable } else { Arc::make_mut };
        let attributes = make_mut(&mut self.data_mut().attributes);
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

    pub(crate) fn set_idle_timeout(&mut self, idle: NonZeroU64) -> Result<(), Error> {
        self.create()?;
        self.data_mut().idle = Some(idle);
        self.parent.recount(self.step.policy);
        Ok(())
    }

    /// Ends the session, if it is alive.
    pub(crate) fn end(&mut self, reason: EndReason) {
        let serial = self.data().map(|data| data.serial);
        self.end_where(reason, |data| Some(data.serial) == serial);
    }

    /// Ends every session that `is_chosen`. If that is the parent, all its children end too.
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
            self.parent.end_children(self.step, |child| is_chosen(&child.data).then_some(reason));
        }
        self.locate();
        self.outcome.ended_child = self.outcome.child.is_some() && self.position.is_none();
        self.outcome.ended_parent = !self.parent.is_live();
    }

    /// Asks a shared store to keep the reasons for ends until other nodes have seen them.
    pub(crate) fn mark_watched(&mut self) {
        if self.parent.is_live() && !self.parent.watched {
            self.parent.watched = true;
            self.step.changed = true;
        }
    }
}
