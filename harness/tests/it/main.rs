//! Tests that need servers, child processes or heavy tools: a module per topic.

mod browser;
mod redis_store;
mod stores;
