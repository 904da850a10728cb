//! Loads and commits single records.
//!
//! A commit is one script, which compares the version and then changes the record with its index
//! entries. A commit that may have been applied is never reported as a conflict.

use std::{
    sync::atomic::{AtomicU8, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

use redis::{Cmd, Value};
use uuid::Uuid;

use super::{
    layout::{Bucket, Keys, VERSION_FIELD, VersionTag, escape},
    reply,
    router::{CommandReply, Effect, Progress, Router},
    script::{DELETE, LOAD, WRITE, WRITE_REMOVAL},
};
use crate::store::{Commit, Committed, Loaded, StoreError, Version, Write};

/// How long a record outlives its `keep_for`, so that a node that starts late still sends its end.
const TTL_MARGIN: Duration = Duration::from_secs(60 * 60);
/// Sorted sets hold doubles, which count milliseconds exactly up to here.
const MAX_MILLIS: u64 = 1 << 53;

/// An open store.
pub(super) struct Records {
    pub(super) router: Router,
    pub(super) keys: Keys,
    pub(super) staleness: Staleness,
}

/// Guesses from the last few loads whether the next caller's version is stale.
///
/// `HGET` is the cheapest way to confirm a version, but a stale one then costs a second round trip,
/// which is common where a browser's writes alternate between nodes.
#[derive(Default)]
pub(super) struct Staleness(AtomicU8);

impl Staleness {
    fn is_likely(&self) -> bool {
        self.0.load(Relaxed) > 4
    }

    fn note(&self, stale: bool) {
        let old = self.0.load(Relaxed);
        let new = if stale { (old + 4).min(16) } else { old.saturating_sub(1) };
        if new != old {
            self.0.store(new, Relaxed);
        }
    }
}

impl Records {
    pub(super) async fn load(
        &self,
        id: Uuid,
        known: Option<Version>,
    ) -> Result<Loaded, StoreError> {
        let (bucket, key) = (Bucket::of(id), self.keys.record(id));
        let Some(known) = known.map(VersionTag::new) else {
            let hash = self.router.read(bucket, redis::cmd("HGETALL").arg(&key)).await?;
            return reply::whole(id, hash);
        };
        if !self.staleness.is_likely() {
            let mut get = Cmd::with_capacity(3, key.len() + 8);
            get.arg("HGET").arg(&key).arg(VERSION_FIELD);
            let tag = self.router.read(bucket, &get).await?;
            if matches!(tag, Value::BulkString(tag) if tag == known.as_bytes()) {
                self.staleness.note(false);
                return Ok(Loaded::Unchanged);
            }
        }
        let mut load = LOAD.command(1);
        load.arg(&key).arg(known.as_bytes());
        let loaded = reply::difference(id, self.router.read(bucket, &load).await?)?;
        self.staleness.note(loaded != Loaded::Unchanged);
        Ok(loaded)
    }

    pub(super) async fn commit(&self, commit: Commit) -> Result<Committed, StoreError> {
        let Commit { id, expected, write, is_optional } = commit;
        let expected = expected.map(VersionTag::new);
        let (command, effect) = match (&write, &expected) {
            (None, _) => (self.delete_command(id, expected.as_ref()), Effect::Idempotent),
            (Some(write), Some(expected)) => {
                (self.write_command(id, Some(expected), write), Effect::Idempotent)
            }
            // A second copy could bring back a record that was deleted after the first.
            (Some(write), None) => (self.write_command(id, None, write), Effect::Once),
        };
        match (self.router.call(Bucket::of(id), &command, effect, is_optional).await, write) {
            (Ok(reply), _) => outcome(id, reply),
            // A half-run script leaves the new version too, but not its index entries.
            (Err(error), Some(write))
                if effect == Effect::Once && error.progress == Progress::Unknown =>
            {
                match Box::pin(self.load(id, Some(write.version))).await {
                    // Changes can only be told from a version that the record once had.
                    Ok(Loaded::Unchanged | Loaded::Changes(..)) => Ok(Committed::Applied),
                    _ => Err(error.into()),
                }
            }
            (Err(error), _) => Err(error.into()),
        }
    }

    fn delete_command(&self, id: Uuid, expected: Option<&VersionTag>) -> Cmd {
        let bucket = Bucket::of(id);
        let mut command = DELETE.command(3);
        command
            .arg(self.keys.record(id))
            .arg(self.keys.due(bucket))
            .arg(self.keys.index(bucket))
            .arg(expected.map_or(&[][..], VersionTag::as_bytes))
            .arg(id.to_string());
        command
    }

    /// The arguments are listed in `write_fast_path.lua`.
    fn write_command(&self, id: Uuid, expected: Option<&VersionTag>, write: &Write) -> Cmd {
        let reindex = write.reindex || expected.is_none();
        let names = write.fields.iter().map(|(name, _)| name.as_slice());
        let removed = write.fields.iter().filter(|(_, value)| value.is_none());

        let script = if write.is_removal { &WRITE_REMOVAL } else { &WRITE };
        let mut command = script.command(if reindex { 3 } else { 1 });
        command.arg(self.keys.record(id));
        if reindex {
            let bucket = Bucket::of(id);
            command.arg(self.keys.due(bucket)).arg(self.keys.index(bucket));
        }
        command
            .arg(expected.map_or(&[][..], VersionTag::as_bytes))
            .arg(VersionTag::new(write.version).as_bytes())
            .arg(expected.map(|tag| tag.log_entry(names)).unwrap_or_default())
            .arg(removed.clone().count());
        if reindex {
            let text = |millis: Option<u64>| millis.map(|ms| ms.to_string()).unwrap_or_default();
            let ttl = write.keep_for.map(|needed| millis(needed.saturating_add(TTL_MARGIN)));
            command
                .arg(id.to_string())
                .arg(text(write.due.map(score)))
                .arg(text(ttl))
                .arg(write.logins.join(" "));
        }
        for (name, _) in removed {
            command.arg(&*escape(name));
        }
        for (name, value) in &write.fields {
            if let Some(value) = value {
                command.arg(&*escape(name)).arg(value);
            }
        }
        command
    }
}

/// Reads what `conflict.lua` describes.
fn outcome(
    id: Uuid,
    CommandReply { value, repeated }: CommandReply,
) -> Result<Committed, StoreError> {
    if value == Value::Int(1) {
        return Ok(Committed::Applied);
    }
    let [overtaken, difference] = reply::tuple(value).map_err(StoreError::outcome_unknown)?;
    if repeated && overtaken != Value::Int(1) {
        return Err(StoreError::outcome_unknown(format!(
            "the reply to a commit of session {id} was lost, and Redis no longer shows whether it was applied"
        )));
    }
    reply::difference(id, difference).map(Committed::Conflict)
}

/// A time as the due index holds it.
pub(super) fn score(time: SystemTime) -> u64 {
    millis(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis().min(MAX_MILLIS.into()) as u64
}
