//! The suite passes a sound store and names the rule that a faulty one breaks.

use std::{
    collections::BTreeMap,
    panic::AssertUnwindSafe,
    sync::{Arc, Mutex, MutexGuard},
    thread::{self, ThreadId},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use futures_util::FutureExt;
use tokio::task::yield_now;
use uuid::Uuid;

use super::{run, runner::panic_text};
use crate::store::{CLAIM, Commit, Committed, Fields, Loaded, Sharing, Store, StoreError, Version};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Flaw {
    None,
    ReplacesAllFields,
    DeletesAnyVersion,
    ComparesVersionsAsFloats,
    ForgetsRemovalsInChanges,
    TakesEmptyValueForRemoval,
    TruncatesValues,
    PanicsOnManyFields,
    RoundsDueToSeconds,
    ForgetsClaims,
    CapsClaims,
    KeepsOldLogins,
    ClearsIndexesWithoutReindex,
    ListsTheCursor,
    ChecksThenWrites,
    BoundToOneThread,
    LoadsOvertakeCommits,
}

#[derive(Default)]
struct Row {
    history: Vec<(Version, Fields)>,
    due: Option<SystemTime>,
    logins: Vec<String>,
}

#[derive(Clone)]
struct Memory {
    flaw: Flaw,
    home: ThreadId,
    rows: Arc<Mutex<BTreeMap<Uuid, Row>>>,
}

impl Memory {
    fn new(flaw: Flaw) -> Self {
        Self { flaw, home: thread::current().id(), rows: Arc::default() }
    }

    fn rows(&self) -> MutexGuard<'_, BTreeMap<Uuid, Row>> {
        self.rows.lock().unwrap()
    }

    fn read(&self, row: Option<&Row>, known: Option<Version>) -> Loaded {
        let Some(Row { history, .. }) = row else {
            return Loaded::Missing;
        };
        let (version, fields) = history.last().unwrap().clone();
        match history.iter().rev().take(8).find(|old| Some(old.0) == known) {
            None => Loaded::Whole(version, fields),
            Some(_) if known == Some(version) => Loaded::Unchanged,
            Some((_, old)) => {
                let removed = (old.keys().filter(|name| !fields.contains_key(*name)))
                    .filter(|_| self.flaw != Flaw::ForgetsRemovalsInChanges);
                let mut changes: Vec<_> = removed.map(|name| (name.clone(), None)).collect();
                changes.extend(fields.into_iter().map(|(name, value)| (name, Some(value))));
                Loaded::Changes(version, changes)
            }
        }
    }

    fn conflict(&self, row: Option<&Row>, commit: &Commit) -> Option<Committed> {
        let current = row.map(|row| row.history.last().unwrap().0);
        let float = |version: Option<Version>| version.map(|version| version.0 as f64);
        let holds = match self.flaw {
            Flaw::DeletesAnyVersion if commit.write.is_none() => true,
            Flaw::ComparesVersionsAsFloats => float(current) == float(commit.expected),
            _ => current == commit.expected,
        };
        (!holds).then(|| Committed::Conflict(self.read(row, commit.expected)))
    }

    fn apply(&self, rows: &mut BTreeMap<Uuid, Row>, commit: Commit) -> Committed {
        let Some(write) = commit.write else {
            rows.remove(&commit.id);
            return Committed::Applied;
        };
        assert!(self.flaw != Flaw::PanicsOnManyFields || write.fields.len() < 8_000);
        let row = rows.entry(commit.id).or_default();
        let mut fields = match row.history.last() {
            Some((_, fields)) if self.flaw != Flaw::ReplacesAllFields => fields.clone(),
            _ => Fields::new(),
        };
        for (name, value) in write.fields {
            match (value, self.flaw) {
                (Some(value), Flaw::TakesEmptyValueForRemoval) if value.is_empty() => {
                    fields.remove(&name)
                }
                (Some(value), Flaw::TruncatesValues) => {
                    fields.insert(name, value.into_iter().take(65_535).collect())
                }
                (Some(value), _) => fields.insert(name, value),
                (None, _) => fields.remove(&name),
            };
        }
        row.history.push((write.version, fields));
        match (write.reindex, self.flaw) {
            (false, Flaw::ClearsIndexesWithoutReindex) => (row.due, row.logins) = (None, vec![]),
            (false, _) => {}
            (true, Flaw::KeepsOldLogins) => {
                row.due = write.due;
                row.logins.extend(write.logins);
            }
            (true, Flaw::RoundsDueToSeconds) => {
                let seconds = |due: SystemTime| due.duration_since(UNIX_EPOCH).unwrap().as_secs();
                row.due = (write.due).map(|due| UNIX_EPOCH + Duration::from_secs(seconds(due)));
            }
            (true, _) => (row.due, row.logins) = (write.due, write.logins),
        }
        Committed::Applied
    }

    fn compare_and_set(&self, commit: Commit) -> Committed {
        let mut rows = self.rows();
        self.conflict(rows.get(&commit.id), &commit)
            .unwrap_or_else(|| self.apply(&mut rows, commit))
    }
}

impl Store for Memory {
    fn sharing(&self) -> Sharing {
        Sharing::Exclusive
    }

    async fn open(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn load(&self, id: Uuid, known: Option<Version>) -> Result<Loaded, StoreError> {
        if self.flaw == Flaw::BoundToOneThread && thread::current().id() != self.home {
            return Err(StoreError::failed("wrong thread"));
        }
        Ok(self.read(self.rows().get(&id), known))
    }

    async fn commit(&self, commit: Commit) -> Result<Committed, StoreError> {
        match self.flaw {
            Flaw::ChecksThenWrites => {
                let conflict = self.conflict(self.rows().get(&commit.id), &commit);
                yield_now().await;
                Ok(conflict.unwrap_or_else(|| self.apply(&mut self.rows(), commit)))
            }
            Flaw::LoadsOvertakeCommits => {
                let store = self.clone();
                let queued = tokio::spawn(async move { store.compare_and_set(commit) });
                Ok(queued.await.unwrap())
            }
            _ => Ok(self.compare_and_set(commit)),
        }
    }

    async fn claim_due(&self, now: SystemTime, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        let cap = match self.flaw {
            Flaw::CapsClaims => 128,
            _ => usize::MAX,
        };
        let mut rows = self.rows();
        let due = (rows.iter_mut()).filter(|(_, row)| row.due.is_some_and(|due| due <= now));
        let claimed = due.take(limit.min(cap)).map(|(id, row)| {
            if self.flaw != Flaw::ForgetsClaims {
                row.due = Some(now + CLAIM);
            }
            *id
        });
        Ok(claimed.collect())
    }

    async fn find_by_login(&self, login: &str) -> Result<Vec<Uuid>, StoreError> {
        let rows = self.rows();
        let found = (rows.iter()).filter(|(_, row)| row.logins.iter().any(|held| held == login));
        Ok(found.map(|(id, _)| *id).collect())
    }

    async fn list(&self, after: Option<Uuid>, limit: usize) -> Result<Vec<Uuid>, StoreError> {
        let listed = |id: &Uuid| {
            Some(*id) > after || (self.flaw == Flaw::ListsTheCursor && Some(*id) == after)
        };
        let rows = self.rows();
        Ok(rows.keys().copied().filter(listed).take(limit).collect())
    }
}

#[tokio::test]
async fn a_sound_store_passes_on_any_thread() {
    tokio::spawn(run(|| Memory::new(Flaw::None))).await.unwrap();
}

#[tokio::test]
async fn each_flaw_is_caught_by_the_rule_that_it_breaks() {
    use Flaw::*;
    let cases = [
        (ReplacesAllFields, "changes_only_the_fields_it_names"),
        (DeletesAnyVersion, "needs_the_expected_version"),
        (ComparesVersionsAsFloats, "versions_are_compared_exactly"),
        (ForgetsRemovalsInChanges, "without_fields_keeps_the_record"),
        (TakesEmptyValueForRemoval, "are_opaque_bytes"),
        (TruncatesValues, "large_values_are_kept"),
        (PanicsOnManyFields, "thousands_of_fields`: it panicked"),
        (RoundsDueToSeconds, "due_to_the_millisecond"),
        (ForgetsClaims, "a_claim_hides_a_record"),
        (CapsClaims, "claims_fill_their_limit"),
        (KeepsOldLogins, "logins_are_those_of_the_last_commit"),
        (ClearsIndexesWithoutReindex, "without_reindex"),
        (ListsTheCursor, "listed_in_ascending_pages"),
        (ChecksThenWrites, "one_of_racing_commits_wins"),
        (BoundToOneThread, "from_other_runtimes`: wrong thread"),
        (LoadsOvertakeCommits, "a_dropped_commit_is_all_or_nothing"),
    ];
    for (flaw, rule) in cases {
        let outcome = AssertUnwindSafe(run(|| Memory::new(flaw))).catch_unwind();
        let panic = outcome.await.expect_err(rule);
        let text = panic_text(&*panic);
        assert!(text.contains(rule), "{flaw:?}: {text}");
    }
}
