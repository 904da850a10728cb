//! Checks that a [`Store`](super::Store) keeps every rule of the trait. **Needs the Cargo feature
//! `conformance`.**
//!
//! ```
//! use actix_subsession::store::{Store, conformance};
//!
//! // Call this from a `#[tokio::test]`.
//! async fn check<S: Store>(store_on_table: impl Fn(String) -> S) {
//!     let mut tables = 0;
//!     conformance::run(|| {
//!         tables += 1;
//!         store_on_table(format!("sessions_{tables}"))
//!     })
//!     .await;
//! }
//! ```

mod concurrency;
mod expected;
mod indexes;
mod records;
mod runner;
#[cfg(test)]
mod tests;

pub use runner::run;
use runner::{CheckResult, ensure};
