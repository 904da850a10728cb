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


# Each set of features is built to the same paths, so only the last one is remembered.
@functools.lru_cache(maxsize=1)
def _programs(features):
    """Builds all servers at once, so that they share one build of their dependencies."""
    command = ["cargo", "build", "--release", "--target-dir", TARGET, "--bins", "--examples"]
    command += ["--features", features, "--message-format=json-render-diagnostics"]
    build = subprocess.run(command, cwd=BENCHES, stdout=subprocess.PIPE, text=True)
    if build.returncode != 0:
        raise Failure("cannot build the servers")
    artifacts = map(json.loads, build.stdout.splitlines())
    return {each["target"]["name"]: each["executable"] for each in artifacts if each.get("executable")}


def program(name, features=""):
    """The path of a server, in Cargo's default release profile."""
    return _programs(features)[name]
