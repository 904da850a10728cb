use std::{iter, mem, num::NonZeroU64, sync::Arc};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Attributes, Client, Digest, EndReason, Event, EventKind, Info, Key, Kind, Login, LoginTerm,
    Millis, NEVER, PARENT, Rules, Serial, SessionId, Turn, search,
};

/// What a session counts towards the limits before it holds anything.
const NODE_BYTES: usize = 96;

/// How many ended children's reasons are kept: a few for a late question, many for a node that
/// polls on behalf of `ended()`.
const DEPARTED: usize = 8;
const DEPARTED_IF_WATCHED: usize = 256;

/// What a parent and a child have in common.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Node {
    pub(crate) serial: Serial,
    /// The oldest generation of the token whose handles may still use this session.
    pub(crate) since: u32,
    pub(crate) created: Millis,
    pub(crate) accessed: Millis,
    /// The last access that the store knows of.
    pub(crate) saved: Millis,
    /// `None` follows the setting.
    pub(crate) idle: Option<NonZeroU64>,
    /// Shared until written, so births, forks and snapshots copy nothing.
    pub(crate) attributes: Arc<Attributes>,
    pub(crate) login: Option<Arc<Login>>,
    pub(crate) client: Option<Arc<Client>>,
}

impl Default for Node {
    fn default() -> Self {
        Self {
            serial: PARENT,
            since: 0,
            created: 0,
            accessed: 0,
            saved: 0,
            idle: None,
            attributes: Attributes::none(),
            login: None,
            client: None,
        }
    }
}

impl Node {
    fn bytes(&self) -> usize {
        NODE_BYTES + self.payload_bytes()
    }

    /// A client can give each child another agent, so that counts too.
    fn bytes_as_child(&self, key: &Key) -> usize {
        key.as_str().len() + self.bytes() + self.client.as_deref().map_or(0, Client::bytes)
    }

    pub(super) fn payload_bytes(&self) -> usize {
        self.attributes.bytes() + self.login.as_deref().map_or(0, Login::bytes)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Child {
    pub(crate) key: Key,
    pub(crate) node: Node,
}

impl Child {
    pub(super) fn bytes(&self) -> usize {
        self.node.bytes_as_child(&self.key)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Life {
    /// Not written yet, or not known here.
    Unborn,
    Live,
    Ended(EndReason, Millis),
}

/// What a parent adds to the process's statistics.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Tally {
    pub(crate) parents: u32,
    pub(crate) children: u32,
    pub(crate) bytes: usize,
}

/// The sessions of one browser.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Parent {
    pub(crate) id: Uuid,
    pub(crate) kind: Kind,
    pub(crate) life: Life,
    pub(crate) digest: Digest,
    /// How often the secret was replaced.
    pub(crate) generation: u32,
    /// The last serial given to a child.
    pub(crate) births: Serial,
    /// Some node waits for an end in here, so the store must keep the reason for a moment.
    pub(crate) watched: bool,
    /// Secrets replaced lately, and when.
    pub(crate) retired: Box<[(Digest, Millis)]>,
    pub(crate) departed: Box<[(Serial, EndReason)]>,
    pub(crate) root: Node,
    /// Sorted by key.
    pub(crate) children: Vec<Child>,
    pub(super) bytes: usize,
    /// No session in here expires before this. Use moves the real deadline later, never this.
    pub(super) check_at: Millis,
}

impl Parent {
    pub(crate) fn unborn(id: Uuid) -> Self {
        Self {
            id,
            kind: Kind::Browser,
            life: Life::Unborn,
            digest: Digest::default(),
            generation: 0,
            births: PARENT,
            watched: false,
            retired: Box::default(),
            departed: Box::default(),
            root: Node::default(),
            children: Vec::new(),
            bytes: NODE_BYTES,
            check_at: NEVER,
        }
    }

    pub(crate) fn is_live(&self) -> bool {
        self.life == Life::Live
    }

    pub(crate) fn tally(&self) -> Tally {
        match (self.life, self.kind) {
            (Life::Live, Kind::Browser) => {
                Tally { parents: 1, children: self.children.len() as u32, bytes: self.bytes }
            }
            (Life::Live, Kind::Remember) => Tally { bytes: self.bytes, ..Tally::default() },
            _ => Tally::default(),
        }
    }

    /// The parent itself, without a key, then its children.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = (Option<&Key>, &Node)> {
        let children = self.children.iter().map(|child| (Some(&child.key), &child.node));
        iter::once((None, &self.root)).chain(children)
    }

    pub(crate) fn position(&self, key: &Key) -> Result<usize, usize> {
        search::by_name(&self.children, key.as_str(), |child| child.key.as_str().as_bytes())
    }

    pub(crate) fn login_terms(&self) -> Vec<LoginTerm> {
        let logins = self.nodes().filter_map(|(_, node)| node.login.as_deref());
        let mut terms: Vec<_> =
            logins.flat_map(Login::identities).map(|one| LoginTerm::of(one.name())).collect();
        terms.sort_unstable();
        terms.dedup();
        terms
    }

    /// Brings the derived fields up to date after any change but a plain write.
    pub(crate) fn recount(&mut self, rules: &Rules) {
        self.bytes = self.root.bytes() + self.children.iter().map(Child::bytes).sum::<usize>();
        self.check_at = self.next_expiry(rules);
    }

    pub(crate) fn check_at(&self) -> Millis {
        self.check_at
    }

    pub(crate) fn idle_timeout(&self, node: &Node, rules: &Rules) -> Millis {
        node.idle.map(NonZeroU64::get).unwrap_or(match (self.kind, node.serial) {
            (Kind::Remember, _) => rules.remember_for,
            (Kind::Browser, PARENT) => rules.parent_idle,
            (Kind::Browser, _) => rules.child_idle,
        })
    }

    fn idle_at(&self, node: &Node, rules: &Rules) -> Millis {
        // Use does not prolong a remembered login.
        let since = match (self.kind, &node.login) {
            (Kind::Remember, Some(login)) => login.authenticated,
            _ => node.accessed,
        };
        since.saturating_add(self.idle_timeout(node, rules))
    }

    /// When and why the parent ends if it is not used again.
    pub(crate) fn own_expiry(&self, rules: &Rules) -> (Millis, EndReason) {
        let idle_at = self.idle_at(&self.root, rules);
        let too_old_at = self.root.created.saturating_add(rules.lifetime);
        if self.kind == Kind::Browser && too_old_at <= idle_at {
            (too_old_at, EndReason::Lifetime)
        } else {
            (idle_at, EndReason::Idle)
        }
    }

    pub(crate) fn next_expiry(&self, rules: &Rules) -> Millis {
        if !self.is_live() {
            return NEVER;
        }
        let children = self.children.iter().map(|child| self.idle_at(&child.node, rules));
        children.fold(self.own_expiry(rules).0, Millis::min)
    }

    /// Ends whatever has expired, with the reasons that a punctual timer would have given.
    pub(crate) fn expire(&mut self, turn: &mut Turn<'_>) {
        if turn.now < self.check_at {
            return;
        }
        let rules = turn.rules;
        let (own_at, reason) = self.own_expiry(rules);
        let limit = turn.now.min(own_at);
        self.end_children(turn, EndReason::Idle, |parent, child| {
            parent.idle_at(&child.node, rules) <= limit
        });
        if own_at <= turn.now {
            self.end(turn, reason);
        }
    }

    pub(crate) fn end_children(
        &mut self,
        turn: &mut Turn<'_>,
        reason: EndReason,
        mut is_chosen: impl FnMut(&Self, &Child) -> bool,
    ) {
        let mut index = 0;
        while let Some(child) = self.children.get(index) {
            if is_chosen(self, child) {
                self.remove_child(turn, index, reason);
            } else {
                index += 1;
            }
        }
        if self.kind == Kind::Remember && self.children.is_empty() {
            self.end(turn, reason);
        }
        self.recount(turn.rules);
    }

    pub(super) fn remove_child(&mut self, turn: &mut Turn<'_>, index: usize, reason: EndReason) {
        let child = self.children.remove(index);
        let kept = if self.watched { DEPARTED_IF_WATCHED } else { DEPARTED };
        let newest_first =
            iter::once((child.node.serial, reason)).chain(self.departed.iter().copied());
        self.departed = newest_first.take(kept).collect();
        self.report(turn, EventKind::Ended, Some(&child.key), &child.node, Some(reason));
    }

    /// Ends the children, then the parent, and keeps only what explains that.
    pub(crate) fn end(&mut self, turn: &mut Turn<'_>, reason: EndReason) {
        if !self.is_live() {
            return;
        }
        self.life = Life::Ended(reason, turn.now);
        for child in mem::take(&mut self.children) {
            let reason = self.child_end_reason(child.node.serial);
            self.report(turn, EventKind::Ended, Some(&child.key), &child.node, Some(reason));
        }
        let root = mem::take(&mut self.root);
        self.report(turn, EventKind::Ended, None, &root, Some(reason));
        self.digest = Digest::default();
        self.retired = Box::default();
        self.recount(turn.rules);
    }

    /// Takes note that the record is gone. Whoever removed it has sent the events.
    pub(crate) fn vanish(&mut self, now: Millis) {
        if self.is_live() {
            *self = Self { life: Life::Ended(EndReason::Unknown, now), ..Self::unborn(self.id) };
        }
    }

    /// Why the child with this serial is gone.
    pub(super) fn child_end_reason(&self, serial: Serial) -> EndReason {
        let departed = self.departed.iter().find(|(gone, _)| *gone == serial);
        departed.map(|(_, reason)| *reason).unwrap_or(match self.life {
            Life::Ended(EndReason::Shutdown, _) => EndReason::Shutdown,
            Life::Ended(..) | Life::Unborn => EndReason::ParentEnded,
            Life::Live => EndReason::Unknown,
        })
    }

    pub(super) fn report(
        &self,
        turn: &mut Turn<'_>,
        kind: EventKind,
        key: Option<&Key>,
        node: &Node,
        reason: Option<EndReason>,
    ) {
        turn.changed = true;
        turn.logins_changed |= node.login.is_some();
        if self.kind == Kind::Browser {
            let end = reason.map(|reason| (reason, node.attributes.clone()));
            turn.events.push(Event { kind, id: self.id_of(key, node), at: turn.now, end });
        }
    }

    pub(crate) fn id_of(&self, key: Option<&Key>, node: &Node) -> SessionId {
        SessionId { parent: self.id, child: key.map(|key| (key.clone(), node.serial)) }
    }

    pub(crate) fn info(&self, key: Option<&Key>, node: &Node, rules: &Rules) -> Info {
        Info {
            id: self.id_of(key, node),
            created: node.created,
            accessed: node.accessed,
            idle: self.idle_timeout(node, rules),
            expires: self.idle_at(node, rules).min(self.own_expiry(rules).0),
            bytes: key.map_or(self.bytes, |key| node.bytes_as_child(key)),
            client: node.client.clone(),
            is_new: false,
        }
    }
}
