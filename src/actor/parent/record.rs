//! A parent as a cache of its record in the store.
//!
//! A batch of jobs runs on a copy of the parent, and the difference is committed with a
//! compare-and-set. The copy replaces the parent only once the store agrees, so the cache never
//! shows what is not stored. After a conflict the batch runs again on the newer state. If the commit
//! fails, the reads in the batch are still answered, from what the store holds.

use std::{
    error::Error as _,
    pin::pin,
    time::{Duration, Instant},
};

use uuid::Uuid;

use crate::{
    Error, ErrorKind,
    actor::{
        Engine, Job, JobKind,
        mailbox::{Envelope, Mailbox},
        packed::PackedParent,
        step::Effects,
    },
    model::Parent,
    store::{
        Backend, Commit, Committed, Loaded, Version,
        record::{self, AccessTimes, Diff, Unreadable},
    },
};

/// How long a commit to a shared store may keep the reads of its parent waiting.
const STALLED_AFTER: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(in crate::actor) struct CachedRecord {
    pub(in crate::actor) parent: Parent,
    pub(super) version: CachedVersion,
}

/// How the cached parent relates to the store. A version of `None` stands for no record.
#[derive(Clone, Copy)]
pub(super) enum CachedVersion {
    /// The parent is what the store held at this version.
    Known(Option<Version>),
    /// The record must be loaded first: it never was, or a commit on this version is in doubt.
    Unknown(Option<Version>),
}

impl CachedVersion {
    pub(super) fn last_seen(self) -> Option<Version> {
        let (Self::Known(version) | Self::Unknown(version)) = self;
        version
    }

    pub(super) fn is_known(self) -> bool {
        matches!(self, Self::Known(_))
    }
}

/// The jobs that go to the store together, and what the actor itself wants done.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) envelopes: Vec<Envelope>,
    /// Expire what is due, and learn what other nodes did.
    pub(super) refresh: bool,
    /// Store every last-access time.
    pub(super) flush: bool,
}

impl Batch {
    pub(super) fn is_empty(&self) -> bool {
        self.envelopes.is_empty() && !self.refresh && !self.flush
    }

    pub(super) fn take(&mut self, is_chosen: impl Fn(&Job) -> bool) -> Vec<Envelope> {
        self.envelopes.extract_if(.., |envelope| is_chosen(envelope.job())).collect()
    }

    fn must_verify(&mut self) -> bool {
        self.refresh || self.envelopes.iter_mut().any(|envelope| envelope.job().must_verify())
    }

    fn access_times(&mut self) -> AccessTimes {
        if self.envelopes.iter_mut().any(|envelope| envelope.job().kind == JobKind::Sweep) {
            AccessTimes::Swept
        } else if self.flush {
            AccessTimes::All
        } else {
            AccessTimes::Lagging
        }
    }

    /// Only a job that changed something can have an unknown outcome.
    pub(super) fn fail(self, error: &Error) {
        for job in self.envelopes.into_iter().map(Envelope::into_job) {
            if error.kind() == ErrorKind::OutcomeUnknown && !job.wrote() {
                let message = "the session store failed or did not answer within store_timeout";
                job.fail(Error::caused(ErrorKind::Unavailable, message, error.clone()));
            } else {
                job.fail(error.clone());
            }
        }
    }
}

impl CachedRecord {
    /// For an id that was made up just now, and so is in no store.
    pub(in crate::actor) fn new(id: Uuid) -> Self {
        Self { parent: Parent::not_created(id), version: CachedVersion::Known(None) }
    }

    /// For an id that the store may know.
    pub(in crate::actor) fn not_loaded(id: Uuid) -> Self {
        Self { parent: Parent::not_created(id), version: CachedVersion::Unknown(None) }
    }

    pub(in crate::actor) fn unpack(packed: &PackedParent) -> Self {
        let (parent, version) = packed.unpack();
        Self { parent, version: CachedVersion::Known(version) }
    }

    /// Runs the batch until it takes effect as one step. If that fails, the jobs that could be
    /// answered all the same are moved to `served`.
    pub(super) async fn run_batch(
        &mut self,
        mailbox: &Mailbox,
        store: &Backend,
        batch: &mut Batch,
        served: &mut Vec<Envelope>,
    ) -> Result<Effects, Error> {
        let result = self.retry_until_stored(mailbox, store, batch, served).await;
        // A store that refuses writes must not fill the log with a line for each read.
        if let Err(error) = &result
            && (served.is_empty() || !batch.envelopes.is_empty())
        {
            let cause = error.source().map(tracing::field::display);
            tracing::warn!(parent = %self.parent.id, cause, "{error}");
        }
        result
    }

    async fn retry_until_stored(
        &mut self,
        mailbox: &Mailbox,
        store: &Backend,
        batch: &mut Batch,
        served: &mut Vec<Envelope>,
    ) -> Result<Effects, Error> {
        let engine = &*mailbox.engine;
        let (id, started) = (self.parent.id, Instant::now());
        let mut is_verified = !store.is_shared;
        let access_times = batch.access_times();
        loop {
            if let CachedVersion::Unknown(version) = self.version {
                let known = version.filter(|_| self.parent.is_live());
                self.apply_loaded(store.load(id, known).await?, engine)?;
                mailbox.note_change();
                is_verified = true;
            }
            let (mut parent, version) = (self.parent.clone(), self.version.last_seen());
            let step = engine.run_step(&mut parent, |parent, step| {
                step.is_tentative = true;
                batch.envelopes.iter_mut().for_each(|envelope| envelope.job().run(parent, step));
            });
            if step.changed {
                mailbox.note_change();
            }
            let is_shared = store.is_shared;
            let diff = Diff { stored: &self.parent, version, parent: &mut parent, is_shared };

            let newer = match diff.commit(&step, access_times) {
                None if (is_verified || !batch.must_verify()) && self.version.is_known() => None,
                None => Some(store.load(id, version).await?).filter(|loaded| !self.holds(loaded)),
                Some(mut commit) => {
                    let is_optional = !any_wrote(&mut batch.envelopes);
                    commit.is_optional = is_optional;
                    let written = commit.write.as_ref().map(|write| write.version);
                    self.version = CachedVersion::Unknown(version);
                    batch.envelopes.iter_mut().for_each(Envelope::begin_commit);
                    let committed = self.commit(commit, mailbox, store, batch).await;
                    batch.envelopes.iter_mut().for_each(Envelope::end_commit);
                    match committed {
                        Ok(Committed::Applied) => {
                            self.version = CachedVersion::Known(written);
                            None
                        }
                        Ok(Committed::Conflict(loaded)) => Some(loaded),
                        Err(error) => {
                            if started.elapsed() < store.timeout {
                                *served =
                                    Box::pin(self.serve_reads(engine, batch, is_optional)).await;
                            }
                            return Err(error);
                        }
                    }
                }
            };
            let Some(newer) = newer else {
                self.parent = parent;
                if step.changed {
                    self.parent.apply_patches();
                }
                return Ok(step.into());
            };
            mailbox.note_change();
            self.apply_loaded(newer, engine)?;
            is_verified = true;
            if started.elapsed() >= store.timeout {
                let message = "other nodes kept changing the session until store_timeout passed";
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
        }
    }

    /// If a shared store is slow to answer, lets the actor serve reads meanwhile.
    async fn commit(
        &self,
        commit: Commit,
        mailbox: &Mailbox,
        store: &Backend,
        batch: &mut Batch,
    ) -> Result<Committed, Error> {
        let mut committing = pin!(store.commit(commit));
        if store.is_shared && self.parent.is_live() {
            match tokio::time::timeout(STALLED_AFTER, &mut committing).await {
                Ok(committed) => return committed,
                Err(_) => mailbox.send_stalled(self.clone(), batch.take(Job::may_overtake)),
            }
        }
        committing.await
    }

    /// After a failed commit, runs the jobs that do not depend on it again, and returns them.
    async fn serve_reads(
        &mut self,
        engine: &Engine,
        batch: &mut Batch,
        none_wrote: bool,
    ) -> Vec<Envelope> {
        let mut reads =
            batch.take(|job| job.only_reads() || (none_wrote && job.kind != JobKind::Sweep));
        // A removal that found nothing may find something in the newer record.
        if !reads.is_empty()
            && (self.run_without_commit(engine, &mut reads).await.is_err() || any_wrote(&mut reads))
        {
            batch.envelopes.append(&mut reads);
        }
        reads
    }

    /// Runs the jobs on what the store holds now, and keeps only their last-access times.
    ///
    /// They see an expired session as gone. Its end is stored, and announced, by a later batch.
    pub(super) async fn run_without_commit(
        &mut self,
        engine: &Engine,
        envelopes: &mut [Envelope],
    ) -> Result<(), Error> {
        let store = engine.store.as_ref().expect("a record is cached only with a store");
        let known = self.version.last_seen().filter(|_| self.parent.is_live());
        self.apply_loaded(store.load(self.parent.id, known).await?, engine)?;
        let mut parent = self.parent.clone();
        engine.run_step(&mut parent, |parent, step| {
            envelopes.iter_mut().for_each(|envelope| envelope.job().run(parent, step));
        });
        record::keep_unsaved_access_times(&mut self.parent, &parent);
        Ok(())
    }

    /// Whether the store's answer is what the cache holds already.
    fn holds(&self, loaded: &Loaded) -> bool {
        match loaded {
            Loaded::Unchanged => true,
            Loaded::Missing => self.version.last_seen().is_none(),
            Loaded::Whole(version, _) | Loaded::Changes(version, _) => {
                self.version.last_seen() == Some(*version)
            }
        }
    }

    fn apply_loaded(&mut self, loaded: Loaded, engine: &Engine) -> Result<(), Error> {
        let (last_seen, policy) = (self.version.last_seen(), engine.policy());
        self.version = CachedVersion::Unknown(last_seen);
        let (version, read) = match loaded {
            Loaded::Unchanged => (last_seen, None),
            Loaded::Missing => {
                self.parent.mark_deleted(engine.now());
                (None, None)
            }
            // There is nothing to apply them to, so the next attempt loads the whole record.
            Loaded::Changes(..) if !self.parent.is_live() => return Ok(()),
            Loaded::Changes(version, changes) => {
                (Some(version), Some(record::read_changes(&self.parent, &changes, policy)))
            }
            Loaded::Whole(version, fields) => {
                (Some(version), Some(record::read_whole(&self.parent, &fields, policy)))
            }
        };
        match read {
            Some(Ok(parent)) => self.parent = parent,
            Some(Err(Unreadable::Corrupt(fault))) => {
                tracing::error!(parent = %self.parent.id, fault, "a corrupt session record counts as absent");
                self.parent.mark_deleted(engine.now());
            }
            Some(Err(Unreadable::Newer(format))) => {
                let message =
                    format!("the session was stored by a newer release, in format {format}");
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
            None => {}
        }
        self.version = CachedVersion::Known(version);
        Ok(())
    }
}

fn any_wrote(envelopes: &mut [Envelope]) -> bool {
    envelopes.iter_mut().any(|envelope| envelope.job().wrote())
}
