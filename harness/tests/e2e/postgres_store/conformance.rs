//! The store keeps the rules of the trait, however the server is set up or reached.

use actix_subsession::store::{PostgresStore, conformance};
use harness::postgres::{Bouncer, Postgres};

async fn check(url: &str) {
    let mut prefixes = 0..;
    conformance::run(|| PostgresStore::new(url).prefix(prefixes.next().unwrap().to_string())).await;
}

#[tokio::test]
async fn the_store_conforms() {
    let postgres = Postgres::start().await;
    check(&postgres.url()).await;
    assert!(!postgres.log().contains("ERROR"), "{}", postgres.log());
}

#[tokio::test]
async fn the_store_conforms_through_pgbouncer_on_a_serializable_server() {
    let postgres = Postgres::with_config("default_transaction_isolation = serializable").await;
    check(&Bouncer::start(postgres.port()).await.url()).await;
}
