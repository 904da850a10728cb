"""Scenarios with handlers as people write them, which make several calls."""

import contextlib

from .contenders import ACTIX_IDENTITY, ACTIX_SESSION, OURS, OURS_WITH_LOGIN
from .measure import CONNECTIONS, lost_share, race_pairs, start_seeded
from .report import load_table, redis_table, redis_traffic
from .speed import LIBRARIES, TYPICAL

# What we run for each work, and what the peers run.
WORKS = {
    "page": ("page", "page"),
    "checked page": ("page", "checked page"),
    "form": ("form", "form"),
    "transact": ("transact", "form"),
}
MANY_WORKERS = 8
HEADLINE_SETTINGS = ("", "Redis", "one connection")


def compare_works(options, report, setting, contenders, targets, connections=CONNECTIONS):
    """Races all works at once. `targets` maps each to the ratio that it should reach, or to `None`."""
    contenders = options.chosen(contenders)
    entrants = {work: [(each, WORKS[work][not each.is_ours]) for each in contenders] for work in targets}
    distinct = list(dict.fromkeys(entrant for some in entrants.values() for entrant in some))
    with contextlib.ExitStack() as stack:
        seeded = {each: start_seeded(stack, each, TYPICAL, options.cookies) for each in contenders}
        results = race_pairs(options, seeded, distinct, connections)
        for contender, browsers in seeded.items():
            browsers.check_pages()
            # A form reads and then writes, so on any server two that race can lose an edit.
            if edits := [results[each] for each in ((contender, "form"), (contender, "transact")) if each in results]:
                lost_share(browsers.edits_kept(), edits, must_keep_all=connections == 1)

    for work, target in targets.items():
        some = {contender: results[contender, operation] for contender, operation in entrants[work]}
        title = f"{work}, {setting}" if setting else work
        has_redis = all(contender.store == "redis" for contender in some)
        report.section(title, load_table(some), *([redis_table(some)] if has_redis else []))
        is_headline = setting in HEADLINE_SETTINGS and work != "checked page"
        report.comparison("handlers", title, some, target, is_headline)
        if not setting:
            report.bars[title] = {contender.name: result.median("cpu") for contender, result in some.items()}
        if has_redis and work != "checked page":
            for result in some.values():
                report.summarise("redis", {"work": work} | redis_traffic(result))


def in_memory(options, report):
    compare_works(options, report, "", LIBRARIES, {"page": 1.3, "checked page": None, "form": 1.15, "transact": 1.8})


def behind_login(options, report):
    contenders = [OURS_WITH_LOGIN, ACTIX_IDENTITY]
    compare_works(options, report, "behind a login", contenders, {"page": None, "checked page": None})


def on_redis(options, report):
    contenders = [OURS.on("redis"), ACTIX_SESSION.on("redis")]
    targets = {"page": 1.2, "checked page": None, "form": None, "transact": 1.4}
    compare_works(options, report, "Redis", contenders, targets)


def alone(options, report):
    compare_works(options, report, "one connection", LIBRARIES, {"page": 0.9, "form": 0.7, "transact": None}, 1)


def many_workers(options, report):
    contenders = [each._replace(workers=MANY_WORKERS) for each in LIBRARIES]
    setting = f"{MANY_WORKERS} workers"
    compare_works(options, report, setting, contenders, dict.fromkeys(["page", "form", "transact"]))
    compare_works(options, report, f"{setting}, one connection", contenders, dict.fromkeys(["page", "form"]), 1)
