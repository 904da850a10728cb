//! The input is a stored record, a field a line as `name value`. After an empty line come the
//! changes that another node then makes to it, where a name alone is a removal.
#![no_main]

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::SystemTime,
};

use actix_subsession::{
    Error, ErrorKind, Session, Sessions,
    store::{Commit, Committed, Fields, Loaded, Sharing, Store, StoreError, Version},
    test::Clock,
};
use serde_json::Value;
use uuid::Uuid;

type Changes = Vec<(Vec<u8>, Option<Vec<u8>>)>;

thread_local! {
    static WORLD: (Sessions, Records) = {
        let records = Records::default();
        let builder = Sessions::builder().store(records.clone()).clock(Clock::new());
        (fuzz::start(builder.max_parents(256)), records)
    };
}

#[derive(Clone, Default)]
struct Records(Arc<Mutex<BTreeMap<Uuid, Record>>>);

#[derive(Default)]
struct Record {
    version: u64,
    fields: Fields,
    /// What led to this version from the one that is a number lower.
    last_changes: Changes,
}

impl Records {
    fn change(&self, id: Uuid, version: Option<u64>, changes: Changes) {
        let mut records = self.0.lock().unwrap();
        let record = records.entry(id).or_default();
        for (name, value) in changes.clone() {
            match value {
                Some(value) => record.fields.insert(name, value),
                None => record.fields.remove(&name),
            };
        }
        record.version = version.unwrap_or(record.version.wrapping_add(1));
        record.last_changes = changes;
    }

    fn read(&self, id: Uuid, known: Option<Version>) -> Loaded {
        let records = self.0.lock().unwrap();
        let Some(record) = records.get(&id) else { return Loaded::Missing };
        match known.map(|known| record.version.wrapping_sub(known.0)) {
            Some(0) => Loaded::Unchanged,
            Some(1) => Loaded::Changes(Version(record.version), record.last_changes.clone()),
            _ => Loaded::Whole(Version(record.version), record.fields.clone()),
        }
    }

    /// The same fields under an id that no cache holds.
    fn copy(&self, id: Uuid) -> Uuid {
        let copy = Uuid::new_v4();
        if let Loaded::Whole(_, fields) = self.read(id, None) {
            let fields = fields.into_iter().map(|(name, value)| (name, Some(value)));
            self.change(copy, None, fields.collect());
        }
        copy
    }
}

impl Store for Records {
    fn sharing(&self) -> Sharing {
        Sharing::Shared
    }

    async fn open(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn load(&self, id: Uuid, known: Option<Version>) -> Result<Loaded, StoreError> {
        Ok(self.read(id, known))
    }

    async fn commit(&self, commit: Commit) -> Result<Committed, StoreError> {
        match (self.read(commit.id, commit.expected), commit.write) {
            (Loaded::Unchanged, None) => drop(self.0.lock().unwrap().remove(&commit.id)),
            (Loaded::Unchanged, Some(write)) => {
                self.change(commit.id, Some(write.version.0), write.fields)
            }
            (newer, _) => return Ok(Committed::Conflict(newer)),
        }
        Ok(Committed::Applied)
    }

    async fn claim_due(&self, _: SystemTime, _: usize) -> Result<Vec<Uuid>, StoreError> {
        Ok(Vec::new())
    }

    async fn find_by_login(&self, _: &str) -> Result<Vec<Uuid>, StoreError> {
        Ok(Vec::new())
    }

    async fn list(&self, _: Option<Uuid>, _: usize) -> Result<Vec<Uuid>, StoreError> {
        Ok(Vec::new())
    }
}

fn parse<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Changes {
    let field = |line: &[u8]| {
        let mut parts = line.splitn(2, |byte| *byte == b' ').map(Vec::from);
        (parts.next().unwrap_or_default(), parts.next())
    };
    let once_each: BTreeMap<_, _> = lines.map(field).collect();
    once_each.into_iter().collect()
}

async fn open(sessions: &Sessions, id: Uuid) -> Result<Session, Error> {
    sessions.open(&id.to_string().parse().unwrap()).await
}

/// Each session's key and attributes.
async fn contents(parent: &Session) -> Result<Vec<(String, BTreeMap<String, Value>)>, Error> {
    let mut all = vec![(String::new(), parent.entries().await?)];
    for child in parent.children().await? {
        let key = child.key().unwrap();
        all.push((key.to_owned(), parent.child(key)?.entries().await?));
    }
    Ok(all)
}

/// A record that opens at all must keep what is done to it afterwards.
async fn exercise(sessions: &Sessions, records: &Records, input: &[u8]) -> Result<(), Error> {
    let (id, mut lines) = (Uuid::new_v4(), input.split(|byte| *byte == b'\n'));
    records.change(id, None, parse(lines.by_ref().take_while(|line| !line.is_empty())));
    let parent = open(sessions, id).await?;
    parent.info().await?;
    records.change(id, None, parse(lines.filter(|line| !line.is_empty())));

    parent.child("new")?.insert("n", 1).await?;
    if let Some(first) = parent.children().await?.first() {
        sessions.invalidate(first.id()).await?;
    }
    parent.clear().await?;
    let cached = contents(&parent).await?;
    let stored = open(sessions, records.copy(id)).await.expect("the record still opens");
    assert_eq!(contents(&stored).await.unwrap(), cached);
    Ok(())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| WORLD.with(|(sessions, records)| {
    use ErrorKind::{Ended, InvalidInput, NotFound, TooManyChildren, Unavailable};

    if let Err(error) = fuzz::block_on(exercise(sessions, records, input)) {
        let is_expected = matches!(
            error.kind(),
            NotFound | Ended | Unavailable | InvalidInput | TooManyChildren | ErrorKind::Value
        );
        assert!(is_expected, "{error:?}");
    }
    records.0.lock().unwrap().clear();
}));
