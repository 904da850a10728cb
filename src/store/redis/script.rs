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
pub(super) static FIND_MISSING: Script = script!(" flags=no-writes", "version_tag", "find_missing");
// These two stand in for `HELLO` and `TIME` behind a proxy that passes on only commands with a key.
pub(super) static IS_REPLICA: Script = script!(" flags=no-writes", "is_replica");
pub(super) static TIME: Script = script!(" flags=no-writes", "time");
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

/// Those that are sent by their hash.
static BY_HASH: [&Script; 7] =
    [&LOAD, &FIND_MISSING, &CHECK, &WRITE, &WRITE_REMOVAL, &DELETE, &CLAIM_AND_PRUNE];

impl Script {
    /// Starts an `EVALSHA`. The caller adds `keys` keys, then the arguments.
    pub(super) fn command(&self, keys: usize) -> Cmd {
        let mut command = Cmd::with_capacity(16, 384);
        command.arg("EVALSHA").arg(self.hash.as_str()).arg(keys);
        command
    }

    /// An `EVAL` with one key and no argument.
    pub(super) fn eval(&self, key: &str) -> Cmd {
        redis::cmd("EVAL").arg(self.source).arg(1).arg(key).take()
    }

    /// If `command` is an `EVALSHA`, a number below 8 that stands for its script.
    pub(super) fn number_in(command: &Cmd) -> Option<usize> {
        let mut args = arguments(command);
        let hash = args.next().filter(|name| *name == b"EVALSHA").and(args.next())?;
        BY_HASH.iter().position(|script| script.hash.as_bytes() == hash)
    }

    /// Turns the `EVALSHA` of a script into an `EVAL`, which also makes the server remember it.
    pub(super) fn to_eval(command: &Cmd) -> Option<Cmd> {
        let mut eval = redis::cmd("EVAL");
        eval.arg(BY_HASH[Self::number_in(command)?].source);
        for arg in arguments(command).skip(2) {
            eval.arg(arg);
        }
        Some(eval)
    }
}

fn arguments(command: &Cmd) -> impl Iterator<Item = &[u8]> {
    command.args_iter().filter_map(|arg| match arg {
        Arg::Simple(bytes) => Some(bytes),
        _ => None,
    })
}
