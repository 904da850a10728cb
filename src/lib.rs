//! Several isolated sessions under one cookie, for actix-web.

pub mod store;
