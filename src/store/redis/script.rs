//! The Lua scripts, each put together from the files in `lua/`.

use std::sync::LazyLock;

use redis::{Arg, Cmd};

pub(super) struct Script {
    source: &'static str,
    hash: LazyLock<String>,
}

/// The `#!lua` line makes Redis refuse a script before it starts, not halfway, when it is full or a
/// replica.
macro_rules! script {
    ($flags:literal, $($part:literal),+) => {{
        const SOURCE: &str =
            concat!("#!lua", $flags, "\n", $(include_str!(concat!("lua/", $part, ".lua"))),+);
        Script {
            source: SOURCE,
            hash: LazyLock::new(|| redis::Script::new(SOURCE).get_hash().to_owned()),
        }
    }};
}

pub(super) static CHECK: Script = script!(" flags=no-writes", "check");
pub(super) static LOAD: Script = script!(" flags=no-writes", "version_tag", "history", "load");
pub(super) static WRITE: Script =
    script!("", "write_fast_path", "version_tag", "history", "conflict", "index", "write");
// A full Redis must still let sessions end, which is also how it gets room again.
pub(super) static WRITE_REMOVAL: Script = script!(
    " flags=allow-oom",
    "write_fast_path",
    "version_tag",
    "history",
    "conflict",
    "index",
    "write"
);
pub(super) static DELETE: Script =
    script!(" flags=allow-oom", "version_tag", "history", "conflict", "index", "delete");
pub(super) static CLAIM_AND_PRUNE: Script =
    script!(" flags=allow-oom", "version_tag", "index", "claim_and_prune");

impl Script {
    /// Starts an `EVALSHA`. The caller adds `keys` keys, then the arguments.
    pub(super) fn command(&self, keys: usize) -> Cmd {
        let mut command = Cmd::with_capacity(16, 384);
        command.arg("EVALSHA").arg(self.hash.as_str()).arg(keys);
        command
    }

    /// Turns the `EVALSHA` of a script into an `EVAL`, which also makes the server remember it.
    pub(super) fn to_eval(command: &Cmd) -> Option<Cmd> {
        let mut args = command.args_iter().skip(1).filter_map(|arg| match arg {
            Arg::Simple(bytes) => Some(bytes),
            _ => None,
        });
        let hash = args.next()?;
        let script = [&CHECK, &LOAD, &WRITE, &WRITE_REMOVAL, &DELETE, &CLAIM_AND_PRUNE]
            .into_iter()
            .find(|script| script.hash.as_bytes() == hash)?;
        let mut eval = redis::cmd("EVAL");
        eval.arg(script.source);
        for arg in args {
            eval.arg(arg);
        }
        Some(eval)
    }
}
