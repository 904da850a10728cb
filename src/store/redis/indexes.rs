//! Searches across buckets.
//!
//! Each reads candidates from the indexes with plain commands, which share one write to each
//! server. A script then checks them, and another erases the entries of records that are gone.
//! Only a claim needs Redis to take writes.

use std::{
    ops::RangeInclusive,
    time::{Duration, SystemTime},
};

use futures_util::future::{join_all, try_join_all};
use redis::{Cmd, Value};
use uuid::Uuid;

use super::{
    layout::Bucket,
    records::{Records, score},
    reply,
    router::Effect,
    script::{CLAIM_AND_PRUNE, FIND_MISSING},
};
use crate::store::{CLAIM, StoreError};

/// Records that one script checks. Redis does nothing else meanwhile.
const PRUNE_BATCH: usize = 128;
/// Entries read from one index at a time.
const PAGE: usize = 4096;
/// How long a silent cluster node may hold up the sessions that are due on the others.
const PEEK_TIMEOUT: Duration = Duration::from_millis(1200);

/// How long a search waits for the erasing of stale entries, which it can do without.
const PRUNE_TIMEOUT: Duration = Duration::from_millis(250);

/// An id as an index holds it, which need not be well-formed.
type Candidate = (Bucket, Vec<u8>);

impl Records {
    pub(super) async fn claim_due(
        &self,
        ids: RangeInclusive<Uuid>,
        now: SystemTime,
        limit: usize,
    ) -> Result<Vec<Uuid>, StoreError> {
        let wanted = Bucket::of(*ids.start())..=Bucket::of(*ids.end());
        let buckets: Vec<_> = Bucket::all().filter(|bucket| wanted.contains(bucket)).collect();
        let mut claimed = Vec::new();
        while claimed.len() < limit {
            match self.claim_round(&buckets, score(now), limit - claimed.len(), &mut claimed).await
            {
                Ok(true) => {}
                Err(error) if claimed.is_empty() => return Err(error),
                // What was claimed is hidden from all nodes now, so it must not be dropped.
                Ok(false) | Err(_) => break,
            }
        }
        Ok(claimed)
    }

    /// Claims up to `wanted` records, longest overdue first. Returns whether more may be due.
    async fn claim_round(
        &self,
        buckets: &[Bucket],
        now: u64,
        wanted: usize,
        claimed: &mut Vec<Uuid>,
    ) -> Result<bool, StoreError> {
        let share = (wanted / (buckets.len() / 2).max(1) + 4).min(wanted).min(PAGE);
        let (mut due, mut more, mut failure) = (Vec::new(), false, None);
        for peeked in join_all(buckets.iter().map(|&bucket| self.peek(bucket, now, share))).await {
            match peeked {
                Ok(entries) => {
                    more |= entries.len() == share;
                    due.extend(entries);
                }
                Err(error) => failure = Some(error),
            }
        }
        more |= due.len() > wanted;
        due.sort_unstable();
        let mut candidates: Vec<_> = due.into_iter().take(wanted).map(|(_, id)| id).collect();
        candidates.sort_unstable();
        for batch in
            join_all(batches(&candidates).map(|batch| self.claim_and_prune(batch, Some(now)))).await
        {
            match batch {
                Ok(ids) => claimed.extend(ids),
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or(Ok(more), Err)
    }

    /// The first `count` entries of `bucket` that are due, with their times.
    async fn peek(
        &self,
        bucket: Bucket,
        now: u64,
        count: usize,
    ) -> Result<Vec<(u64, Candidate)>, StoreError> {
        let mut range = redis::cmd("ZRANGE");
        range.arg(self.keys.due(bucket)).arg("-inf").arg(now).arg("BYSCORE");
        range.arg("LIMIT").arg(0).arg(count).arg("WITHSCORES");
        let entries = tokio::time::timeout(PEEK_TIMEOUT, self.read_index(bucket, &range))
            .await
            .map_err(|_| {
            let server = self.router.topology.server(bucket);
            StoreError::failed(format!(
                "Redis at {}: no answer within {PEEK_TIMEOUT:?}",
                server.address
            ))
        })??;
        let entries = entries.chunks_exact(2).map(|entry| {
            let time = str::from_utf8(&entry[1]).ok().and_then(|time| time.parse().ok());
            (time.unwrap_or(0), (bucket, entry[0].clone()))
        });
        Ok(entries.collect())
    }

    pub(super) async fn find_by_login(&self, login: &str) -> Result<Vec<Uuid>, StoreError> {
        let section = format!("l:{login}");
        let found = Bucket::all().map(|bucket| self.section(bucket, &section, b"", None));
        self.existing(&try_join_all(found).await?.concat()).await
    }

    pub(super) async fn list(
        &self,
        after: Option<Uuid>,
        limit: usize,
    ) -> Result<Vec<Uuid>, StoreError> {
        let mut cursor = match after {
            Some(id) => (Bucket::of(id), id.to_string().into_bytes()),
            None => (Bucket::FIRST, Vec::new()),
        };
        let mut ids = Vec::new();
        while ids.len() < limit {
            let wanted = (limit - ids.len()).min(PAGE);
            let mut candidates = self.listed_after(&cursor, wanted).await?;
            ids.extend(self.existing(&candidates).await?);
            if candidates.len() < wanted {
                break;
            }
            cursor = candidates.swap_remove(wanted - 1);
        }
        Ok(ids)
    }

    /// Asks twice as many buckets each time: a full store needs one, an almost empty one all.
    async fn listed_after(
        &self,
        (start, after): &Candidate,
        wanted: usize,
    ) -> Result<Vec<Candidate>, StoreError> {
        let mut buckets = Bucket::all().skip(start.number()).peekable();
        let (mut found, mut width) = (Vec::new(), 1);
        while found.len() < wanted && buckets.peek().is_some() {
            let count = Some(wanted - found.len());
            let pages = buckets.by_ref().take(width).map(|bucket| {
                let after = if bucket == *start { after.as_slice() } else { b"" };
                self.section(bucket, "i", after, count)
            });
            found.extend(try_join_all(pages).await?.into_iter().flatten());
            width *= 2;
        }
        found.truncate(wanted);
        Ok(found)
    }

    /// The ids greater than `after` among the members `section:id` of a bucket's index.
    async fn section(
        &self,
        bucket: Bucket,
        section: &str,
        after: &[u8],
        count: Option<usize>,
    ) -> Result<Vec<Candidate>, StoreError> {
        let mut range = redis::cmd("ZRANGE");
        range.arg(self.keys.index(bucket));
        range.arg([b"(", section.as_bytes(), b":", after].concat());
        range.arg(format!("({section};")).arg("BYLEX");
        if let Some(count) = count {
            range.arg("LIMIT").arg(0).arg(count);
        }
        let members = self.read_index(bucket, &range).await?;
        let ids = members.iter().filter_map(|member| member.get(section.len() + 1..));
        Ok(ids.map(|id| (bucket, id.to_vec())).collect())
    }

    async fn read_index(&self, bucket: Bucket, range: &Cmd) -> Result<Vec<Vec<u8>>, StoreError> {
        match self.router.read(bucket, range).await? {
            // A key of another type: the next write to the bucket replaces it.
            Value::ServerError(_) => Ok(Vec::new()),
            members => reply::strings(members),
        }
    }

    /// Keeps, in order, the candidates whose records exist.
    async fn existing(&self, candidates: &[Candidate]) -> Result<Vec<Uuid>, StoreError> {
        let found = try_join_all(batches(candidates).map(|batch| self.existing_in(batch))).await?;
        Ok(found.concat())
    }

    async fn existing_in(&self, batch: &[Candidate]) -> Result<Vec<Uuid>, StoreError> {
        let mut command = FIND_MISSING.command(batch.len());
        for (bucket, id) in batch {
            command.arg(self.keys.listed_record(*bucket, id));
        }
        let missing = self.router.read(batch[0].0, &command).await?;
        let missing: Vec<usize> =
            redis::from_redis_value(missing).map_err(|_| reply::malformed())?;
        if !missing.is_empty() {
            let _ = tokio::time::timeout(PRUNE_TIMEOUT, self.claim_and_prune(batch, None)).await;
        }
        let kept = batch.iter().enumerate().filter(|(index, _)| !missing.contains(index));
        Ok(kept.filter_map(|(_, (_, id))| Uuid::try_parse_ascii(id).ok()).collect())
    }

    /// Erases the entries of records that are gone. With `claim_at`, claims those due by then.
    async fn claim_and_prune(
        &self,
        batch: &[Candidate],
        claim_at: Option<u64>,
    ) -> Result<Vec<Uuid>, StoreError> {
        let bucket = batch[0].0;
        let mut command = CLAIM_AND_PRUNE.command(2 + batch.len());
        command.arg(self.keys.due(bucket)).arg(self.keys.index(bucket));
        for (_, id) in batch {
            command.arg(self.keys.listed_record(bucket, id));
        }
        match claim_at {
            Some(now) => command.arg(now).arg(now + CLAIM.as_millis() as u64),
            None => command.arg("").arg(""),
        };
        for (_, id) in batch {
            command.arg(id);
        }
        let claims = self.router.call(bucket, &command, Effect::Repeatable, true).await?;
        let [claimed, corrupt] = reply::tuple(claims.value)?;
        for id in parse_ids(corrupt)? {
            tracing::warn!(%id, "a session's Redis key was corrupt and has been deleted");
        }
        parse_ids(claimed)
    }
}

/// Divides sorted candidates into what one script takes: a few of one bucket, and never none.
fn batches(candidates: &[Candidate]) -> std::vec::IntoIter<&[Candidate]> {
    let runs = candidates.chunk_by(|a, b| a.0 == b.0);
    runs.flat_map(|run| run.chunks(PRUNE_BATCH)).collect::<Vec<_>>().into_iter()
}

fn parse_ids(value: Value) -> Result<Vec<Uuid>, StoreError> {
    let ids = reply::strings(value)?;
    Ok(ids.iter().filter_map(|id| Uuid::try_parse_ascii(id).ok()).collect())
}
