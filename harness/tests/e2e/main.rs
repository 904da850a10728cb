//! Tests that need servers, child processes or heavy tools: a module per topic.

mod auth;
mod bridge;
mod browser;
mod demo;
mod metrics;
mod multi_process;
mod postgres_store;
mod proxies;
mod redis_store;
mod settings;
mod verification;
