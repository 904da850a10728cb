//! What the store asks of the server, and the statement and parameters for each kind of query.
//!
//! Ids, names and values travel as parameters, never as SQL. Each row of an answer starts with the
//! place of its query in the batch, counted from 1. A read gives at least one row, except on a
//! standby, to which a pooler may have switched without closing the connection.

use std::{
    error::Error,
    fmt,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::BytesMut;
use sha2::{Digest, Sha256};
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};
use uuid::Uuid;

use super::layout::Layout;
use crate::store::{CLAIM, Commit, Version, Write};

/// The last millisecond of the year 9999.
const LATEST: u64 = 253_402_300_799_999;
/// The length of a SHA-256 hash. A shorter name is its own key, so the two never collide.
const HASHED_KEY: usize = 32;

/// A value for a statement. The driver logs these at the debug level, so `Debug` shows only the type.
pub(super) struct Parameter<'a> {
    value: Box<dyn ToSql + Send + Sync + 'a>,
    pub(super) of_type: Type,
}

impl fmt::Debug for Parameter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.of_type.name())
    }
}

impl ToSql for Parameter<'_> {
    fn to_sql(
        &self,
        as_type: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn Error + Send + Sync>> {
        self.value.to_sql_checked(as_type, out)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

#[derive(Clone)]
pub(super) enum Query {
    Load(Uuid, Option<Version>),
    Commit(Arc<Commit>),
    /// A record's version, and those before it.
    Versions(Uuid),
    Claim(SystemTime, usize),
    Find(Uuid),
    /// The ids from this one on.
    List(Uuid, usize),
    Now,
}

/// Requests of one kind use one statement.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Load,
    Create,
    Update,
    /// An update that removes fields.
    Remove,
    Delete,
    Versions,
    Claim,
    Find,
    List,
    Now,
}

impl Kind {
    pub(super) fn writes(self) -> bool {
        matches!(self, Self::Create | Self::Update | Self::Remove | Self::Delete | Self::Claim)
    }

    /// Whether its statement takes any number of queries.
    pub(super) fn is_batched(self) -> bool {
        matches!(self, Self::Load | Self::Create | Self::Update | Self::Remove | Self::Delete)
    }

    pub(super) fn statement(self, layout: &Layout) -> String {
        const HELD: &str = include_str!("sql/held.sql");
        const UPDATE: &str = include_str!("sql/update.sql");
        const SET_FIELDS: &str = include_str!("sql/set_fields.sql");
        let commit =
            |steps: &[&str]| format!("WITH\n{} SELECT place FROM applied", steps.join(",\n"));
        let read = |value: &str| format!("SELECT 1::bigint, {value} WHERE {{is_primary}}");
        layout.statement(&match self {
            Self::Load => include_str!("sql/load.sql").into(),
            Self::Create => commit(&[include_str!("sql/create.sql"), SET_FIELDS]),
            Self::Update => commit(&[HELD, UPDATE, SET_FIELDS]),
            Self::Remove => commit(&[HELD, UPDATE, SET_FIELDS, include_str!("sql/prune.sql")]),
            Self::Delete => commit(&[HELD, include_str!("sql/delete.sql")]),
            Self::Claim => include_str!("sql/claim.sql").into(),
            Self::Versions => {
                read("coalesce((SELECT version || history FROM {records} WHERE id = $1), '{}')")
            }
            Self::Find => read("ARRAY(SELECT id FROM {records} WHERE logins @> ARRAY[$1])"),
            Self::List => {
                read("ARRAY(SELECT id FROM {records} WHERE id >= $1 ORDER BY id LIMIT $2)")
            }
            Self::Now => read("clock_timestamp()"),
        })
    }

    /// For queries of this kind, of which there is one unless it [is batched](Self::is_batched).
    pub(super) fn parameters<'a>(
        self,
        queries: impl Iterator<Item = &'a Query>,
    ) -> Vec<Parameter<'a>> {
        let count = |limit: usize| parameter(i64::try_from(limit).unwrap_or(i64::MAX), Type::INT8);
        let time = |time: SystemTime| parameter(whole_millis(time), Type::TIMESTAMPTZ);
        let mut columns = Columns::default();
        for query in queries {
            match *query {
                Query::Load(id, known) => columns.push_record(id, known),
                Query::Commit(ref commit) => columns.push_commit(commit),
                Query::Versions(id) | Query::Find(id) => {
                    return vec![parameter(id, Type::UUID)];
                }
                Query::List(from, limit) => {
                    return vec![parameter(from, Type::UUID), count(limit)];
                }
                Query::Claim(now, limit) => {
                    return vec![time(now), count(limit), time(whole_millis(now) + CLAIM)];
                }
                Query::Now => return Vec::new(),
            }
        }
        let mut parameters = columns.into_parameters();
        if self == Self::Load {
            parameters.truncate(2);
        }
        parameters
    }
}

impl Query {
    pub(super) fn kind(&self) -> Kind {
        match self {
            Self::Load(..) => Kind::Load,
            Self::Commit(commit) => match &commit.write {
                None => Kind::Delete,
                Some(_) if commit.expected.is_none() => Kind::Create,
                Some(write) if write.fields.iter().all(|(_, value)| value.is_some()) => {
                    Kind::Update
                }
                Some(_) => Kind::Remove,
            },
            Self::Versions(_) => Kind::Versions,
            Self::Claim(..) => Kind::Claim,
            Self::Find(_) => Kind::Find,
            Self::List(..) => Kind::List,
            Self::Now => Kind::Now,
        }
    }

    /// The record that it changes, and the bytes of its fields.
    pub(super) fn change(&self) -> Option<(Uuid, usize)> {
        let Self::Commit(commit) = self else { return None };
        let fields = commit.write.iter().flat_map(|write| &write.fields);
        let sizes = fields.map(|(name, value)| name.len() + value.as_ref().map_or(0, Vec::len));
        Some((commit.id, sizes.sum()))
    }
}

/// A batch as the arrays `$1` to `$10`: six with an item for each query, four for each field.
#[derive(Default)]
struct Columns<'a> {
    ids: Vec<Uuid>,
    expected: Vec<Option<i64>>,
    versions: Vec<i64>,
    reindex: Vec<bool>,
    due: Vec<Option<SystemTime>>,
    /// Array literals, because an array cannot hold arrays of different lengths.
    logins: Vec<Option<String>>,
    places: Vec<i64>,
    keys: Vec<Vec<u8>>,
    names: Vec<&'a [u8]>,
    values: Vec<Option<&'a [u8]>>,
}

impl<'a> Columns<'a> {
    fn push_record(&mut self, id: Uuid, version: Option<Version>) {
        self.ids.push(id);
        self.expected.push(version.map(|version| version.0.cast_signed()));
    }

    fn push_commit(&mut self, commit: &'a Commit) {
        self.push_record(commit.id, commit.expected);
        let Some(Write { version, fields, due, logins, reindex, .. }) = &commit.write else {
            return;
        };
        let reindex = *reindex || commit.expected.is_none();
        self.versions.push(version.0.cast_signed());
        self.reindex.push(reindex);
        self.due.push(due.filter(|_| reindex).map(whole_millis));
        self.logins
            .push((reindex && !logins.is_empty()).then(|| format!("{{{}}}", logins.join(","))));
        for (name, value) in fields {
            self.places.push(self.ids.len() as i64);
            // An index entry has room for about 2,700 bytes, and a name has no limit.
            let is_short = name.len() < HASHED_KEY;
            self.keys.push(if is_short { name.clone() } else { Sha256::digest(name).to_vec() });
            self.names.push(name);
            self.values.push(value.as_deref());
        }
    }

    fn into_parameters(self) -> Vec<Parameter<'a>> {
        vec![
            parameter(self.ids, Type::UUID_ARRAY),
            parameter(self.expected, Type::INT8_ARRAY),
            parameter(self.versions, Type::INT8_ARRAY),
            parameter(self.reindex, Type::BOOL_ARRAY),
            parameter(self.due, Type::TIMESTAMPTZ_ARRAY),
            parameter(self.logins, Type::TEXT_ARRAY),
            parameter(self.places, Type::INT8_ARRAY),
            parameter(self.keys, Type::BYTEA_ARRAY),
            parameter(self.names, Type::BYTEA_ARRAY),
            parameter(self.values, Type::BYTEA_ARRAY),
        ]
    }
}

fn parameter<'a>(value: impl ToSql + Send + Sync + 'a, of_type: Type) -> Parameter<'a> {
    Parameter { value: Box::new(value), of_type }
}

/// Also moves a time into the range that PostgreSQL takes.
fn whole_millis(time: SystemTime) -> SystemTime {
    let millis = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    UNIX_EPOCH + Duration::from_millis(millis.min(LATEST.into()) as u64)
}
