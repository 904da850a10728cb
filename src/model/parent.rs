//! A parent and its children, and how they end.
//!
//! Invariants: the children are sorted by key, a serial is never given twice, and `bytes` and
//! `check_at` follow from the rest (see [`Parent::recount`]).

use std::{
    iter, mem,
    num::NonZeroU64,
    sync::{Arc, Weak},
};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Attributes, Birth, Client, Digest, EndReason, Event, EventKind, FirstFactor, Flash, Info, Key,
    Login, LoginRenewal, Millis, NEVER, PARENT, ParentKind, Policy, PrincipalHash, Serial,
    SessionId, StepContext, TokenLimits, search,
};

/// What a session counts towards the limits before it holds anything.
const SESSION_BYTES: usize = 96;

/// How many ended children's reasons are kept: a few for a late question, many for a node that
/// polls on behalf of `ended()`.
const KEPT_END_REASONS: usize = 8;
const KEPT_END_REASONS_IF_WATCHED: usize = 256;

/// What a parent and a child have in common.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SessionData {
    pub(crate) serial: Serial,
    /// The oldest generation of the token whose handles may still use this session.
    pub(crate) min_generation: u32,
    pub(crate) created: Millis,
    pub(crate) accessed: Millis,
    /// The last access that the store knows of.
    pub(crate) saved: Millis,
    /// `None` follows the setting.
    pub(crate) idle: Option<NonZeroU64>,
    /// When its own lifetime began, if it has one. See `expiry`.
    pub(crate) lifetime_start: Option<NonZeroU64>,
    /// Shared until written, so new children, forks and snapshots copy nothing.
    pub(crate) attributes: Arc<Attributes>,
    pub(crate) login: Option<Arc<Login>>,
    pub(crate) client: Option<Arc<Client>>,
    pub(crate) transient: Option<Arc<Transient>>,
}

/// What a session holds for a short while besides its attributes. No child or fork gets a copy.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Transient {
    pub(crate) first_factor: Option<FirstFactor>,
    /// Oldest first.
    pub(crate) flashes: Vec<Flash>,
}

impl Transient {
    pub(crate) fn into_shared(self) -> Option<Arc<Self>> {
        (self != Self::default()).then(|| Arc::new(self))
    }

    pub(super) fn bytes(&self) -> usize {
        self.first_factor.as_ref().map_or(0, FirstFactor::bytes)
            + self.flashes.iter().map(Flash::bytes).sum::<usize>()
    }
}

impl Default for SessionData {
    fn default() -> Self {
        Self {
            serial: PARENT,
            min_generation: 0,
            created: 0,
            accessed: 0,
            saved: 0,
            idle: None,
            lifetime_start: None,
            attributes: Attributes::none(),
            login: None,
            client: None,
            transient: None,
        }
    }
}

impl SessionData {
    fn bytes(&self) -> usize {
        SESSION_BYTES + self.payload_bytes()
    }

    /// A client can give each child another agent, so that counts too.
    fn bytes_as_child(&self, key: &Key) -> usize {
        key.as_str().len() + self.bytes() + self.client.as_deref().map_or(0, Client::bytes)
    }

    pub(super) fn bytes_without_payload(&self, key: Option<&Key>) -> usize {
        key.map_or(0, |key| self.bytes_as_child(key) - self.payload_bytes())
    }

    pub(super) fn payload_bytes(&self) -> usize {
        self.attributes.bytes()
            + self.transient.as_deref().map_or(0, Transient::bytes)
            + self.login.as_deref().map_or(0, Login::bytes)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Child {
    pub(crate) key: Key,
    pub(crate) data: SessionData,
}

impl Child {
    pub(super) fn bytes(&self) -> usize {
        self.data.bytes_as_child(&self.key)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Lifecycle {
    /// Not written yet, or not known here.
    NotCreated,
    Live,
    Ended(EndReason, Millis),
}

/// What a parent adds to the process's statistics.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Usage {
    pub(crate) parents: u32,
    pub(crate) children: u32,
    pub(crate) bytes: usize,
}

/// The sessions of one browser.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Parent {
    pub(crate) id: Uuid,
    pub(crate) kind: ParentKind,
    pub(crate) lifecycle: Lifecycle,
    pub(crate) digest: Digest,
    /// How often the secret was replaced.
    pub(crate) generation: u32,
    /// The last serial given to a child.
    pub(crate) last_serial: Serial,
    /// Some node waits for an end in here, so the store must keep the reason for a moment.
    pub(crate) watched: bool,
    /// Secrets replaced lately, and when.
    pub(crate) previous_secrets: Box<[(Digest, Millis)]>,
    pub(crate) login_renewal: Option<Arc<LoginRenewal>>,
    /// When one of its sessions last logged in, even if that has ended; zero if none has.
    pub(crate) last_login: Millis,
    /// It holds an API token, and nothing of a browser.
    pub(crate) api_token: Option<Arc<TokenLimits>>,
    /// A request from another site created it, and the browser has not taken it for its own.
    pub(crate) is_cross_site: bool,
    pub(crate) ended_children: Box<[(Serial, EndReason)]>,
    /// The timeouts that the record was stored under, if they differ from this node's.
    pub(crate) former_timeouts: Option<Box<super::Timeouts>>,
    pub(crate) root: SessionData,
    /// Sorted by key.
    pub(crate) children: Vec<Child>,
    pub(super) bytes: usize,
    /// No session in here expires before this. Use moves the real deadline later, never this.
    pub(super) check_at: Millis,
}

impl Parent {
    pub(crate) fn not_created(id: Uuid) -> Self {
        Self {
            id,
            kind: ParentKind::Browser,
            lifecycle: Lifecycle::NotCreated,
            digest: Digest::default(),
            generation: 0,
            last_serial: PARENT,
            watched: false,
            previous_secrets: Box::default(),
            login_renewal: None,
            last_login: 0,
            api_token: None,
            is_cross_site: false,
            ended_children: Box::default(),
            former_timeouts: None,
            root: SessionData::default(),
            children: Vec::new(),
            bytes: SESSION_BYTES,
            check_at: NEVER,
        }
    }

    pub(crate) fn is_live(&self) -> bool {
        self.lifecycle == Lifecycle::Live
    }

    pub(crate) fn usage(&self) -> Usage {
        match (self.lifecycle, self.kind) {
            (Lifecycle::Live, ParentKind::Browser) => {
                Usage { parents: 1, children: self.children.len() as u32, bytes: self.bytes }
            }
            (Lifecycle::Live, ParentKind::Remember) => {
                Usage { bytes: self.bytes, ..Usage::default() }
            }
            _ => Usage::default(),
        }
    }

    /// The parent itself, without a key, then its children.
    pub(crate) fn sessions(&self) -> impl Iterator<Item = (Option<&Key>, &SessionData)> {
        let children = self.children.iter().map(|child| (Some(&child.key), &child.data));
        iter::once((None, &self.root)).chain(children)
    }

    /// Completes a tentative step. It copies nothing if the former state has been dropped.
    pub(crate) fn apply_patches(&mut self) {
        let children = self.children.iter_mut().map(|child| &mut child.data);
        for data in iter::once(&mut self.root).chain(children) {
            Attributes::apply_patch(&mut data.attributes);
        }
    }

    /// The session `key` if it is alive, and the attributes that reading it gives. `None` if the
    /// parent is not alive, or if only the birth hook can tell.
    pub(crate) fn view_of(
        &self,
        key: Option<&Key>,
        policy: &Policy,
    ) -> Option<(Option<&SessionData>, Weak<Attributes>)> {
        let data = match key {
            _ if !self.is_live() => return None,
            Some(key) => self.position(key).ok().map(|position| &self.children[position].data),
            None => Some(&self.root),
        };
        let attributes = match (data, self.kind, policy.birth) {
            (Some(data), ..) => Arc::downgrade(&data.attributes),
            _ if policy.birth_hook.is_some() => return None,
            (None, ParentKind::Browser, Birth::CopyParent) => Arc::downgrade(&self.root.attributes),
            (None, ..) => Arc::downgrade(&Attributes::none()),
        };
        Some((data, attributes))
    }

    pub(crate) fn position(&self, key: &Key) -> Result<usize, usize> {
        search::by_name(&self.children, key.as_str(), |child| child.key.as_str().as_bytes())
    }

    pub(crate) fn principal_hashes(&self) -> Vec<PrincipalHash> {
        let logins = self.sessions().filter_map(|(_, data)| data.login.as_deref());
        let mut terms: Vec<_> =
            logins.flat_map(Login::identities).map(|one| PrincipalHash::of(one.name())).collect();
        terms.sort_unstable();
        terms.dedup();
        terms
    }

    /// Brings the derived fields up to date after any change but a plain write.
    pub(crate) fn recount(&mut self, policy: &Policy) {
        self.bytes = self.root.bytes() + self.children.iter().map(Child::bytes).sum::<usize>();
        self.check_at = self.next_expiry(policy);
    }

    pub(crate) fn check_at(&self) -> Millis {
        self.check_at
    }

    /// Ends each child for which `reason_for` gives a reason. It is asked once for each, in order.
    pub(super) fn end_children(
        &mut self,
        step: &mut StepContext<'_>,
        mut reason_for: impl FnMut(&Child) -> Option<EndReason>,
    ) {
        let (mut index, mut last_reason) = (0, EndReason::Invalidated);
        while let Some(child) = self.children.get(index) {
            match reason_for(child) {
                Some(reason) => {
                    self.remove_child(step, index, reason);
                    last_reason = reason;
                }
                None => index += 1,
            }
        }
        // These two exist only to hold logins.
        let holds_logins = self.kind == ParentKind::Remember || self.api_token.is_some();
        if holds_logins && self.sessions().all(|(_, data)| data.login.is_none()) {
            self.end(step, last_reason);
        }
        self.recount(step.policy);
    }

    pub(super) fn remove_child(
        &mut self,
        step: &mut StepContext<'_>,
        index: usize,
        reason: EndReason,
    ) {
        let child = self.children.remove(index);
        let kept = if self.watched { KEPT_END_REASONS_IF_WATCHED } else { KEPT_END_REASONS };
        let newest_first =
            iter::once((child.data.serial, reason)).chain(self.ended_children.iter().copied());
        self.ended_children = newest_first.take(kept).collect();
        self.emit(step, EventKind::Ended, Some(&child.key), &child.data, Some(reason));
    }

    /// Ends the children, then the parent, and keeps only what explains that.
    pub(crate) fn end(&mut self, step: &mut StepContext<'_>, reason: EndReason) {
        if !self.is_live() {
            return;
        }
        self.lifecycle = Lifecycle::Ended(reason, step.now);
        for child in mem::take(&mut self.children) {
            let reason = self.child_end_reason(child.data.serial);
            self.emit(step, EventKind::Ended, Some(&child.key), &child.data, Some(reason));
        }
        let root = mem::take(&mut self.root);
        self.emit(step, EventKind::Ended, None, &root, Some(reason));
        self.digest = Digest::default();
        self.previous_secrets = Box::default();
        self.login_renewal = None;
        self.recount(step.policy);
    }

    /// Takes note that the record is gone. Whoever removed it has sent the events.
    pub(crate) fn mark_deleted(&mut self, now: Millis) {
        if self.is_live() {
            *self = Self {
                lifecycle: Lifecycle::Ended(EndReason::Unknown, now),
                ..Self::not_created(self.id)
            };
        }
    }

    /// Why the child with this serial is gone.
    pub(super) fn child_end_reason(&self, serial: Serial) -> EndReason {
        let ended_children = self.ended_children.iter().find(|(gone, _)| *gone == serial);
        ended_children.map(|(_, reason)| *reason).unwrap_or(match self.lifecycle {
            Lifecycle::Ended(EndReason::Shutdown, _) => EndReason::Shutdown,
            Lifecycle::Ended(..) | Lifecycle::NotCreated => EndReason::ParentEnded,
            Lifecycle::Live => EndReason::Unknown,
        })
    }

    pub(super) fn emit(
        &self,
        step: &mut StepContext<'_>,
        kind: EventKind,
        key: Option<&Key>,
        data: &SessionData,
        reason: Option<EndReason>,
    ) {
        step.changed = true;
        step.logins_changed |= data.login.is_some();
        if self.kind == ParentKind::Browser {
            let end = reason.map(|reason| (reason, data.attributes.clone()));
            step.events.push(Event { kind, id: self.id_of(key, data), at: step.now, end });
        }
    }

    pub(crate) fn id_of(&self, key: Option<&Key>, data: &SessionData) -> SessionId {
        SessionId { parent: self.id, child: key.map(|key| (key.clone(), data.serial)) }
    }

    pub(crate) fn info(&self, key: Option<&Key>, data: &SessionData, policy: &Policy) -> Info {
        Info {
            id: self.id_of(key, data),
            created: data.created,
            accessed: data.accessed,
            idle: self.idle_timeout(data, policy),
            expires: self.expiry_of(data, policy),
            bytes: key.map_or(self.bytes, |key| data.bytes_as_child(key)),
            client: data.client.clone(),
            is_new: false,
        }
    }
}
