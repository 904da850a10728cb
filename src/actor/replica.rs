//! A parent as a cache of its record: calls run on a copy, which is adopted once the store agrees.

use std::{error::Error as _, time::Instant};

use super::{Engine, JobKind, route::Letter};
use crate::{
    Error, ErrorKind,
    model::{Event, Parent},
    store::{
        Backend, Committed, Loaded, Version,
        record::{self, AccessTimes, Diff, Unreadable},
    },
};

pub(super) struct Replica {
    pub(super) parent: Parent,
    pub(super) version: Option<Version>,
    /// `parent` is what the store held at `version`, and no commit of ours is in doubt.
    pub(super) is_known: bool,
}

/// The calls that go to the store together, and what the actor itself wants done.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) letters: Vec<Letter>,
    /// Expire what is due, and learn what other nodes did.
    pub(super) refresh: bool,
    /// Store every last-access time.
    pub(super) flush: bool,
}

impl Batch {
    pub(super) fn is_empty(&self) -> bool {
        self.letters.is_empty() && !self.refresh && !self.flush
    }

    fn clocks(&mut self) -> AccessTimes {
        if self.letters.iter_mut().any(|letter| letter.job().purpose == JobKind::Sweep) {
            AccessTimes::Swept
        } else if self.flush {
            AccessTimes::All
        } else {
            AccessTimes::Lagging
        }
    }

    fn set_committing(&mut self, committing: bool) {
        for letter in &mut self.letters {
            letter.in_doubt = committing && letter.job().changed;
        }
    }

    /// Only a call that changed something can have an unknown outcome.
    pub(super) fn fail(self, error: &Error) {
        for job in self.letters.into_iter().map(Letter::open) {
            if error.kind() == ErrorKind::OutcomeUnknown && !job.changed {
                let message = "the session store failed or did not answer within store_timeout";
                job.fail(Error::caused(ErrorKind::Unavailable, message, error.clone()));
            } else {
                job.fail(error.clone());
            }
        }
    }
}

impl Replica {
    /// Runs the batch until it takes effect as one step. Returns the events of that step.
    pub(super) async fn serve(
        &mut self,
        engine: &Engine,
        store: &Backend,
        batch: &mut Batch,
    ) -> Result<Vec<Event>, Error> {
        let served = self.attempt_until_stored(engine, store, batch).await;
        served.inspect_err(|error| {
            let cause = error.source().map(tracing::field::display);
            tracing::warn!(parent = %self.parent.id, cause, "{error}");
        })
    }

    async fn attempt_until_stored(
        &mut self,
        engine: &Engine,
        store: &Backend,
        batch: &mut Batch,
    ) -> Result<Vec<Event>, Error> {
        let started = Instant::now();
        let wants_proof =
            batch.refresh || batch.letters.iter_mut().any(|letter| letter.job().verify);
        let mut is_current = !(store.is_shared && wants_proof);
        let mut clocks = batch.clocks();
        loop {
            if !self.is_known {
                let known = self.version.filter(|_| self.parent.is_live());
                self.absorb(store.load(self.parent.id, known).await?, engine)?;
                is_current = true;
            }
            let (mut parent, mut step) = (self.parent.clone(), engine.step());
            parent.expire(&mut step);
            batch.letters.iter_mut().for_each(|letter| letter.job().run(&mut parent, &mut step));
            let draft = Diff {
                stored: &self.parent,
                version: self.version,
                parent: &mut parent,
                is_shared: store.is_shared,
            };

            let newer = match draft.commit(&step, clocks) {
                None if is_current && self.is_known => None,
                None => Some(store.load(self.parent.id, self.version).await?)
                    .filter(|loaded| !self.holds(loaded)),
                Some(commit) => {
                    let version = commit.write.as_ref().map(|write| write.version);
                    batch.set_committing(true);
                    let committed = store.commit(commit).await;
                    batch.set_committing(false);
                    self.is_known = committed.is_ok();
                    match committed {
                        Ok(Committed::Applied) => {
                            self.version = version;
                            None
                        }
                        Ok(Committed::Conflict(loaded)) => Some(loaded),
                        // A store that is full still serves reads.
                        Err(_)
                            if clocks == AccessTimes::Lagging
                                && !step.changed
                                && started.elapsed() < store.timeout =>
                        {
                            clocks = AccessTimes::None;
                            continue;
                        }
                        Err(error) => return Err(error),
                    }
                }
            };
            let Some(newer) = newer else {
                self.parent = parent;
                return Ok(step.events);
            };
            self.absorb(newer, engine)?;
            is_current = true;
            if started.elapsed() >= store.timeout {
                let message = "other nodes kept changing the session until store_timeout passed";
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
        }
    }

    fn holds(&self, loaded: &Loaded) -> bool {
        match loaded {
            Loaded::Unchanged => true,
            Loaded::Missing => self.version.is_none(),
            Loaded::Whole(version, _) | Loaded::Changes(version, _) => {
                self.version == Some(*version)
            }
        }
    }

    fn absorb(&mut self, loaded: Loaded, engine: &Engine) -> Result<(), Error> {
        self.is_known = false;
        let (version, read) = match loaded {
            Loaded::Unchanged => (self.version, None),
            Loaded::Missing => {
                self.parent.mark_deleted(engine.now());
                (None, None)
            }
            // There is nothing to apply them to, so the next attempt loads the whole record.
            Loaded::Changes(..) if !self.parent.is_live() => return Ok(()),
            Loaded::Changes(version, changes) => {
                (Some(version), Some(record::read_changes(&self.parent, &changes, engine.policy())))
            }
            Loaded::Whole(version, fields) => {
                (Some(version), Some(record::read_whole(&self.parent, &fields, engine.policy())))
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
        self.version = version;
        self.is_known = true;
        Ok(())
    }
}
