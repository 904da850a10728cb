//! Runs a command beside a new Redis server, whose URL it gets in `SUBSESSION_TEST_STORE`.

use std::process::ExitCode;

use harness::{process::run_arguments_on_store, redis::Redis};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let redis = Redis::start().await;
    run_arguments_on_store(&redis.url())
}
