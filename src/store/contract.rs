//! The [`Store`] trait and the types that pass through it.
//!
//! Each rule stated here is checked by the `conformance` suite, unless that says otherwise.

use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    time::{Duration, SystemTime},
};

use uuid::Uuid;

use super::StoreError;

/// How long [`Store::claim_due`] hides an id after returning it, so that one node handles it.
#[doc(alias("lease", "visibility timeout"))]
pub const CLAIM: Duration = Duration::from_secs(5);

/// The content of a record: names and values, both opaque bytes.
pub type Fields = BTreeMap<Vec<u8>, Vec<u8>>;

/// A durable map from a parent's id to a versioned record of [`Fields`].
///
/// A store knows nothing of sessions. It never judges expiry and never retries a conflict: a record
/// stays until a commit deletes it or its [`keep_for`](Write::keep_for) has passed.
///
/// The futures are polled on HTTP workers, each with a tokio runtime of its own, so they must not
/// block. They are dropped when the store timeout passes. A panic fails that call alone.
#[doc(alias("backend", "storage", "SessionStore"))]
pub trait Store: Send + Sync + 'static {
    /// Whether other processes may change the records.
    fn sharing(&self) -> Sharing;

    /// Connects, or opens files. Called once, before any other call, on a runtime that lives until
    /// after [`close`](Self::close). An error makes `start` fail with its text.
    fn open(&mut self) -> impl Future<Output = Result<(), StoreError>> + Send;

    /// Reads a record, including every commit acknowledged before this call began.
    ///
    /// `known` is the version that the caller holds. A store may use it to answer
    /// [`Loaded::Unchanged`] or [`Loaded::Changes`]; [`Loaded::Whole`] is always right too.
    fn load(
        &self,
        id: Uuid,
        known: Option<Version>,
    ) -> impl Future<Output = Result<Loaded, StoreError>> + Send;

    /// Applies all of `commit`, with its index entries, if the record is at the expected version,
    /// and none of it otherwise. Returns [`Committed::Applied`] only once it is stored.
    ///
    /// The caller redoes its work after a [`Committed::Conflict`], so that answer must never be
    /// given for a commit that was applied. In doubt, return [`StoreError::outcome_unknown`].
    fn commit(&self, commit: Commit) -> impl Future<Output = Result<Committed, StoreError>> + Send;

    /// Returns at most `limit` records whose [`due`](Write::due) time is not after `now`, and
    /// fewer only if there are no more. Each counts as due at `now` + [`CLAIM`] until a commit
    /// sets another time, so a record that nobody can handle does not hide the others.
    #[doc(alias("sweep", "expired", "lease"))]
    fn claim_due(
        &self,
        now: SystemTime,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Uuid>, StoreError>> + Send;

    /// In how many steps the periodic sweep of a shared store covers all ids. The default is one.
    ///
    /// A store that needs many commands for [`claim_due`](Self::claim_due) can spread them over
    /// time by returning more, and implementing [`claim_due_in`](Self::claim_due_in).
    fn sweep_steps(&self) -> u8 {
        1
    }

    /// Like [`claim_due`](Self::claim_due), but it may pass over records outside `ids`. The default
    /// passes over none.
    fn claim_due_in(
        &self,
        ids: RangeInclusive<Uuid>,
        now: SystemTime,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Uuid>, StoreError>> + Send {
        let _ = ids;
        self.claim_due(now, limit)
    }

    /// Returns, in any order, the records whose [`logins`](Write::logins) hold `login`.
    fn find_by_login(
        &self,
        login: &str,
    ) -> impl Future<Output = Result<Vec<Uuid>, StoreError>> + Send;

    /// Returns the first `limit` ids greater than `after`, in ascending order.
    fn list(
        &self,
        after: Option<Uuid>,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Uuid>, StoreError>> + Send;

    /// The time that all nodes go by. A shared store should ask its server; the default is this
    /// machine's clock. Each node asks every few seconds, and adds the time that has passed since.
    fn now(&self) -> impl Future<Output = Result<SystemTime, StoreError>> + Send {
        async { Ok(SystemTime::now()) }
    }

    /// Finishes pending commits and releases files, connections and threads.
    fn close(&self) -> impl Future<Output = Result<(), StoreError>> + Send {
        async { Ok(()) }
    }
}

/// Who may change a store's records.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sharing {
    /// This process alone, so its cache is trusted. A load must then also see a commit that was
    /// begun before it and whose future was dropped, if that commit is ever applied.
    Exclusive,
    /// Other processes too, so each request checks its cached version.
    Shared,
}

/// Names one state of a record.
///
/// Versions are random, not counted: a server that loses writes in a failover never gives one
/// version to two states, and a store can recognise a commit that it has already applied.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[doc(alias("revision", "etag"))]
pub struct Version(pub u64);

/// The answer to [`Store::load`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Loaded {
    /// There is no such record.
    Missing,
    /// The record is at the version that the caller holds.
    Unchanged,
    /// The record's version and all its fields.
    Whole(Version, Fields),
    /// The record's version and the fields that may differ from the caller's; `None` is removed.
    Changes(Version, Vec<(Vec<u8>, Option<Vec<u8>>)>),
}

/// The answer to [`Store::commit`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Committed {
    /// The commit is stored.
    Applied,
    /// The record is not at the expected version. Holds what loading with that version gives.
    Conflict(Loaded),
}

/// A compare-and-set on one record.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias("cas", "compare_and_swap"))]
pub struct Commit {
    /// The record.
    pub id: Uuid,
    /// The version that it must have; `None` if it must not exist.
    pub expected: Option<Version>,
    /// What changes; `None` deletes the record and its index entries.
    pub write: Option<Write>,
    /// No caller waits for this change: it stores last-access times or an expiry. A store whose
    /// server refuses writes should fail it at once, and not try again.
    pub is_optional: bool,
}

/// The change that a [`Commit`] makes to a record that stays.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Write {
    /// The record's version afterwards.
    pub version: Version,
    /// Fields to set, or with `None` to remove, each named once. The others stay. May be empty.
    pub fields: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// When [`Store::claim_due`] should return the record, to the millisecond; `None` is never.
    #[doc(alias("deadline", "expires_at"))]
    pub due: Option<SystemTime>,
    /// How long from now the record is needed at most; `None` is for ever. A store may drop it some
    /// time after that, as a backstop for when no node is running.
    #[doc(alias = "ttl")]
    pub keep_for: Option<Duration>,
    /// Everything that [`Store::find_by_login`] finds the record by from now on, each 32
    /// hexadecimal digits and listed once.
    pub logins: Vec<String>,
    /// `false` if `due`, `logins` and the moment that `keep_for` ends are as in the expected
    /// version, so that a store may skip its indexes.
    pub reindex: bool,
    /// It ends a session or removes attributes, and adds little. A store that is full should still
    /// take it, so that logouts work.
    pub is_removal: bool,
}
