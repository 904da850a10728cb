//! Makes doctests of the Rust in the manual. The guide is a public module and needs no entry.
//!
//! A test in `tests/it/manual.rs` fails if a page with Rust is missing here.

#[doc = include_str!("../README.md")]
mod readme {}

#[doc = include_str!("../docs/accounts.md")]
mod accounts {}

#[doc = include_str!("../docs/auth.md")]
mod auth {}

#[doc = include_str!("../docs/inspector.md")]
mod inspector {}

#[cfg(feature = "postgres")]
#[doc = include_str!("../docs/postgres.md")]
mod postgres {}

#[doc = include_str!("../docs/proxies.md")]
mod proxies {}

#[doc = include_str!("../docs/recipes.md")]
mod recipes {}

#[cfg(feature = "redis")]
#[doc = include_str!("../docs/redis.md")]
mod redis {}

#[cfg(all(feature = "file", feature = "conformance"))]
#[doc = include_str!("../docs/stores.md")]
mod stores {}

#[doc = include_str!("../docs/tabs.md")]
mod tabs {}
