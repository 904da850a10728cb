//! The routes of `examples/kv` that the load uses, served by other session libraries.
//!
//! `peer bare|actix-session|tower-sessions --port N [--workers N]`; actix-session also takes
//! `--store redis://…`, `--encrypt` and `--share-connection`.

mod bare;
mod on_actix;
mod on_axum;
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
}

impl Child {
    fn attribute(self, name: &str) -> String {
        let mut prefixed = self.uiid;
        prefixed.reserve_exact(1 + name.len());
        prefixed.push('.');
        prefixed.push_str(name);
        prefixed
    }
}

fn main() -> Result<()> {
    let mut args = pico_args::Arguments::from_env();
    let kind = args.subcommand()?;
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, args.value_from_str("--port")?));
    let workers = args.opt_value_from_str("--workers")?.unwrap_or(2);
    let setup = on_actix::Setup {
        redis_url: args.opt_value_from_str("--store")?,
        encrypt: args.contains("--encrypt"),
        share_connection: args.contains("--share-connection"),
    };
    let unknown = args.finish();
    ensure!(unknown.is_empty(), "unknown arguments: {unknown:?}");

    match kind.as_deref() {
        Some("bare") => System::new().block_on(bare::serve(address, workers)),
        Some("actix-session") => System::new().block_on(on_actix::serve(address, workers, setup)),
        Some("tower-sessions") => on_axum::serve(address, workers),
        _ => bail!("the first argument must be bare, actix-session or tower-sessions"),
    }
}
