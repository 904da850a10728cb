//! `RedisStore` on its own, against real servers.

mod conformance;
mod layout;
mod managed;
mod opening;

use actix_subsession::store::{RedisStore, Store};

/// The user that `docs/redis.md` tells operators to make, with the password `secret`.
fn documented_user() -> String {
    let docs = include_str!("../../../../docs/redis.md");
    let rule = docs.lines().find(|line| line.starts_with("user shop "));
    rule.expect("the docs give an ACL rule").replace("PASSWORD", "secret")
}

async fn open(mut store: RedisStore) -> RedisStore {
    store.open().await.unwrap();
    store
}
