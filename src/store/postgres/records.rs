//! Loads and commits records, and finds out what became of a commit whose reply was lost.
//!
//! A commit is a compare-and-set, so of several copies at most one is applied. Once the record has
//! left the expected version, its history shows which version came next.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use tokio_postgres::{Row, types::FromSqlOwned};
use uuid::Uuid;

use super::{failure::Failure, pool::Pool, query::Query};
use crate::store::{Commit, Committed, Loaded, StoreError, Version};

/// How often a query is sent again after its connection failed.
const RESENDS: usize = 2;
/// The pauses of a commit whose record another transaction holds, doubling from one to the other.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(64);

/// An open store.
pub(super) struct Records {
    pub(super) pool: Pool,
}

impl Records {
    /// For queries that do no harm if they run twice.
    async fn rows(&self, query: Query) -> Result<Vec<Row>, Failure> {
        for _ in 0..RESENDS {
            match self.pool.send(query.clone()).await {
                Err(Failure::Lost(_) | Failure::Unserved(_)) => {}
                answer => return answer,
            }
        }
        self.pool.send(query).await
    }

    /// For queries whose answer is one value.
    pub(super) async fn value<T: FromSqlOwned>(&self, query: Query) -> Result<T, Failure> {
        let rows = self.rows(query).await?;
        Ok(rows.first().ok_or_else(Failure::read_only)?.try_get(1)?)
    }

    pub(super) async fn load(&self, id: Uuid, known: Option<Version>) -> Result<Loaded, Failure> {
        let rows = self.rows(Query::Load(id, known)).await?;
        let first = rows.first().ok_or_else(Failure::read_only)?;
        let Some(version) = first.try_get::<_, Option<i64>>(1)?.map(version) else {
            return Ok(Loaded::Missing);
        };
        if known == Some(version) {
            return Ok(Loaded::Unchanged);
        }
        let mut fields: Vec<(Vec<u8>, Option<Vec<u8>>)> = Vec::with_capacity(rows.len());
        for row in &rows {
            if let Some(name) = row.try_get(3)? {
                fields.push((name, row.try_get(4)?));
            }
        }
        if first.try_get(2)? {
            return Ok(Loaded::Changes(version, fields));
        }
        let present = fields.into_iter().filter_map(|(name, value)| Some((name, value?)));
        Ok(Loaded::Whole(version, present.collect()))
    }

    pub(super) async fn commit(&self, commit: Commit) -> Result<Committed, StoreError> {
        if commit.expected.is_none() && commit.write.is_none() {
            return Ok(match self.load(commit.id, None).await? {
                Loaded::Missing => Committed::Applied,
                found => Committed::Conflict(found),
            });
        }
        let mut in_doubt = false;
        match self.settle(Arc::new(commit), &mut in_doubt).await {
            Ok(committed) => Ok(committed),
            Err(failure) if in_doubt => Err(StoreError::outcome_unknown(failure.to_string())),
            Err(failure) => Err(failure.into()),
        }
    }

    /// Sets `in_doubt` once the reply to a copy of the commit has been lost.
    async fn settle(&self, commit: Arc<Commit>, in_doubt: &mut bool) -> Result<Committed, Failure> {
        let (mut resends, mut pause) = (0..RESENDS, FIRST_PAUSE);
        loop {
            match self.pool.send(Query::Commit(Arc::clone(&commit))).await {
                Ok(rows) if !rows.is_empty() => return Ok(Committed::Applied),
                Ok(_) => {}
                Err(failure) => {
                    let is_lost = matches!(failure, Failure::Lost(_));
                    *in_doubt |= is_lost;
                    // A second copy could bring back a record that was deleted after the first.
                    if is_lost && commit.expected.is_none() {
                        let was_applied = self.was_applied(&commit).await? == Some(true);
                        return if was_applied { Ok(Committed::Applied) } else { Err(failure) };
                    }
                    if matches!(failure, Failure::Refused(_)) || resends.next().is_none() {
                        return Err(failure);
                    }
                    continue;
                }
            }
            match self.load(commit.id, commit.expected).await? {
                // The record was skipped because another transaction holds it.
                Loaded::Unchanged => {}
                Loaded::Missing if commit.expected.is_none() => {}
                loaded if !*in_doubt => return Ok(Committed::Conflict(loaded)),
                loaded => {
                    return match self.was_applied(&commit).await? {
                        Some(true) => Ok(Committed::Applied),
                        Some(false) => Ok(Committed::Conflict(loaded)),
                        None => Err(Failure::Lost(
                            "the record no longer shows whether a commit was applied".into(),
                        )),
                    };
                }
            }
            if commit.is_optional && pause == LONGEST_PAUSE {
                return Err(Failure::Refused("another transaction holds the record".into()));
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// `None` if the record is gone, or its history does not reach back to the commit.
    async fn was_applied(&self, commit: &Commit) -> Result<Option<bool>, Failure> {
        let numbers: Vec<i64> = self.value(Query::Versions(commit.id)).await?;
        let had = |wanted: Version| numbers.iter().any(|number| version(*number) == wanted);
        if commit.write.as_ref().is_some_and(|write| had(write.version)) {
            return Ok(Some(true));
        }
        Ok(commit.expected.is_some_and(had).then_some(false))
    }
}

fn version(number: i64) -> Version {
    Version(number.cast_unsigned())
}
