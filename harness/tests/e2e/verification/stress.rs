//! The checks of the `stress` binary, at a size that suits CI.

use std::process::Command;

use actix_subsession::{Session, Sessions};
use harness::verification::TestServer;

fn stress(arguments: &[&str]) {
    let output = Command::new(env!("CARGO_BIN_EXE_stress")).args(arguments).output().unwrap();
    println!("{}", String::from_utf8_lossy(&output.stdout));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn ten_times_each_limit_is_refused_by_name_in_bounded_memory() {
    stress(&["limits"]);
}

#[test]
fn floods_leave_the_heap_flat_and_other_sessions_served() {
    for store in ["memory", "file", "redis"] {
        stress(&["floods", store, "1000"]);
    }
}

#[test]
fn the_heap_levels_off_in_a_short_soak_and_nothing_is_left() {
    for store in ["memory", "redis", "postgres"] {
        stress(&["soak", store, "30", "virtual"]);
    }
}

#[tokio::test]
async fn the_agents_that_a_client_gives_its_children_count_towards_the_limits() {
    let sessions = Sessions::builder().max_parent_bytes(4096).start().await.unwrap();
    let server = TestServer::start(&sessions);
    let (browser, mut agents) = (server.client(), 0);
    for key in 0..40 {
        let browser = browser.with_header("User-Agent", &format!("{key:x>256}"));
        let create = async |session: Session, _| session.create().await;
        let created = server.request(&browser, Some(&key.to_string()), create).await;
        agents += created.map_or(0, |info| info.user_agent().unwrap().len());
    }
    assert!((2048..4096).contains(&agents), "{agents}");
}
