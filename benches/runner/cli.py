"""The command line."""

import argparse
import os
import platform
import re
import shlex
import signal
import subprocess
import sys
import textwrap
import time
from functools import partial
from pathlib import Path
from typing import Callable, NamedTuple

from . import Failure, build, capacity, chart, handlers, on_postgres, speed
from .browsers import VALUE_BYTES, Shape
from .contenders import BARE, TOWER_SESSIONS, WORKERS
from .measure import CONNECTIONS, progress
from .report import Report


class Scenario(NamedTuple):
    about: str
    run: Callable
    rounds: int = 3
    tools: tuple = ()
    by_default: bool = True


def _row(about, shape, read, write, tools=(), **servers):
    return Scenario(about, partial(speed.target_row, shape=shape, read=read, write=write, **servers), 5, tools)


REDIS = ("redis-server",)
SCENARIOS = {
    "handlers": Scenario("page, form and transact", handlers.in_memory, 7),
    "handlers-login": Scenario("page behind a login, beside actix-identity", handlers.behind_login, 7),
    "handlers-redis": Scenario("page, form and transact on Redis", handlers.on_redis, 7, REDIS),
    "handlers-alone": Scenario("the same in memory, on one connection", handlers.alone, 7),
    "handlers-8": Scenario("the same with 8 workers, on many connections and on one", handlers.many_workers, 7),
    "1x1": _row("1 child of 1 attribute", Shape(1, 1), 1.0, 1.1, others=(TOWER_SESSIONS, BARE)),
    "4x5": _row("4 children of 5", Shape(4, 5), 1.4, 2),
    "16x10": _row("16 children of 10", Shape(16, 10), 3, 6),
    "redis": _row("4 children of 5 on Redis, with its traffic", Shape(4, 5), 1.2, 1.5, REDIS, store="redis", others=()),
    "unused": Scenario("a route that does not use the session", speed.unused, rounds=7),
    "alone": Scenario("one connection", speed.alone),
    "hot": Scenario("one browser on all connections", speed.hot),
    "create": Scenario("creations per second", speed.create),
    "durable": Scenario("writes to the file store", speed.durable),
    "memory": Scenario("bytes per browser, awake and asleep", capacity.memory),
    "scale": Scenario("CPU and memory as parents grow a hundredfold", capacity.scale),
    "expiry": Scenario("other requests while very many parents expire", capacity.expiry),
    "postgres": Scenario("page, a write and form on PostgreSQL, beside tower-sessions", on_postgres.works),
    "postgres-rows": Scenario("reads and writes as PostgreSQL's tables grow a hundredfold", on_postgres.rows),
    "setups": Scenario("the set-ups of actix-session, to check the choice", speed.setups, 5, REDIS, by_default=False),
}


class Options(argparse.Namespace):
    def chosen(self, contenders):
        return [contender for contender in contenders if contender.is_ours or not self.ours]


def _at_least(least, kind=int):
    def number(text):
        if not kind(text) >= least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return kind(text)

    return number


def _parse():
    listing = [
        f"  {name:16}{each.about}{'' if each.by_default else ' (only if named)'}" for name, each in SCENARIOS.items()
    ]
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description="Builds a server on this crate and on each peer in release, loads them in turn on loopback and checks their answers.",
        epilog="\n".join(["scenarios:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("scenarios", nargs="*", metavar="scenario", help="default: all")
    add("--operation", choices=["read", "write"], help="only this one, where a scenario has both")
    add("--ours", action="store_true", help="leave the peers out, as when profiling")
    add("--rounds", type=_at_least(1), help="default: 3 to 7, by scenario")
    add("--seconds", type=_at_least(0.1, float), default=2, metavar="S", help="of each round (default: 2)")
    for flag, least, default, meaning in [
        ("--threads", 1, 1, "of wrk"),
        ("--cookies", 1, 256, "that the load draws from"),
        ("--browsers", 4, 24_000, "in `memory`"),
        ("--parents", 100, 1_000_000, "in `scale` and `postgres-rows`; half as many end in `expiry`"),
    ]:
        add(flag, type=_at_least(least), default=default, metavar="N", help=f"{meaning} (default: {default})")
    add("--out", type=Path, default=build.TARGET / "bench", metavar="DIR", help="for results.md and chart.svg")
    add("--write-docs", action="store_true", help="put this run's tables and chart into the README and docs/")
    options = parser.parse_intermixed_args(namespace=Options())
    if unknown := [name for name in options.scenarios if name not in SCENARIOS]:
        parser.error(f"no scenario {unknown[0]}; choose from {', '.join(SCENARIOS)}")
    return options


def _method(options):
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    rustc = subprocess.run(["rustc", "-V"], capture_output=True, text=True).stdout.split(" (")[0]
    return (
        f"`{shlex.join(['benches/run', *sys.argv[1:]])}` on {len(os.sched_getaffinity(0))} cores of "
        f"{cpu[1] if cpu else platform.machine()}, Linux {platform.release().split('-')[0]}, {rustc}; load average "
        f"{os.getloadavg()[0]:.1f} at the start. Unless a title says otherwise: {WORKERS} workers, {CONNECTIONS} "
        f"connections, {options.cookies} cookies, {VALUE_BYTES}-byte values, and medians of interleaved rounds of "
        f"{options.seconds:g} s. CPU (the server's and its store's) and wake-ups (the server's) are per request."
    )


def _run(options):
    names = options.scenarios or [name for name, scenario in SCENARIOS.items() if scenario.by_default]
    build.require(sorted({"cargo", "wrk"}.union(*(SCENARIOS[name].tools for name in names))))
    build.program("ours", "postgres" if names[0].startswith("postgres") else "")
    report, method = Report(), _method(options)
    report.section("Method", method)
    try:
        for name in names:
            scenario, start = SCENARIOS[name], time.monotonic()
            progress(f"{name}: {scenario.about}")
            scenario.run(Options(**vars(options) | {"rounds": options.rounds or scenario.rounds}), report)
            progress(f"{name} took {time.monotonic() - start:.0f} s\n")
    finally:
        # A failure late in a long run keeps what was measured before it.
        options.out.mkdir(parents=True, exist_ok=True)
        (options.out / "results.md").write_text(report.finish())
        if report.bars:
            (options.out / "chart.svg").write_text(chart.draw(report.bars))
        progress(f"written to {options.out}")
    if options.write_docs:
        for page in (build.ROOT / name for name in ("README.md", "docs/performance.md", "docs/postgres.md")):
            page.write_text(report.fill_in(page.read_text(), textwrap.fill(method, 120, break_on_hyphens=False)))
        if report.bars:
            (build.ROOT / "docs/chart.svg").write_text(chart.draw(report.bars))


def main():
    # As for Ctrl-C: unwinding ends the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _run(_parse())
    except Failure as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit("interrupted")
