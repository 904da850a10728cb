//! The handle on one session.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::AcqRel, Ordering::Acquire},
    },
};

use super::{
    CallKind, RequestState, Sessions,
    plan::{CallOptions, Pinned},
};
use crate::{
    Error, Info, SessionId,
    model::{CallOutcome, Key, PARENT, Policy, Serial},
};

/// A handle on one session, which is a parent or a child. Use it to read and write attributes.
///
/// A handler gets it as an argument, for the session that the middleware selected. It can be cloned
/// and sent to other tasks, and keeps working after the response has been sent.
///
/// There is nothing to save: when a write returns `Ok`, it has happened. Reading creates nothing,
/// and the first write creates the session. Each call is atomic, but another request can write
/// between two calls, so use [`update`](Self::update) or [`transact`](Self::transact) to change a
/// value based on its old one.
///
/// # Errors
/// Besides those listed with it, any call can fail with one of these [`ErrorKind`](crate::ErrorKind)s:
///
/// - `Ended`, once the session that this handle has seen is over. Only the request that called
///   [`invalidate`](Self::invalidate) may go on to a fresh one.
/// - `Renewed`, if another request has replaced the token.
/// - `NoResponse`, if it would need a new token and the response has been sent.
/// - `TooLarge`, `TooManyChildren` or `Overloaded`, at a limit, which the message names.
/// - `Unavailable` or `OutcomeUnknown`, if the store fails, and `ShuttingDown`.
///
/// # Cancellation
/// A call whose future is dropped has happened wholly or not at all.
#[derive(Clone)]
pub struct Session {
    handle: Arc<Handle>,
    passive: bool,
    /// Its calls are those that merge cross-site sessions, which all others wait for.
    pub(super) is_merging: bool,
}

struct Handle {
    request_state: Arc<RequestState>,
    key: Option<Key>,
    /// A [`Pinned`]: the epoch, then the serial. Zero until a call finds the session alive.
    pinned: AtomicU64,
}

impl Session {
    pub(crate) fn new(request_state: Arc<RequestState>, key: Option<Key>) -> Self {
        Self {
            handle: Arc::new(Handle { request_state, key, pinned: AtomicU64::new(0) }),
            passive: false,
            is_merging: false,
        }
    }

    pub(super) fn for_merge(request_state: Arc<RequestState>) -> Self {
        Self { passive: true, is_merging: true, ..Self::new(request_state, None) }
    }

    /// A handle on exactly this session, whether or not it exists.
    pub(crate) fn by_id(sessions: Sessions, id: &SessionId) -> Self {
        let (key, serial) = id.child.clone().unzip();
        let session = Self::new(RequestState::by_id(sessions, id.parent), key);
        session.pin(1, serial.unwrap_or(PARENT));
        session
    }

    pub(crate) fn request_state(&self) -> &Arc<RequestState> {
        &self.handle.request_state
    }

    pub(crate) fn sessions(&self) -> &Sessions {
        &self.handle.request_state.sessions
    }

    pub(super) fn policy(&self) -> &Policy {
        self.sessions().engine().policy()
    }

    pub(super) fn child_key(&self) -> Option<&Key> {
        self.handle.key.as_ref()
    }

    pub(super) fn pinned(&self) -> Option<Pinned> {
        let packed = self.handle.pinned.load(Acquire);
        (packed != 0).then_some(Pinned { epoch: (packed >> 32) as u32, serial: packed as Serial })
    }

    fn pin(&self, epoch: u32, serial: Serial) {
        self.handle.pinned.fetch_max(u64::from(epoch) << 32 | u64::from(serial), AcqRel);
    }

    /// Pins the handle to the session that a call found alive.
    pub(super) fn pin_outcome(&self, epoch: u32, outcome: CallOutcome) {
        let serial = if self.handle.key.is_some() {
            outcome.child
        } else {
            outcome.generation.map(|_| PARENT)
        };
        if let Some(serial) = serial {
            self.pin(epoch, serial);
        }
    }

    pub(super) fn options(&self, kind: CallKind) -> CallOptions {
        let is_child = self.handle.key.is_some();
        CallOptions { kind, pinned: self.pinned(), is_child, passive: self.passive }
    }

    /// The request's own login has ended these children, so their handles may go on to fresh ones.
    pub(crate) fn mark_ended(&self, children: Vec<Serial>) {
        self.request_state().lock().planner.ended.extend(children);
    }

    pub(super) fn relative(&self, key: Option<Key>) -> Self {
        Self { handle: Self::new(self.request_state().clone(), key).handle, ..*self }
    }

    /// The key of the child that this handle is on; `None` for a parent.
    pub fn key(&self) -> Option<&str> {
        self.handle.key.as_ref().map(Key::as_str)
    }

    /// A handle on the same session whose calls do not reset the idle timeout, for polling.
    #[must_use]
    pub fn passive(&self) -> Self {
        Self { passive: true, ..self.clone() }
    }

    /// A handle on the parent; for a parent, on itself.
    #[must_use]
    pub fn parent(&self) -> Self {
        if self.handle.key.is_some() { self.relative(None) } else { self.clone() }
    }

    /// A handle on the parent's child `key`, which need not exist yet.
    ///
    /// # Errors
    /// `InvalidInput` if the key is empty, too long or holds a control character.
    pub fn child(&self, key: &str) -> Result<Self, Error> {
        Ok(self.relative(Some(Key::new(key, self.policy().max_key_bytes)?)))
    }

    /// The parent's live children, in the order of their keys. It counts as using the parent only.
    pub async fn children(&self) -> Result<Vec<Info>, Error> {
        let list = self.parent();
        let children: Vec<Info> = list
            .call(CallKind::ReadChildren, |session| {
                let children = session.visible_sessions().skip(1);
                Ok(children
                    .map(|(key, data)| session.parent().info(key, data, session.policy()))
                    .collect())
            })
            .await?;
        Ok(children.into_iter().map(|info| self.mark_new(info)).collect())
    }

    /// Creates the child `key` with a copy of this session's attributes, and returns it. If this
    /// session is a child with an idle timeout of its own, that is copied too. A login is never
    /// copied.
    ///
    /// # Errors
    /// `InvalidInput` for a bad key, and `AlreadyExists` if that child is alive.
    pub async fn fork(&self, key: &str) -> Result<Self, Error> {
        let key = Key::new(key, self.policy().max_key_bytes)?;
        let fork = self.relative(Some(key.clone()));
        let serial = self.call(CallKind::Fork, move |session| session.fork(&key)).await?;
        fork.pin(self.request_state().lock().planner.epoch, serial);
        Ok(fork)
    }

    /// The session's metadata; `None` if it does not exist.
    pub async fn info(&self) -> Result<Option<Info>, Error> {
        let info = self.read(|session| Ok(session.info())).await?;
        Ok(info.map(|info| self.mark_new(info)))
    }

    pub(super) fn mark_new(&self, mut info: Info) -> Info {
        let serial = info.id().child.as_ref().map_or(PARENT, |(_, serial)| *serial);
        info.is_new = self.request_state().lock().planner.created.contains(&serial);
        info
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session")
            .field("key", &self.key())
            .field("passive", &self.passive)
            .finish_non_exhaustive()
    }
}
