//! A real store that panics or stalls on demand.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::SystemTime,
};

use actix_subsession::{
    SessionId,
    store::{Commit, Committed, Loaded, Sharing, Store, StoreError, Version},
};
use tokio::sync::watch;
use uuid::Uuid;

use crate::process::wait_for;

/// What goes wrong.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// Loading the record panics.
    PanicInLoad,
    /// A commit panics and is not applied.
    PanicBeforeCommit,
    /// A commit is applied, then panics.
    PanicAfterCommit,
    /// The search for expired records panics.
    PanicInSweep,
    /// Commits wait until the fault is lifted.
    Stall,
}

/// The switch of a store, for one parent's record at a time.
#[derive(Debug, Clone, Default)]
pub struct Faults {
    set: watch::Sender<Option<(Uuid, Fault)>>,
    strikes: Arc<AtomicUsize>,
    commits: Arc<AtomicUsize>,
}

impl Faults {
    /// Lets `fault` strike the record of `session` until it is lifted.
    pub fn set(&self, session: &SessionId, fault: Fault) {
        self.strikes.store(0, SeqCst);
        let record = session.parent().to_string().parse().expect("a parent's id is a UUID");
        self.set.send_replace(Some((record, fault)));
    }

    /// Makes the store work again.
    pub fn lift(&self) {
        self.set.send_replace(None);
    }

    /// Waits until the fault has struck.
    pub async fn struck(&self) {
        wait_for("the fault", async || (self.strikes.load(SeqCst) > 0).then_some(())).await;
    }

    /// How many commits have been sent to the store, of any record.
    pub fn commits(&self) -> usize {
        self.commits.load(SeqCst)
    }

    pub(super) fn around<S: Store>(&self, store: S) -> impl Store + use<S> {
        Faulty { store, faults: self.clone() }
    }

    fn strikes(&self, record: Option<Uuid>, fault: Fault) -> bool {
        let set = *self.set.borrow();
        let strikes = set.is_some_and(|set| set == (record.unwrap_or(set.0), fault));
        self.strikes.fetch_add(strikes.into(), SeqCst);
        strikes
    }

    fn panic_if(&self, record: Option<Uuid>, fault: Fault) {
        assert!(!self.strikes(record, fault), "planted: {fault:?}");
    }
}

struct Faulty<S> {
    store: S,
    faults: Faults,
}

impl<S: Store> Store for Faulty<S> {
    fn sharing(&self) -> Sharing {
        self.store.sharing()
    }

    async fn open(&mut self) -> Result<(), StoreError> {
        self.store.open().await
    }

    async fn load(&self, id: Uuid, known: Option<Version>) -> Result<Loaded, StoreError> {
        self.faults.panic_if(Some(id), Fault::PanicInLoad);
        self.store.load(id, known).await
    }

    async fn commit(&self, commit: Commit) -> Result<Committed, StoreError> {
        let record = Some(commit.id);
        self.faults.commits.fetch_add(1, SeqCst);
        if self.faults.strikes(record, Fault::Stall) {
            let _ = self.faults.set.subscribe().wait_for(Option::is_none).await;
        }
        self.faults.panic_if(record, Fault::PanicBeforeCommit);
        let committed = self.store.commit(commit).await;
        self.faults.panic_if(record, Fault::PanicAfterCommit);
        committed
    }

    async fn claim_due(&self, now: SystemTime, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        self.faults.panic_if(None, Fault::PanicInSweep);
        self.store.claim_due(now, limit).await
    }

    async fn find_by_login(&self, login: &str) -> Result<Vec<Uuid>, StoreError> {
        self.store.find_by_login(login).await
    }

    async fn list(&self, after: Option<Uuid>, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        self.store.list(after, limit).await
    }

    async fn now(&self) -> Result<SystemTime, StoreError> {
        self.store.now().await
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.store.close().await
    }
}
