//! The library's way into any [`Store`]: one type, with a timeout on each call and panics caught.
//!
//! Only a commit can fail with [`ErrorKind::OutcomeUnknown`]. The text of an error is safe to show to
//! a client; the store's own words are kept as its source.

use std::{
    ops::RangeInclusive,
    panic::AssertUnwindSafe,
    time::{Duration, SystemTime},
};

use futures_util::{FutureExt, future::BoxFuture};
use uuid::Uuid;

use super::{Commit, Committed, Loaded, Sharing, Store, StoreError, Version};
use crate::{
    Error, ErrorKind,
    metrics::{Metrics, Operation},
};

type StoreFuture<'a, T> = BoxFuture<'a, Result<T, StoreError>>;

/// [`Store`] with boxed futures, so that it can be a trait object.
pub(crate) trait AnyStore: Send + Sync {
    fn sharing(&self) -> Sharing;
    fn open(&mut self) -> StoreFuture<'_, ()>;
    fn load(&self, id: Uuid, known: Option<Version>) -> StoreFuture<'_, Loaded>;
    fn commit(&self, commit: Commit) -> StoreFuture<'_, Committed>;
    fn sweep_steps(&self) -> u8;
    fn claim_due_in(
        &self,
        ids: RangeInclusive<Uuid>,
        now: SystemTime,
        limit: usize,
    ) -> StoreFuture<'_, Vec<Uuid>>;
    fn find_by_login<'a>(&'a self, login: &'a str) -> StoreFuture<'a, Vec<Uuid>>;
    fn list(&self, after: Option<Uuid>, limit: usize) -> StoreFuture<'_, Vec<Uuid>>;
    fn now(&self) -> StoreFuture<'_, SystemTime>;
    fn close(&self) -> StoreFuture<'_, ()>;
}

// Each call is made inside its future, where a panic is caught.
impl<S: Store> AnyStore for S {
    fn sharing(&self) -> Sharing {
        Store::sharing(self)
    }

    fn open(&mut self) -> StoreFuture<'_, ()> {
        Box::pin(async move { Store::open(self).await })
    }

    fn load(&self, id: Uuid, known: Option<Version>) -> StoreFuture<'_, Loaded> {
        Box::pin(async move { Store::load(self, id, known).await })
    }

    fn commit(&self, commit: Commit) -> StoreFuture<'_, Committed> {
        Box::pin(async move { Store::commit(self, commit).await })
    }

    fn sweep_steps(&self) -> u8 {
        Store::sweep_steps(self)
    }

    fn claim_due_in(
        &self,
        ids: RangeInclusive<Uuid>,
        now: SystemTime,
        limit: usize,
    ) -> StoreFuture<'_, Vec<Uuid>> {
        Box::pin(async move { Store::claim_due_in(self, ids, now, limit).await })
    }

    fn find_by_login<'a>(&'a self, login: &'a str) -> StoreFuture<'a, Vec<Uuid>> {
        Box::pin(async move { Store::find_by_login(self, login).await })
    }

    fn list(&self, after: Option<Uuid>, limit: usize) -> StoreFuture<'_, Vec<Uuid>> {
        Box::pin(async move { Store::list(self, after, limit).await })
    }

    fn now(&self) -> StoreFuture<'_, SystemTime> {
        Box::pin(async move { Store::now(self).await })
    }

    fn close(&self) -> StoreFuture<'_, ()> {
        Box::pin(async move { Store::close(self).await })
    }
}

/// An open store.
pub(crate) struct Backend {
    store: Box<dyn AnyStore>,
    pub(crate) is_shared: bool,
    /// At least one.
    pub(crate) sweep_steps: u8,
    pub(crate) timeout: Duration,
    metrics: Metrics,
}

impl Backend {
    pub(crate) async fn open(
        mut store: Box<dyn AnyStore>,
        timeout: Duration,
        metrics: Metrics,
    ) -> Result<Self, Error> {
        catch_panic(store.open()).await.map_err(|cause| {
            Error::caused(
                ErrorKind::Setup,
                format!("the session store did not open: {cause}"),
                cause,
            )
        })?;
        let (is_shared, sweep_steps) =
            (store.sharing() == Sharing::Shared, store.sweep_steps().max(1));
        Ok(Self { store, is_shared, sweep_steps, timeout, metrics })
    }

    pub(crate) async fn load(&self, id: Uuid, known: Option<Version>) -> Result<Loaded, Error> {
        self.read(Operation::StoreLoad, self.store.load(id, known)).await
    }

    pub(crate) async fn commit(&self, commit: Commit) -> Result<Committed, Error> {
        let result = self.timed(Operation::StoreCommit, self.store.commit(commit)).await;
        if let Ok(Committed::Conflict(_)) = result {
            self.metrics.count_conflict();
        }
        result.map_err(|(message, cause)| {
            if cause.is_outcome_unknown() {
                let message = format!("{message}; whether the write was applied is unknown");
                Error::caused(ErrorKind::OutcomeUnknown, message, cause)
            } else {
                Error::caused(ErrorKind::Unavailable, message, cause)
            }
        })
    }

    pub(crate) async fn claim_due_in(
        &self,
        ids: RangeInclusive<Uuid>,
        now: SystemTime,
        limit: usize,
    ) -> Result<Vec<Uuid>, Error> {
        self.read(Operation::StoreQuery, self.store.claim_due_in(ids, now, limit)).await
    }

    pub(crate) async fn find_by_login(&self, login: &str) -> Result<Vec<Uuid>, Error> {
        self.read(Operation::StoreQuery, self.store.find_by_login(login)).await
    }

    pub(crate) async fn list(&self, after: Option<Uuid>, limit: usize) -> Result<Vec<Uuid>, Error> {
        self.read(Operation::StoreQuery, self.store.list(after, limit)).await
    }

    pub(crate) async fn now(&self) -> Result<SystemTime, Error> {
        self.read(Operation::StoreQuery, self.store.now()).await
    }

    /// The deadline of the shutdown bounds this call.
    pub(crate) async fn close(&self) -> Result<(), Error> {
        catch_panic(self.store.close()).await.map_err(|cause| {
            Error::caused(ErrorKind::Unavailable, "the session store did not close", cause)
        })
    }

    async fn read<T>(&self, operation: Operation, call: StoreFuture<'_, T>) -> Result<T, Error> {
        let result = self.timed(operation, call).await;
        result.map_err(|(message, cause)| Error::caused(ErrorKind::Unavailable, message, cause))
    }

    /// The error holds what a client may see, and the cause.
    async fn timed<T>(
        &self,
        operation: Operation,
        call: StoreFuture<'_, T>,
    ) -> Result<T, (String, StoreError)> {
        let started = self.metrics.start(operation);
        let result = match tokio::time::timeout(self.timeout, catch_panic(call)).await {
            Ok(result) => result.map_err(|cause| ("the session store failed".into(), cause)),
            Err(elapsed) => Err((
                format!(
                    "the session store did not answer within store_timeout ({:?})",
                    self.timeout
                ),
                StoreError::outcome_unknown(elapsed),
            )),
        };
        self.metrics.finish_store_call(started, &result);
        result
    }
}

async fn catch_panic<T>(call: StoreFuture<'_, T>) -> Result<T, StoreError> {
    let caught = AssertUnwindSafe(call).catch_unwind().await;
    caught.unwrap_or_else(|_| Err(StoreError::outcome_unknown("the store panicked")))
}
