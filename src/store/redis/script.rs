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
pub(super) static LOAD: Script = script!(" flags=no-writes", "head", "history", "load");
pub(super) static WRITE: Script =
    script!("", "write_usual", "head", "history", "refuse", "index", "write");
// A full Redis must still let sessions end, which is also how it gets room again.
pub(super) static SHRINK: Script =
    script!(" flags=allow-oom", "write_usual", "head", "history", "refuse", "index", "write");
pub(super) static DELETE: Script =
    script!(" flags=allow-oom", "head", "history", "refuse", "index", "delete");
pub(super) static SIFT: Script = script!(" flags=allow-oom", "head", "index", "sift");

impl Script {
    /// Starts an `EVALSHA`. The caller adds `keys` keys, then the arguments.
    pub(super) fn command(&self, keys: usize) -> Cmd {
        let mut command = Cmd::with_capacity(16, 384);
        command.arg("EVALSHA").arg(self.hash.as_str()).arg(keys);
        command
    }

    /// Turns the `EVALSHA` of a script into an `EVAL`, which also makes the server remember it.
    pub(super) fn spell_out(command: &Cmd) -> Option<Cmd> {
        let mut args = command.args_iter().skip(1).filter_map(|arg| match arg {
            Arg::Simple(bytes) => Some(bytes),
            _ => None,
        });
        let hash = args.next()?;
        let script = [&CHECK, &LOAD, &WRITE, &SHRINK, &DELETE, &SIFT]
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
