//! Moving the sessions that a request from another site has started. See `session::cross_site`.

use std::{mem, sync::Arc};

use super::SessionMut;
use crate::{
    Error,
    model::{Attributes, Birth, Key, Login, ParentKind, SessionData, Standing, Transient},
};

impl SessionMut<'_, '_> {
    pub(crate) fn set_cross_site(&mut self, is_cross_site: bool) {
        self.step.changed |=
            mem::replace(&mut self.parent.is_cross_site, is_cross_site) != is_cross_site;
    }

    /// Copies of all sessions, to move elsewhere. There are none unless the parent began with a
    /// request from another site and the caller's token opens all of it.
    pub(crate) fn hand_over(&mut self) -> Vec<(Option<Key>, SessionData)> {
        if !(self.parent.is_live()
            && self.parent.is_cross_site
            && self.standing == Standing::Current)
        {
            return Vec::new();
        }
        let copies =
            self.parent.sessions().map(|(key, data)| (key.cloned(), data.clone())).collect();
        // Each copy of a first factor would have attempts of its own, so only one caller gets it.
        let children = self.parent.children.iter_mut().map(|child| &mut child.data);
        for data in children.chain([&mut self.parent.root]) {
            self.step.changed |= data.transient.take().is_some();
        }
        self.parent.recount(self.step.policy);
        copies
    }

    /// Takes in a session of another parent of the same browser. Returns the login that it replaced.
    pub(crate) fn take_in(&mut self, source: &SessionData) -> Result<Option<Arc<Login>>, Error> {
        let login = source.login.as_deref().filter(|login| !login.is_link());
        let awaits_factor = source.transient.as_ref().is_some_and(|it| it.first_factor.is_some());
        let replaced = self.login().filter(|_| login.is_some()).cloned();
        // What the hook gave the source, no request wrote.
        let defaults = self.first_attributes(Birth::Empty)?;
        let written =
            source.attributes.iter().filter(|(name, json)| defaults.get(name) != Some(json));
        let written = written.map(|(name, json)| (name, Some(json))).collect::<Vec<_>>();
        // Before the login, which must not stay without its renewal if the attributes do not fit.
        let added =
            written.iter().map(|(name, json)| Attributes::cost(name, json.unwrap_or_default()));
        let old = self.attributes()?;
        let removed =
            written.iter().filter_map(|(name, _)| Some(Attributes::cost(name, old.get(name)?)));
        let (added, removed) = (
            added.sum::<usize>()
                + login.map_or(0, Login::bytes)
                + source.transient.as_deref().map_or(0, Transient::bytes),
            removed.sum::<usize>(),
        );
        let created = if self.data().is_some() {
            0
        } else {
            old.bytes() + source.bytes_without_payload(self.key)
        };
        self.check_growth(self.parent.bytes + created + added - removed)?;

        match (login, self.parent.kind) {
            (Some(login), ParentKind::Remember) => self.remember(login, None)?,
            (Some(login), ParentKind::Browser) => drop(self.log_in(login.clone(), None)?),
            (None, _) => self.create()?,
        }
        if !written.is_empty() {
            self.write(None, written.into_iter())?;
        }
        if let Some(source) = &source.transient {
            self.change_transient(|own| {
                own.first_factor = source.first_factor.clone().or(own.first_factor.take());
                own.flashes.extend_from_slice(&source.flashes);
            })?;
        }
        if let Some(start) = source.lifetime_start.filter(|_| login.is_none() && !awaits_factor) {
            self.start_lifetime(start.get())?;
        }
        if let Some(idle) = source.idle {
            self.set_idle_timeout(idle)?;
        }
        Ok(replaced)
    }
}
