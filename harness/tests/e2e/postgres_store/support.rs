//! What the tests of this folder share.

use std::{
    io::Write,
    process::{Child, Stdio},
};

use actix_subsession::store::{PostgresStore, Store};
use harness::{
    http::Client,
    postgres::{Postgres, url_at},
    process::{Server, wait_for},
    proxy::Proxy,
};

/// Picks the store's connections from `pg_stat_activity`.
pub(super) const OURS: &str = "FROM pg_stat_activity WHERE application_name = 'actix-subsession'";

pub(super) async fn open(mut store: PostgresStore) -> PostgresStore {
    store.open().await.unwrap();
    store
}

/// Why the store does not open.
pub(super) async fn refusal(mut store: PostgresStore) -> String {
    let error = store.open().await.unwrap_err();
    format!("{error} {error:?} {store:?}")
}

#[track_caller]
pub(super) fn assert_says(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "{text:?} lacks {wanted:?}");
}

pub(super) async fn node(url: &str) -> Server {
    Server::start("kv", &["--store", url]).await
}

pub(super) async fn node_behind_proxy() -> (Postgres, Proxy, Server) {
    let postgres = Postgres::start().await;
    let proxy = Proxy::start(postgres.port()).await;
    let server = node(&url_at(proxy.port())).await;
    (postgres, proxy, server)
}

/// Waits until the browser's session can be read again.
pub(super) async fn wait_for_recovery(browser: &Client) {
    let works = async || browser.get("/attr/n?uiid=a").await.status == 200;
    wait_for("the store to work again", async || works().await.then_some(())).await;
}

/// An operator's transaction that stays open until it is dropped.
pub(super) struct OpenTransaction(Child);

impl OpenTransaction {
    pub(super) async fn run(postgres: &Postgres, sql: &str) -> Self {
        let mut psql = postgres.psql().stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        writeln!(psql.stdin.as_mut().unwrap(), "BEGIN; {sql}; SELECT 'held';").unwrap();
        let transaction = Self(psql);
        let is_held = "SELECT count(*) = 1 FROM pg_stat_activity WHERE query = 'SELECT ''held'';'";
        postgres.wait_until(is_held).await;
        transaction
    }
}

impl Drop for OpenTransaction {
    fn drop(&mut self) {
        // This closes its input, which ends it.
        let _ = self.0.wait();
    }
}
