//! The names of the tables, and making or checking them at the start.
//!
//! `docs/postgres.md` describes the columns. Tables that exist are never altered.

use tokio_postgres::{Client, Error, types::Type};

use super::failure::describe;

/// The layout that `sql/tables.sql` makes.
const VERSION: i32 = 1;
/// How many former versions a record lists.
const HISTORY: usize = 16;
/// PostgreSQL cuts names short after this many bytes.
const MAX_NAME: usize = 63;
const MAX_PREFIX: usize = MAX_NAME - "_records_logins".len();
/// A node can lose the race for the schema, and then the race for the tables.
const CREATE_ATTEMPTS: usize = 3;

/// The names hold only ASCII letters, digits, `_` and `-`, so double quotes make them safe in SQL.
pub(super) struct Layout {
    schema: Option<String>,
    prefix: String,
}

impl Layout {
    pub(super) fn new(schema: Option<&str>, prefix: &str) -> Result<Self, String> {
        let check = |what: &str, name: &str, most: usize| {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
            if (1..=most).contains(&name.len()) && name.bytes().all(is_plain) {
                return Ok(name.to_owned());
            }
            Err(format!("the {what} {name:?} is not 1 to {most} ASCII letters, digits, `_` or `-`"))
        };
        Ok(Self {
            schema: schema.map(|name| check("schema", name, MAX_NAME)).transpose()?,
            prefix: check("table prefix", prefix, MAX_PREFIX)?,
        })
    }

    /// The SQL that makes the schema, if it is missing, and the tables.
    pub(super) fn migration(&self) -> String {
        let schema =
            self.schema.iter().map(|name| format!("CREATE SCHEMA IF NOT EXISTS \"{name}\";\n\n"));
        schema.chain([self.tables()]).collect()
    }

    fn tables(&self) -> String {
        let sql = include_str!("sql/tables.sql");
        sql.replace("{schema}", &self.qualifier()).replace("{prefix}", &self.prefix)
    }

    /// Fills in the names. Comments and indentation go, since a statement is sent with each batch.
    pub(super) fn statement(&self, template: &str) -> String {
        let lines = template.lines().map(str::trim).filter(|line| !line.starts_with("--"));
        (lines.collect::<Vec<_>>().join(" "))
            .replace("{records}", &self.table("records"))
            .replace("{fields}", &self.table("fields"))
            .replace("{history}", &HISTORY.to_string())
            .replace("{is_primary}", "current_setting('transaction_read_only') = 'off'")
    }

    fn qualifier(&self) -> String {
        self.schema.as_ref().map(|name| format!("\"{name}\".")).unwrap_or_default()
    }

    fn table(&self, suffix: &str) -> String {
        format!("{}\"{}_{suffix}\"", self.qualifier(), self.prefix)
    }

    /// Makes the tables unless they exist, and refuses any layout but this one.
    pub(super) async fn install(&self, client: &Client) -> Result<(), String> {
        let table = self.table("layout");
        let unreadable = |error| format!("PostgreSQL cannot read {table}: {}", describe(&error));
        let mut attempts = 1..=CREATE_ATTEMPTS;
        let mut created = Ok(());
        // Of nodes that start at once, the catalog lets one succeed. The others then see its tables.
        while !exists(client, "to_regclass", &table).await.map_err(unreadable)? {
            if attempts.next().is_none() {
                let cause = created.err().map(|error| describe(&error)).unwrap_or_default();
                return Err(format!(
                    "PostgreSQL has no table {table} and cannot create the tables: {cause}; \
                     `PostgresStore::migration_sql` gives the SQL to run as another user, and \
                     `PostgresStore::schema` finds tables outside the `search_path`"
                ));
            }
            created = self.create(client).await;
        }
        let query = format!("SELECT max(version) FROM {table}");
        let row = client.query_typed_one(&query, &[]).await.map_err(unreadable)?;
        match row.try_get(0).map_err(unreadable)? {
            Some(VERSION) => Ok(()),
            Some(newer) if newer > VERSION => Err(format!(
                "{table} in PostgreSQL is at layout {newer}, from a newer release; \
                 this one knows layout {VERSION}"
            )),
            _ => Err(format!("{table} in PostgreSQL does not hold the version of a layout")),
        }
    }

    /// The statements of one query form one transaction.
    async fn create(&self, client: &Client) -> Result<(), Error> {
        // `CREATE SCHEMA IF NOT EXISTS` needs a right on the database even if the schema exists.
        if let Some(name) = &self.schema
            && exists(client, "to_regnamespace", &format!("\"{name}\"")).await?
        {
            return client.batch_execute(&self.tables()).await;
        }
        client.batch_execute(&self.migration()).await
    }
}

async fn exists(client: &Client, finder: &str, name: &str) -> Result<bool, Error> {
    let query = format!("SELECT {finder}($1) IS NOT NULL");
    client.query_typed_one(&query, &[(&name, Type::TEXT)]).await?.try_get(0)
}
