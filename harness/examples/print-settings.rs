//! Loads a `Config` as an app would with the `config` crate, starts with it and prints it.
//!
//! The settings come from the file that the argument names, if any, and then from variables such
//! as `SESSION__COOKIE__SAME_SITE`. With `GUESS_TYPES` set, `config` turns their text into numbers
//! and booleans where it can.

use std::{env, error::Error, path::Path, process::ExitCode};

use actix_subsession::{Config, Sessions};
use config::{Environment, File};

async fn load() -> Result<Config, Box<dyn Error>> {
    let files: Vec<_> = env::args().skip(1).map(|path| File::from(Path::new(&path))).collect();
    let variables = Environment::with_prefix("SESSION")
        .separator("__")
        .try_parsing(env::var_os("GUESS_TYPES").is_some());
    let sources = config::Config::builder().add_source(files).add_source(variables).build()?;
    let config: Config = sources.try_deserialize()?;
    Sessions::builder().config(config.clone()).start().await?;
    Ok(config)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match load().await {
        Ok(config) => {
            println!("{config:#?}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
