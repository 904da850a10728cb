//! Loads the library in a process of its own, whose heap is counted and capped. It prints what it
//! measures, and panics or aborts if a check fails.

mod floods;
mod limits;
mod soak;

use std::{alloc::System, env, process::ExitCode};

use cap::Cap;
use harness::verification::Storage;

const USAGE: &str = "usage: stress limits
       stress floods STORE REQUESTS
       stress soak STORE SECONDS real|virtual
STORE is memory, file, redis or postgres";

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

#[global_allocator]
static HEAP: Cap<System> = Cap::new(System, usize::MAX);

/// Aborts the process if the heap grows by more than `bytes` during `work`.
async fn within<T>(bytes: usize, work: impl Future<Output = T>) -> T {
    HEAP.set_limit(HEAP.allocated() + bytes).expect("the cap is above what is in use");
    let outcome = work.await;
    HEAP.set_limit(usize::MAX).expect("the cap is above what is in use");
    outcome
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let number = |text: &str| text.parse().expect(USAGE);
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["limits"] => limits::run().await,
        ["floods", store, requests] => {
            floods::run(&Storage::named(store).await, number(requests)).await;
        }
        ["soak", store, seconds, time @ ("real" | "virtual")] => {
            let clock = (time == "virtual").then(Default::default);
            soak::run(&Storage::named(store).await, number(seconds), clock).await;
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
