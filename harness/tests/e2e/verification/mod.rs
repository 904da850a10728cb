//! Attempts to break the promises. `docs/testing.md` says what each does and how to replay it.

/// Makes a module of one test for each store from `async fn name(Storage)`.
macro_rules! on_stores {
    ([$($store:ident),*] $name:ident) => {
        mod $name {$(
            #[tokio::test]
            async fn $store() {
                super::$name(harness::verification::Storage::named(stringify!($store)).await).await;
            }
        )*}
    };
}

mod faults;
mod interleavings;
mod linearizability;
mod model;
mod partial_logins;
mod placement;
mod stress;
mod views;

use actix_subsession::{Session, SessionId};
use harness::verification::PATIENCE;

async fn id_of(session: &Session) -> SessionId {
    session.passive().info().await.unwrap().unwrap().id().clone()
}

/// Turns a call that hangs into a failure.
async fn in_time<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("an answer")
}
