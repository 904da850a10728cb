//! A request's view of a session, which answers its later reads without a message.
//!
//! The actor answers each call of an open request with an immutable view. A read uses the view only
//! if the actor would give the same answer at that moment:
//!
//! - The parent's [`Revision`] is current, so there was no write, login, renewal or end since.
//! - Nothing in the parent can have expired.
//! - The handle would be admitted to this very session, without asking a shared store.
//! - The request has sent no write that the view might lack.
//!
//! A read from the view does not reset the idle timeout, so a view lasts only a moment. It holds the
//! attributes weakly: it keeps no old data alive, and never makes a write copy them.

use std::sync::{Arc, Weak};

use super::{
    CallKind, Session,
    plan::{CallOptions, Plan, Target},
    request_state::Locked,
};
use crate::{
    Error,
    actor::{Engine, Revision},
    metrics::Operation,
    model::{Attributes, Authority, CallOutcome, Key, Login, Millis, Parent, Serial},
};

/// The longest that a view lasts.
const MAX_AGE: Millis = 50;

/// It also lasts at most this fraction of the time until the next expiry.
const AGE_DIVISOR: Millis = 100;

/// After so many reads one goes to the actor, so that a loop of them lets other tasks run.
const MAX_READS: u8 = 64;

/// The logins that a session can go by. The outer `None` says that the session does not exist.
#[derive(Clone)]
pub(crate) struct Logins {
    pub(crate) own: Option<Option<Arc<Login>>>,
    pub(crate) parent: Option<Option<Arc<Login>>>,
}

pub(super) struct View {
    key: Option<Key>,
    epoch: u32,
    generation: u32,
    /// `None` for the parent, and for a child that is not created yet.
    child: Option<Serial>,
    attributes: Weak<Attributes>,
    logins: Logins,
    revision: Revision,
    expires: Millis,
    /// The call that it answered did not reset the idle timeout.
    is_passive: bool,
    reads_left: u8,
}

impl View {
    /// The session as a call to `target` left it. The call ran at `ran_at`.
    pub(super) fn new(
        session: &Session,
        target: &Target,
        ran_at: Millis,
        parent: &Parent,
        revision: Revision,
    ) -> Option<Self> {
        let (key, engine) = (session.child_key(), session.sessions().engine());
        let (data, attributes) = parent.view_of(key, engine.policy())?;
        Some(Self {
            key: key.cloned(),
            epoch: target.epoch,
            generation: parent.generation,
            child: key.and(data).map(|data| data.serial),
            attributes,
            logins: Logins {
                own: data.map(|data| data.login.clone()),
                parent: Some(parent.root.login.clone()),
            },
            revision,
            expires: expiry(engine, ran_at, parent.check_at()),
            is_passive: target.access.passive,
            reads_left: MAX_READS,
        })
    }

    /// Whether a read that would go to `target` can be answered from here.
    fn answers(&self, key: Option<&Key>, target: &Target, engine: &Engine) -> bool {
        let access = &target.access;
        self.key.as_ref() == key
            && self.epoch == target.epoch
            && access.authority == Authority::Generation(self.generation)
            && access.child.is_none_or(|pinned| Some(pinned) == self.child)
            && (access.passive || !self.is_passive)
            && self.reads_left > 0
            && self.revision.is_current()
            && engine.now() < self.expires
    }
}

/// When a view that was made at `made` ends, given that no session expires before `check_at`.
fn expiry(engine: &Engine, made: Millis, check_at: Millis) -> Millis {
    // A virtual clock moves only when a test wants time to have passed, and then it has.
    let max_age = if engine.has_virtual_clock() { 0 } else { MAX_AGE };
    let age = (check_at.saturating_sub(made) / AGE_DIVISOR).min(max_age);
    check_at.min(made + age + 1)
}

/// The one view that a request keeps: that of its last call.
#[derive(Default)]
pub(super) struct ViewSlot {
    view: Option<View>,
    /// Counts the calls that may have written.
    writes: u32,
}

/// What a call that goes out has to do with the request's view.
#[derive(Clone, Copy)]
pub(super) struct ViewUse {
    /// The request is open, so a view could serve it.
    pub(super) wants_view: bool,
    /// It is a transaction in a request that has checked with a shared store and only read since.
    pub(super) may_count_as_read: bool,
    /// The request's writes so far, this call included.
    writes: u32,
}

impl Locked {
    /// Notes that a call goes out.
    pub(super) fn begin_call(&mut self, call: CallOptions) -> ViewUse {
        let as_read = CallOptions { kind: CallKind::Read, ..call };
        let may_count_as_read = call.kind == CallKind::Transact
            && self.view.has_only_read()
            && matches!(self.planner.plan(as_read), Plan::Send { verify: false, .. });
        if !call.kind.only_reads() {
            self.view.clear();
            self.view.writes = self.view.writes.wrapping_add(1).max(1);
        }
        ViewUse { wants_view: self.planner.is_open(), may_count_as_read, writes: self.view.writes }
    }
}

impl ViewSlot {
    /// Keeps the view that a call brings, unless a write has gone out since the call did.
    pub(super) fn install(&mut self, view: Option<View>, call: ViewUse) {
        if call.writes == self.writes {
            self.view = view;
        }
    }

    fn has_only_read(&self) -> bool {
        self.writes == 0
    }

    pub(super) fn clear(&mut self) {
        self.view = None;
    }
}

impl Session {
    /// The session's attributes, if the request has a view of them that is current.
    pub(super) fn attributes_in_view(&self) -> Option<Arc<Attributes>> {
        self.read_view(|view, _| view.attributes.upgrade())
    }

    /// Whether the view shows that removing the attribute would change nothing.
    ///
    /// A request that writes has a shared store confirm each removal, as it does each write.
    pub(super) fn is_absent_in_view(&self, name: &str) -> bool {
        let is_absent = self.read_view(|view, has_only_read| {
            let may_rely = has_only_read || !self.sessions().engine().has_shared_store();
            (may_rely && view.attributes.upgrade()?.get(name).is_none()).then_some(())
        });
        is_absent.is_some()
    }

    /// The logins of the session and its parent. `None` if the handle has lost access.
    pub(crate) async fn logins(&self) -> Result<Option<Logins>, Error> {
        if let Some(logins) = self.read_view(|view, _| Some(view.logins.clone())) {
            return Ok(Some(logins));
        }
        let reading = self.read_if_live(|session| Logins {
            own: session.data().map(|data| data.login.clone()),
            parent: session.parent().is_live().then(|| session.parent().root.login.clone()),
        });
        reading.await
    }

    /// Does for a read all that the actor's answer would: it pins the handle, and counts as a call.
    fn read_view<T>(&self, read: impl FnOnce(&View, bool) -> Option<T>) -> Option<T> {
        let engine = self.sessions().engine();
        // Each call of such a request may have sessions to merge first.
        if self.request_state().cross_site.get().is_some() {
            return None;
        }
        let locked = &mut *self.request_state().lock();
        let has_only_read = locked.view.has_only_read();
        let view = locked.view.view.as_mut()?;
        let started = engine.metrics().start(Operation::Read);
        let Plan::Send { target, verify: false } =
            locked.planner.plan(self.options(CallKind::Read))
        else {
            return None;
        };
        if !view.answers(self.child_key(), &target, engine) {
            return None;
        }
        let answer = read(view, has_only_read)?;
        view.reads_left -= 1;
        let (generation, child) = (Some(view.generation), view.child);
        self.pin_outcome(view.epoch, CallOutcome { generation, child, ..CallOutcome::default() });
        engine.metrics().finish_call(started, None);
        Some(answer)
    }
}
