//! The tables in the file. Changing their meaning needs a new [`LAYOUT`] and a migration.
//!
//! Compound keys and values are plain bytes, because redb's encodings of tuples and options have
//! changed between its releases. Numbers in them are big-endian, so that they sort.

use std::{
    ops::Bound,
    time::{SystemTime, UNIX_EPOCH},
};

use redb::{ReadTransaction, ReadableTable, Table, TableDefinition, TableError, WriteTransaction};
use uuid::Uuid;

use super::{error::FileError, headroom};
use crate::store::{CLAIM, Commit, Committed, Fields, Loaded, Version, Write};

const LAYOUT: u64 = 1;

type Bytes = &'static [u8];

/// Marks the file as ours, in every layout. Holds `layout`, and `transaction`, a count of them.
const META: TableDefinition<&str, u64> = TableDefinition::new("actix-subsession");
/// id → [`Metadata`]
const HEADS: TableDefinition<u128, Bytes> = TableDefinition::new("heads");
/// id, name → value
const FIELDS: TableDefinition<Bytes, Bytes> = TableDefinition::new("fields");
/// milliseconds, id
const DUE: TableDefinition<Bytes, ()> = TableDefinition::new("due");
/// login, id
const LOGINS: TableDefinition<Bytes, ()> = TableDefinition::new("logins");

const ID_BYTES: usize = 16;
const LOGIN_BYTES: usize = 32;
const NEVER: u64 = u64::MAX;

/// A record's version, and where it stands in the indexes.
struct Metadata {
    version: Version,
    due: u64,
    /// One after the other.
    logins: Vec<u8>,
}

impl Metadata {
    fn get(heads: &impl ReadableTable<u128, Bytes>, id: Uuid) -> Result<Option<Self>, FileError> {
        let Some(stored) = heads.get(id.as_u128())? else {
            return Ok(None);
        };
        let (version, rest) = stored.value().split_first_chunk().ok_or_else(cut_short)?;
        let (due, logins) = rest.split_first_chunk().ok_or_else(cut_short)?;
        Ok(Some(Self {
            version: Version(u64::from_be_bytes(*version)),
            due: u64::from_be_bytes(*due),
            logins: logins.to_vec(),
        }))
    }

    fn encode(&self) -> Vec<u8> {
        let (version, due) = (self.version.0.to_be_bytes(), self.due.to_be_bytes());
        [&version[..], &due, &self.logins].concat()
    }
}

pub(super) fn create(transaction: &WriteTransaction) -> Result<(), FileError> {
    transaction.open_table(META)?.insert("layout", LAYOUT)?;
    Tables::open(transaction).map(drop)
}

pub(super) fn recognise(transaction: &ReadTransaction) -> Result<(), FileError> {
    let meta = transaction.open_table(META).map_err(|error| match error {
        TableError::Storage(error) => error.into(),
        _ => FileError::Foreign,
    })?;
    match meta.get("layout")?.map(|layout| layout.value()) {
        Some(LAYOUT) => {}
        Some(newer) if newer > LAYOUT => return Err(FileError::NewerLayout(newer)),
        _ => return Err(FileError::Foreign),
    }
    // A write would silently replace a missing table with an empty one.
    transaction.open_table(HEADS)?;
    transaction.open_table(FIELDS)?;
    transaction.open_table(DUE)?;
    transaction.open_table(LOGINS)?;
    Ok(())
}

/// Gives the transaction the next number, by which we can later tell whether it landed.
pub(super) fn number_transaction(transaction: &WriteTransaction) -> Result<u64, FileError> {
    let mut meta = transaction.open_table(META)?;
    let number = transaction_in(&meta)?.wrapping_add(1);
    meta.insert("transaction", number)?;
    Ok(number)
}

pub(super) fn last_transaction(transaction: &ReadTransaction) -> Result<u64, FileError> {
    transaction_in(&transaction.open_table(META)?)
}

fn transaction_in(meta: &impl ReadableTable<&'static str, u64>) -> Result<u64, FileError> {
    Ok(meta.get("transaction")?.map_or(0, |number| number.value()))
}

pub(super) fn load(
    transaction: &ReadTransaction,
    id: Uuid,
    known: Option<Version>,
) -> Result<Loaded, FileError> {
    let metadata = Metadata::get(&transaction.open_table(HEADS)?, id)?;
    loaded(&transaction.open_table(FIELDS)?, id, metadata, known)
}

fn loaded(
    fields: &impl ReadableTable<Bytes, Bytes>,
    id: Uuid,
    metadata: Option<Metadata>,
    known: Option<Version>,
) -> Result<Loaded, FileError> {
    let version = match metadata {
        None => return Ok(Loaded::Missing),
        Some(metadata) if Some(metadata.version) == known => return Ok(Loaded::Unchanged),
        Some(metadata) => metadata.version,
    };
    let prefix = &id.as_bytes()[..];
    let mut all = Fields::new();
    for entry in fields.range(prefix..)? {
        let (key, value) = entry?;
        match key.value().strip_prefix(prefix) {
            Some(name) => all.insert(name.to_vec(), value.value().to_vec()),
            None => break,
        };
    }
    Ok(Loaded::Whole(version, all))
}

pub(super) fn find_by_login(
    transaction: &ReadTransaction,
    login: &str,
) -> Result<Vec<Uuid>, FileError> {
    let first = index_key(login.as_bytes(), Uuid::nil());
    let last = index_key(login.as_bytes(), Uuid::max());
    let logins = transaction.open_table(LOGINS)?;
    (logins.range(&first[..]..=&last[..])?).map(|entry| indexed_id(entry?.0.value())).collect()
}

pub(super) fn list(
    transaction: &ReadTransaction,
    after: Option<Uuid>,
    limit: usize,
) -> Result<Vec<Uuid>, FileError> {
    let start = after.map_or(Bound::Unbounded, |id| Bound::Excluded(id.as_u128()));
    let heads = transaction.open_table(HEADS)?;
    (heads.range((start, Bound::Unbounded))?.take(limit))
        .map(|entry| Ok(Uuid::from_u128(entry?.0.value())))
        .collect()
}

/// What a transaction has done, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Growth {
    Unchanged,
    /// Gives back about as many pages as it takes, or more, and so may use the headroom.
    Balanced,
    Possible,
}

/// The tables of one write transaction.
pub(super) struct Tables<'t> {
    heads: Table<'t, u128, Bytes>,
    fields: Table<'t, Bytes, Bytes>,
    due: Table<'t, Bytes, ()>,
    logins: Table<'t, Bytes, ()>,
    growth: Growth,
}

impl<'t> Tables<'t> {
    pub(super) fn open(transaction: &'t WriteTransaction) -> Result<Self, FileError> {
        Ok(Self {
            heads: transaction.open_table(HEADS)?,
            fields: transaction.open_table(FIELDS)?,
            due: transaction.open_table(DUE)?,
            logins: transaction.open_table(LOGINS)?,
            growth: Growth::Unchanged,
        })
    }

    /// Closes the tables, and tells what there is to commit.
    pub(super) fn into_growth(self) -> Growth {
        self.growth
    }

    pub(super) fn commit(&mut self, commit: &Commit) -> Result<Committed, FileError> {
        let id = commit.id;
        let metadata = Metadata::get(&self.heads, id)?;
        if metadata.as_ref().map(|metadata| metadata.version) != commit.expected {
            return loaded(&self.fields, id, metadata, commit.expected).map(Committed::Conflict);
        }
        let growth = match (&commit.write, metadata) {
            (Some(write), metadata) => self.write(id, metadata, write)?,
            (None, Some(metadata)) => self.delete(id, &metadata).map(|()| Growth::Balanced)?,
            (None, None) => Growth::Unchanged,
        };
        self.growth = self.growth.max(growth);
        Ok(Committed::Applied)
    }

    pub(super) fn claim(&mut self, now: SystemTime, limit: usize) -> Result<Vec<Uuid>, FileError> {
        let now = milliseconds(now);
        let last = index_key(&now.to_be_bytes(), Uuid::max());
        let keys: Vec<Vec<u8>> = (self.due.range(..=&last[..])?.take(limit))
            .map(|entry| entry.map(|(key, _)| key.value().to_vec()))
            .collect::<Result<_, _>>()?;
        let mut claimed = Vec::with_capacity(keys.len());
        for key in keys {
            self.growth = self.growth.max(Growth::Balanced);
            self.due.remove(&key[..])?;
            let id = indexed_id(&key)?;
            if let Some(mut metadata) = Metadata::get(&self.heads, id)? {
                metadata.due = now.saturating_add(CLAIM.as_millis() as u64);
                self.move_due(id, NEVER, metadata.due)?;
                self.heads.insert(id.as_u128(), &metadata.encode()[..])?;
                claimed.push(id);
            }
        }
        Ok(claimed)
    }

    fn write(
        &mut self,
        id: Uuid,
        metadata: Option<Metadata>,
        write: &Write,
    ) -> Result<Growth, FileError> {
        let reindex = write.reindex || metadata.is_none();
        let (due, logins) =
            metadata.map_or((NEVER, Vec::new()), |metadata| (metadata.due, metadata.logins));
        let mut metadata = Metadata { version: write.version, due, logins };
        let (mut added, mut removed) = (0, 0);
        if reindex {
            let due = write.due.map_or(NEVER, milliseconds);
            let logins = write.logins.concat().into_bytes();
            self.move_due(id, metadata.due, due)?;
            self.move_logins(id, &metadata.logins, &logins)?;
            (added, removed) = (logins.len(), metadata.logins.len());
            (metadata.due, metadata.logins) = (due, logins);
        }
        self.heads.insert(id.as_u128(), &metadata.encode()[..])?;
        for (name, value) in &write.fields {
            let key = [id.as_bytes(), &name[..]].concat();
            removed += match value {
                Some(value) => self.fields.insert(&key[..], &value[..])?,
                None => self.fields.remove(&key[..])?,
            }
            .map_or(0, |old| key.len() + old.value().len());
            if let Some(value) = value {
                added += key.len() + value.len();
                headroom::set_apart(&mut self.fields, &key, value)?;
            }
        }
        // Moving an entry of an index can split a page.
        let may_grow = added > removed || (added == removed && reindex);
        Ok(if may_grow { Growth::Possible } else { Growth::Balanced })
    }

    fn delete(&mut self, id: Uuid, metadata: &Metadata) -> Result<(), FileError> {
        self.move_due(id, metadata.due, NEVER)?;
        self.move_logins(id, &metadata.logins, &[])?;
        self.heads.remove(id.as_u128())?;
        let next = id.as_u128().checked_add(1).map(u128::to_be_bytes);
        let start = Bound::Included(&id.as_bytes()[..]);
        let end = (next.as_ref()).map_or(Bound::Unbounded, |next| Bound::Excluded(&next[..]));
        Ok(self.fields.retain_in((start, end), |_, _| false)?)
    }

    fn move_due(&mut self, id: Uuid, from: u64, to: u64) -> Result<(), FileError> {
        if from != to && from != NEVER {
            self.due.remove(&index_key(&from.to_be_bytes(), id)[..])?;
        }
        if from != to && to != NEVER {
            self.due.insert(&index_key(&to.to_be_bytes(), id)[..], ())?;
        }
        Ok(())
    }

    fn move_logins(&mut self, id: Uuid, from: &[u8], to: &[u8]) -> Result<(), FileError> {
        if from != to {
            for login in from.chunks(LOGIN_BYTES) {
                self.logins.remove(&index_key(login, id)[..])?;
            }
            for login in to.chunks(LOGIN_BYTES) {
                self.logins.insert(&index_key(login, id)[..], ())?;
            }
        }
        Ok(())
    }
}

fn index_key(prefix: &[u8], id: Uuid) -> Vec<u8> {
    [prefix, id.as_bytes()].concat()
}

fn indexed_id(key: &[u8]) -> Result<Uuid, FileError> {
    let id = key.last_chunk::<ID_BYTES>().ok_or_else(cut_short)?;
    Ok(Uuid::from_bytes(*id))
}

fn milliseconds(time: SystemTime) -> u64 {
    let elapsed = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    elapsed.as_millis().try_into().unwrap_or(NEVER)
}

fn cut_short() -> FileError {
    FileError::Damaged("an entry is cut short".to_owned())
}
