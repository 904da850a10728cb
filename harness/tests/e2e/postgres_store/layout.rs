//! The tables: who makes them, and what the store makes of those that it finds.

use std::time::{Duration, UNIX_EPOCH};

use actix_subsession::{
    Sessions,
    store::{Fields, Loaded, PostgresStore, Store, Version},
};
use futures_util::future::join_all;
use harness::postgres::Postgres;
use uuid::{Uuid, uuid};

use super::support::{assert_says, open, refusal};

const FULL: Uuid = uuid!("00000000-0000-4000-8000-000000000001");
const SESSION: Uuid = uuid!("7c9e6679-7425-40de-944b-e07fc1f90ae7");
const EMPTY: Uuid = uuid!("ff000000-0000-4000-8000-000000000002");
const DOCS: &str = include_str!("../../../../docs/postgres.md");

async fn fixture() -> Postgres {
    let postgres = Postgres::start().await;
    postgres.query(include_str!("layout-1.sql"));
    postgres
}

#[tokio::test]
async fn tables_of_layout_1_open_with_their_history_and_indexes() {
    let postgres = fixture().await;
    let store = open(PostgresStore::new(postgres.url())).await;
    let fields = [("a", "3"), ("b", "1")].map(|(name, value)| (name.into(), value.into()));
    let whole = Loaded::Whole(Version(163), fields.into());
    assert_eq!(store.load(FULL, None).await.unwrap(), whole);
    assert_eq!(store.load(FULL, Some(Version(160))).await.unwrap(), whole);
    assert_eq!(store.load(FULL, Some(Version(163))).await.unwrap(), Loaded::Unchanged);
    let changes = vec![("a".into(), Some("3".into())), ("gone".into(), None)];
    let since_first = store.load(FULL, Some(Version(161))).await.unwrap();
    assert_eq!(since_first, Loaded::Changes(Version(163), changes));
    let empty = Loaded::Whole(Version(u64::MAX), Fields::new());
    assert_eq!(store.load(EMPTY, None).await.unwrap(), empty);

    assert_eq!(store.list(None, 10).await.unwrap(), [FULL, SESSION, EMPTY]);
    assert_eq!(store.find_by_login("0123456789abcdef0123456789abcdef").await.unwrap(), [FULL]);
    let at = |millis| UNIX_EPOCH + Duration::from_millis(millis);
    assert!(store.claim_due(at(1_700_000_000_122), 10).await.unwrap().is_empty());
    assert_eq!(store.claim_due(at(1_700_000_000_123), 10).await.unwrap(), [FULL]);

    let builder = Sessions::builder().parent_idle(None).lifetime(None);
    let sessions = builder.store(PostgresStore::new(postgres.url())).start().await.unwrap();
    let session = sessions.open(&SESSION.to_string().parse().unwrap()).await.unwrap();
    let add_one = |n: Option<u64>| n.unwrap() + 1;
    assert_eq!(session.update("a name of twenty-nine letters", add_one).await.unwrap(), 42);
    let stored = "SELECT encode(value, 'escape') FROM subsession_fields WHERE length(key) = 32";
    assert_eq!(postgres.query(stored), "42");
}

#[tokio::test]
async fn a_newer_layout_or_a_foreign_table_is_refused_and_left_alone() {
    let postgres = fixture().await;
    let (store, rows) = (|| PostgresStore::new(postgres.url()), postgres.session_rows());
    postgres.query("UPDATE subsession_layout SET version = 2");
    assert_says(&refusal(store()).await, "layout 2, from a newer release");
    assert_eq!(postgres.session_rows(), rows);

    postgres.query("CREATE TABLE shop_records (title text)");
    assert_says(&refusal(store().prefix("shop")).await, "\"shop_records\" already exists");
    assert_eq!(postgres.query("SELECT to_regclass('shop_layout') IS NULL"), "t");
}

#[tokio::test]
async fn nodes_that_start_at_once_make_the_tables_once_for_each_schema_and_prefix() {
    let postgres = Postgres::with_config("default_transaction_isolation = serializable").await;
    let longest = "p".repeat(48);
    for schema in ["public", "My-Schema", "select"] {
        let store = |prefix| open(PostgresStore::new(postgres.url()).schema(schema).prefix(prefix));
        join_all(["7-up".to_owned(), longest.clone()].iter().cycle().take(8).map(store)).await;
        assert_eq!(postgres.query(&format!(r#"SELECT * FROM "{schema}"."7-up_layout""#)), "1");
    }
    assert_eq!(postgres.number("SELECT count(*) FROM pg_stat_user_tables"), 3 * 2 * 3);
}

#[tokio::test]
async fn after_a_migration_the_documented_grants_are_enough() {
    let postgres = Postgres::start().await;
    postgres.query("CREATE USER shop");
    let as_shop = || PostgresStore::new(postgres.url() + "?user=shop");
    let store = || as_shop().schema("sessions");
    let error = refusal(store()).await;
    assert_says(&error, "permission denied");
    assert_says(&error, "migration_sql");

    for block in DOCS.split("```sql").skip(1) {
        postgres.query(block.split("```").next().unwrap());
    }
    assert_says(&refusal(as_shop()).await, "PostgresStore::schema");
    let sessions = Sessions::builder().store(store()).start().await.unwrap();
    let session = sessions.create().await.unwrap();
    session.insert("n", 1).await.unwrap();
    assert_eq!(session.remove("n").await.unwrap(), Some(1));
    session.invalidate().await.unwrap();

    postgres.query("REVOKE DELETE ON sessions.subsession_records FROM shop");
    assert_says(&refusal(store()).await, "permission denied for table subsession_records");

    // A right on the schema is enough to create the tables in it.
    postgres.query("GRANT CREATE ON SCHEMA sessions TO shop");
    open(store().prefix("own")).await.close().await.unwrap();
}

#[test]
fn the_docs_show_the_migration() {
    assert!(DOCS.contains(&PostgresStore::new("").schema("sessions").migration_sql().unwrap()));
}
