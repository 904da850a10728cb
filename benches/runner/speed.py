"""Scenarios that measure requests."""

import os
import time

from . import Failure
from .browsers import Shape, first_write
from .client import call
from .contenders import ACTIX_SESSION, BARE, OURS, TOWER_SESSIONS, scratch
from .load import Load
from .measure import CONNECTIONS, Result, compare, in_turn
from .report import load_table, redis_table, redis_traffic

TYPICAL = Shape(4, 5)
LIBRARIES = [OURS, ACTIX_SESSION, TOWER_SESSIONS]
READ_AND_WRITE = ("read", "write")
# Within the default limit on parents, whatever the machine.
MOST_CREATED = 900_000


def target_row(options, report, *, shape, read, write, store="memory", others=(TOWER_SESSIONS,)):
    ours, actix_session = OURS.on(store), ACTIX_SESSION.on(store)
    for operation, results in compare(options, [ours, actix_session, *others], shape, READ_AND_WRITE):
        title = f"{shape}{', Redis' if store == 'redis' else ''}: {operation}"
        report.section(title, load_table(results), *([redis_table(results)] if store == "redis" else []))
        report.comparison("calls", title, results, read if operation == "read" else write)
        if store == "memory":
            report.bars[title] = {contender.name: result.median("cpu") for contender, result in results.items()}
        elif store == "redis":
            for result in results.values():
                report.summarise("redis", {"work": f"one {operation}"} | redis_traffic(result))
        if actix_session in results:
            ratio = results[ours].median("p99") / results[actix_session].median("p99")
            report.at_most(f"{title}, our p99 over actix-session's", ratio, 1)


def unused(options, report):
    for _, results in compare(options, [OURS, BARE], TYPICAL, ["plain"]):
        report.section("A route that does not use the session", load_table(results))
        report.comparison("calls", "a route that does not use the session", results)
        if len(results) == 2:
            ratio = results[OURS].median("cpu") / results[BARE].median("cpu")
            report.at_most("Unused session, our CPU over no middleware", ratio, 1.05)


def _tabulate(options, report, title, contenders, operations=READ_AND_WRITE, **load):
    for operation, results in compare(options, contenders, TYPICAL, operations, **load):
        report.section(f"{title}, {TYPICAL}: {operation}", load_table(results))
        if any(contender.is_ours for contender in results):
            report.comparison("calls", f"{title}: {operation}", results)


def alone(options, report):
    _tabulate(options, report, "one connection", [*LIBRARIES, BARE], connections=1)


def hot(options, report):
    _tabulate(options, report, f"one browser on {CONNECTIONS} connections", LIBRARIES, browsers=1)


def setups(options, report):
    encrypted = ACTIX_SESSION.variant("encrypted cookie", "--encrypt")
    _tabulate(options, report, "actix-session in memory", [ACTIX_SESSION, encrypted])
    shared = ACTIX_SESSION.variant("one connection for all workers", "--share-connection")
    _tabulate(options, report, "actix-session on Redis", [ACTIX_SESSION.on("redis"), shared.on("redis")])


def durable(options, report):
    for connections in 1, CONNECTIONS:
        title = f"file store, {connections} connection{'s' if connections > 1 else ''}"
        _tabulate(options, report, title, [OURS.on("file")], ["write"], connections=connections)
    row = {"the disk, one thread": "rewriting and syncing a 4 KiB block", "a second": f"{_syncs_per_second():,.0f}"}
    report.summarise("disk", row)


def _syncs_per_second():
    with scratch() as directory, open(f"{directory}/block", "wb") as file:
        start, syncs = time.monotonic(), 0
        while (elapsed := time.monotonic() - start) < 1:
            os.pwrite(file.fileno(), os.urandom(4096), 0)
            os.fdatasync(file.fileno())
            syncs += 1
    return syncs / elapsed


def create(options, report):
    results = {contender: Result(contender) for contender in options.chosen(LIBRARIES)}
    load = Load([first_write()], CONNECTIONS, options.threads)
    for contender in in_turn(list(results), options.rounds):
        with contender.start() as server:
            measured = load.run(server, options.seconds, MOST_CREATED)
            if contender.is_ours:
                parents = call(server, "GET", "/stats").json["parents"]
                if not measured.answered <= parents <= measured.sent:
                    raise Failure(f"{measured.answered} first writes left {parents} parents")
            results[contender].add(measured, "create")
    report.section("Creation: a first write without a cookie", load_table(results))
    report.comparison("calls", "creating a parent and a child", results, 0.8)
