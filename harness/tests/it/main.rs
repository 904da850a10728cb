//! Tests that need servers, child processes or heavy tools: a module per topic.

mod browser;
mod demo;
mod evidence;
mod redis_store;
mod stores;
