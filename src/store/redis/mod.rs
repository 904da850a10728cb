//! The store on Redis or Valkey. `docs/redis.md` describes its keys and its limits.
//!
//! | module | job |
//! |---|---|
//! | `store` | [`RedisStore`]: the settings, the checks at the start, and the `Store` trait |
//! | `records`, `indexes` | Loading and committing one record; searching all of them |
//! | `layout`, `script`, `reply` | The names of keys, the Lua scripts, and the parsing of replies |
//! | `router` | Sending a command to the right server, with redirects and retries |
//! | `topology`, `sentinels`, `probe` | Which server holds which bucket |
//! | `pool`, `connection`, `health` | Each thread's connections, and the checks on them |
//! | `url`, `endpoint`, `auth` | Where a server is, TLS, and logging in |

mod auth;
mod connection;
mod endpoint;
mod health;
mod indexes;
mod layout;
mod pool;
mod probe;
mod records;
mod reply;
mod router;
mod script;
mod sentinels;
mod store;
mod topology;
mod url;

pub use store::RedisStore;
