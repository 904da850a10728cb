//! The public API, on the store that `SUBSESSION_TEST_STORE` names: `memory` (the default), `file`
//! or a Redis URL.

mod auth;
mod end;
mod flash;
mod inspector;
mod limits;
mod manual;
mod messages;
mod order;
mod requests;
mod runtimes;
mod scope;
mod select;
mod settings;
mod support;
mod tabs;
mod time;
mod token;
mod web;
