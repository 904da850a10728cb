"""Finds the tools and builds the servers."""

import functools
import json
import os
import shutil
import subprocess
from pathlib import Path

from . import Failure

BENCHES = Path(__file__).resolve().parent.parent
ROOT = BENCHES.parent
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()

# Both workspaces use Cargo's default release profile and the system allocator.
PROGRAMS = {
    "kv": (ROOT, ["--all-features", "--example"]),
    "peer": (BENCHES, ["--bin"]),
    "expiring": (BENCHES, ["--example"]),
}
REMEDIES = {
    "cargo": "see https://rustup.rs",
    "wrk": "on Debian or Ubuntu: apt install wrk",
    "redis-server": "on Debian or Ubuntu: apt install redis-server",
}


def require(tools):
    if not Path("/proc/self/smaps_rollup").exists():
        raise Failure("the benchmarks read /proc, so they need Linux")
    missing = [f"{tool} ({REMEDIES[tool]})" for tool in tools if not shutil.which(tool)]
    if missing:
        raise Failure("please install " + " and ".join(missing))


@functools.cache
def program(name):
    """Builds a server in release, once per run, and returns its path."""
    directory, selector = PROGRAMS[name]
    command = ["cargo", "build", "--release", "--target-dir", TARGET, *selector, name]
    command.append("--message-format=json-render-diagnostics")
    build = subprocess.run(command, cwd=directory, stdout=subprocess.PIPE, text=True)
    if build.returncode != 0:
        raise Failure(f"cannot build {name}")
    artifacts = map(json.loads, build.stdout.splitlines())
    return next(artifact["executable"] for artifact in artifacts if artifact.get("executable"))
