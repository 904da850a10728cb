//! What a record must hold, which the rules compare with what the store returns.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use uuid::Uuid;

use super::{CheckResult, ensure};
use crate::store::{Commit, Committed, Fields, Loaded, Store, Version, Write};

pub(super) type FieldChange = (Vec<u8>, Option<Vec<u8>>);

pub(super) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

pub(super) fn set(name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> FieldChange {
    (name.as_ref().to_vec(), Some(value.as_ref().to_vec()))
}

pub(super) fn unset(name: impl AsRef<[u8]>) -> FieldChange {
    (name.as_ref().to_vec(), None)
}

pub(super) fn random_version() -> Version {
    // Each half of a UUID has a few fixed bits, at different places.
    let (high, low) = Uuid::new_v4().as_u64_pair();
    Version(high ^ low)
}

/// A write of `changes` to a record that is in no index.
pub(super) fn write(changes: impl IntoIterator<Item = FieldChange>) -> Write {
    Write {
        version: random_version(),
        fields: changes.into_iter().collect(),
        due: None,
        keep_for: Some(DAY),
        logins: Vec::new(),
        reindex: true,
        is_removal: false,
    }
}

/// The store's time, cut to the millisecond.
pub(super) async fn whole_now(store: &impl Store) -> CheckResult<SystemTime> {
    let elapsed = store.now().await?.duration_since(UNIX_EPOCH)?;
    Ok(UNIX_EPOCH + Duration::from_millis(elapsed.as_millis().try_into()?))
}

/// One state of a record; without a version it does not exist.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct ExpectedRecord {
    pub(super) id: Uuid,
    pub(super) version: Option<Version>,
    pub(super) fields: Fields,
}

impl ExpectedRecord {
    pub(super) fn absent(id: Uuid) -> Self {
        Self { id, version: None, fields: Fields::new() }
    }

    pub(super) async fn create(store: &impl Store, write: Write) -> CheckResult<Self> {
        let mut record = Self::absent(Uuid::new_v4());
        record.apply(store, write).await?;
        Ok(record)
    }

    pub(super) async fn load(store: &impl Store, id: Uuid) -> CheckResult<Self> {
        Self::absent(id).updated_by(store.load(id, None).await?)
    }

    /// The commit that writes to this state, or with `None` deletes it.
    pub(super) fn commit(&self, write: impl Into<Option<Write>>) -> Commit {
        Commit { id: self.id, expected: self.version, write: write.into(), is_optional: false }
    }

    /// The state that `commit` leads to.
    pub(super) fn after(&self, commit: &Commit) -> Self {
        match &commit.write {
            Some(write) => self.changed(write.version, write.fields.clone()),
            None => Self::absent(self.id),
        }
    }

    fn changed(&self, version: Version, changes: Vec<FieldChange>) -> Self {
        let mut next = self.clone();
        next.version = Some(version);
        for (name, value) in changes {
            match value {
                Some(value) => next.fields.insert(name, value),
                None => next.fields.remove(&name),
            };
        }
        next
    }

    /// What a caller that holds this state makes of a store's answer.
    pub(super) fn updated_by(&self, loaded: Loaded) -> CheckResult<Self> {
        match loaded {
            Loaded::Missing => Ok(Self::absent(self.id)),
            Loaded::Whole(version, fields) => {
                Ok(Self { id: self.id, version: Some(version), fields })
            }
            _ if self.version.is_none() => {
                Err("a caller that holds no version got `Unchanged` or `Changes`".into())
            }
            Loaded::Unchanged => Ok(self.clone()),
            Loaded::Changes(version, changes) => Ok(self.changed(version, changes)),
        }
    }

    /// Commits, which must succeed, and checks what the store then holds.
    pub(super) async fn apply(
        &mut self,
        store: &impl Store,
        write: impl Into<Option<Write>>,
    ) -> CheckResult {
        let commit = self.commit(write);
        let next = self.after(&commit);
        let answer = store.commit(commit).await?;
        ensure!(
            answer == Committed::Applied,
            "a commit that expected the current version got a conflict"
        );
        *self = next;
        self.is_stored(store).await
    }

    pub(super) async fn is_stored(&self, store: &impl Store) -> CheckResult {
        self.matches(&Self::load(store, self.id).await?)
    }

    /// Checks that a caller that holds `held` reaches this state by loading.
    pub(super) async fn is_loaded_from(&self, store: &impl Store, held: &Self) -> CheckResult {
        self.matches(&held.updated_by(store.load(self.id, held.version).await?)?)
    }

    /// Checks that a commit on the state `stale` changes nothing and leads its caller to this one.
    pub(super) async fn refuses(
        &self,
        store: &impl Store,
        stale: &Self,
        write: impl Into<Option<Write>>,
    ) -> CheckResult {
        let Committed::Conflict(loaded) = store.commit(stale.commit(write)).await? else {
            let (expected, actual) = (stale.version, self.version);
            return Err(format!("a commit expecting {expected:?} was applied at {actual:?}").into());
        };
        self.matches(&stale.updated_by(loaded)?)?;
        self.is_stored(store).await
    }

    pub(super) fn matches(&self, found: &Self) -> CheckResult {
        ensure!(
            found.version == self.version,
            "the version is {:?} and should be {:?}",
            found.version,
            self.version
        );
        for name in self.fields.keys().chain(found.fields.keys()) {
            let (found, wanted) = (found.fields.get(name), self.fields.get(name));
            ensure!(
                found == wanted,
                "the field {} is {} and should be {}",
                excerpt(Some(name)),
                excerpt(found),
                excerpt(wanted)
            );
        }
        Ok(())
    }
}

fn excerpt(bytes: Option<&Vec<u8>>) -> String {
    const SHOWN: usize = 40;
    match bytes {
        None => "absent".to_owned(),
        Some(all) if all.len() <= SHOWN => format!("\"{}\"", all.escape_ascii()),
        Some(all) => format!("\"{}…\" ({} bytes)", all[..SHOWN].escape_ascii(), all.len()),
    }
}
