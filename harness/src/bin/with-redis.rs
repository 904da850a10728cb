//! Runs a command beside a new Redis server, whose URL it gets in `SUBSESSION_TEST_STORE`.

use std::process::{Command, ExitCode};

use harness::redis::Redis;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let mut words = std::env::args_os().skip(1);
    let Some(program) = words.next() else {
        eprintln!("usage: with-redis COMMAND [ARGUMENT]...");
        return ExitCode::from(2);
    };
    let redis = Redis::start().await;
    let mut command = Command::new(&program);
    harness::process::forget_package(&mut command);
    match command.args(words).env("SUBSESSION_TEST_STORE", redis.url()).status() {
        Ok(status) => status.code().map_or(ExitCode::FAILURE, |code| ExitCode::from(code as u8)),
        Err(error) => {
            eprintln!("with-redis: cannot run {}: {error}", program.display());
            ExitCode::from(127)
        }
    }
}
