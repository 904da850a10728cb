//! A parent as a cache of its record in the store.
//!
//! A batch of jobs runs on a copy of the parent, and the difference is committed with a
//! compare-and-set. The copy replaces the parent only once the store agrees, so the cache never
//! shows what is not stored. After a conflict the batch runs again on the newer state.

use std::{error::Error as _, time::Instant};

use uuid::Uuid;

use crate::{
    Error, ErrorKind,
    actor::{Engine, JobKind, mailbox::Envelope, packed::PackedParent, step::Effects},
    model::Parent,
    store::{
        Backend, Committed, Loaded, Version,
        record::{self, AccessTimes, Diff, Unreadable},
    },
};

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

    fn is_known(self) -> bool {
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
            if error.kind() == ErrorKind::OutcomeUnknown && !job.changed {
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

    /// Runs the batch until it takes effect as one step.
    pub(super) async fn run_batch(
        &mut self,
        engine: &Engine,
        store: &Backend,
        batch: &mut Batch,
    ) -> Result<Effects, Error> {
        let result = self.retry_until_stored(engine, store, batch).await;
        result.inspect_err(|error| {
            let cause = error.source().map(tracing::field::display);
            tracing::warn!(parent = %self.parent.id, cause, "{error}");
        })
    }

    async fn retry_until_stored(
        &mut self,
        engine: &Engine,
        store: &Backend,
        batch: &mut Batch,
    ) -> Result<Effects, Error> {
        let (id, started) = (self.parent.id, Instant::now());
        let must_verify =
            batch.refresh || batch.envelopes.iter_mut().any(|envelope| envelope.job().verify);
        let mut is_verified = !(store.is_shared && must_verify);
        let mut access_times = batch.access_times();
        loop {
            if let CachedVersion::Unknown(version) = self.version {
                let known = version.filter(|_| self.parent.is_live());
                self.apply_loaded(store.load(id, known).await?, engine)?;
                is_verified = true;
            }
            let (mut parent, version) = (self.parent.clone(), self.version.last_seen());
            let step = engine.run_step(&mut parent, |parent, step| {
                batch.envelopes.iter_mut().for_each(|envelope| envelope.job().run(parent, step));
            });
            let is_shared = store.is_shared;
            let diff = Diff { stored: &self.parent, version, parent: &mut parent, is_shared };

            let newer = match diff.commit(&step, access_times) {
                None if is_verified && self.version.is_known() => None,
                None => Some(store.load(id, version).await?).filter(|loaded| !self.holds(loaded)),
                Some(commit) => {
                    let written = commit.write.as_ref().map(|write| write.version);
                    self.version = CachedVersion::Unknown(version);
                    batch.envelopes.iter_mut().for_each(Envelope::begin_commit);
                    let committed = store.commit(commit).await;
                    batch.envelopes.iter_mut().for_each(Envelope::end_commit);
                    match committed {
                        Ok(Committed::Applied) => {
                            self.version = CachedVersion::Known(written);
                            None
                        }
                        Ok(Committed::Conflict(loaded)) => Some(loaded),
                        // A store that is full still serves reads.
                        Err(_)
                            if access_times == AccessTimes::Lagging
                                && !step.changed
                                && started.elapsed() < store.timeout =>
                        {
                            access_times = AccessTimes::None;
                            continue;
                        }
                        Err(error) => return Err(error),
                    }
                }
            };
            let Some(newer) = newer else {
                self.parent = parent;
                return Ok(step.into());
            };
            self.apply_loaded(newer, engine)?;
            is_verified = true;
            if started.elapsed() >= store.timeout {
                let message = "other nodes kept changing the session until store_timeout passed";
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
        }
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
