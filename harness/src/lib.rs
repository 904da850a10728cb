//! Servers, processes and clients for the tests in `tests/`.

pub mod browser;
pub mod http;
pub mod nginx;
pub mod postgres;
pub mod process;
pub mod proxy;
pub mod redis;
pub mod verification;
pub mod websocket;
