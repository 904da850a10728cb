//! Runs a command beside a new PostgreSQL server, whose URL it gets in `SUBSESSION_TEST_STORE`.

use std::process::ExitCode;

use harness::{postgres::Postgres, process::run_arguments_on_store};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    // Each test that runs at the same time has a store, and so connections, of its own.
    let postgres = Postgres::with_config("max_connections = 500").await;
    run_arguments_on_store(&postgres.url())
}
