//! The routes of `examples/ours.rs`, served by other session libraries.
//!
//! `peer bare|actix-session|actix-identity|tower-sessions --port N [--workers N]`; actix-session also
//! takes `--store redis://…`, `--encrypt` and `--share-connection`, and tower-sessions
//! `--store postgres://…`.

mod bare;
mod on_actix;
mod on_axum;
mod on_identity;
mod redis_per_worker;

use std::net::{Ipv4Addr, SocketAddr};

use actix_web::rt::System;
use anyhow::{Result, bail, ensure};
use serde::Deserialize;

/// The child that a request names. The peers have no children, so it is a prefix of the name.
#[derive(Deserialize)]
struct Child {
    #[serde(default)]
    uiid: String,
    /// `/page` removes the flash only if it is there. The peers save the session after any `remove`.
    #[serde(default)]
    check: bool,
}

impl Child {
    fn attribute(&self, name: &str) -> String {
        [&self.uiid, ".", name].concat()
    }
}

fn main() -> Result<()> {
    let mut args = pico_args::Arguments::from_env();
    let kind = args.subcommand()?;
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, args.value_from_str("--port")?));
    let workers = args.opt_value_from_str("--workers")?.unwrap_or(2);
    let store: Option<String> = args.opt_value_from_str("--store")?;
    let setup = on_actix::Setup {
        redis_url: store.clone(),
        encrypt: args.contains("--encrypt"),
        share_connection: args.contains("--share-connection"),
    };
    let unknown = args.finish();
    ensure!(unknown.is_empty(), "unknown arguments: {unknown:?}");

    match kind.as_deref() {
        Some("bare") => System::new().block_on(bare::serve(address, workers)),
        Some("actix-session") => System::new().block_on(on_actix::serve(address, workers, setup)),
        Some("actix-identity") => System::new().block_on(on_identity::serve(address, workers)),
        Some("tower-sessions") => on_axum::serve(address, workers, store),
        _ => bail!(
            "the first argument must be bare, actix-session, actix-identity or tower-sessions"
        ),
    }
}
