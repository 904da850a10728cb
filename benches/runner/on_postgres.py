"""Scenarios on PostgreSQL. Each server has a database server of its own, with the same settings."""

import contextlib

from .browsers import Shape
from .contenders import OURS, TOWER_SESSIONS
from .handlers import WORKS
from .measure import CONNECTIONS, lost_share, progress, race, race_pairs, start_seeded
from .report import load_table
from .speed import TYPICAL

TARGETS = {"page": 1.3, "checked page": 1.3, "write": 1.3, "form": None, "transact": None}
ACTIVE_BROWSERS = 10_000

# Copies of one session, with ids spread evenly over the index.
PAD = """
CREATE TEMP TABLE model AS SELECT * FROM subsession_records LIMIT 1;
CREATE TEMP TABLE copies AS
    SELECT (lpad(to_hex(n * (4294967295 / {count})), 8, '0') || left(md5(n::text), 24))::uuid AS id
    FROM generate_series(1::bigint, {count}) n;
ANALYZE model, copies;
INSERT INTO subsession_records SELECT copies.id, version, revision, due, history, logins FROM copies, model;
INSERT INTO subsession_fields SELECT copies.id, revision, key, name, value
    FROM copies, (SELECT * FROM subsession_fields WHERE id = (SELECT id FROM model)) fields ORDER BY 1
"""


def _compare(options, report, setting, targets, connections):
    contenders = options.chosen([OURS.on("postgres"), TOWER_SESSIONS.on("postgres")])
    operations = WORKS | {"write": ("write", "write")}
    entrants = {work: [(each, operations[work][not each.is_ours]) for each in contenders] for work in targets}
    with contextlib.ExitStack() as stack:
        seeded = {each: start_seeded(stack, each, TYPICAL, options.cookies) for each in contenders}
        distinct = list(dict.fromkeys(entrant for some in entrants.values() for entrant in some))
        results = race_pairs(options, seeded, distinct, connections)
        for contender, browsers in seeded.items():
            browsers.check_pages()
            writes = results[contender, "write"]
            writes.lost_share = lost_share(browsers.increments_kept(), [writes], must_keep_all=contender.is_ours)

    for work, target in targets.items():
        title = f"{work}, {setting}"
        some = {contender: results[contender, operation] for contender, operation in entrants[work]}
        report.section(title, load_table(some))
        ours, *peers = some.values()
        row = {"work": title}
        for column, figure in ("req/s", "rate"), ("CPU with the database's, µs", "cpu"):
            row[column] = " / ".join(f"{result.median(figure):,.0f}" for result in some.values())
        for peer in peers:
            ratio = ours.median("rate") / peer.median("rate")
            row["our req/s over the peer's"] = f"**{ratio:.2f}**"
            if target:
                report.at_least(f"{title}, our req/s over tower-sessions'", ratio, target)
        report.summarise("postgres", row)


def works(options, report):
    _compare(options, report, "PostgreSQL", TARGETS, CONNECTIONS)
    _compare(options, report, "PostgreSQL, one connection", dict.fromkeys(["checked page", "write"]), 1)


def rows(options, report):
    """The same browsers are active in each table, so only its size differs."""
    active = min(ACTIVE_BROWSERS, options.parents // 100)
    counts, seeded = (options.parents // 100, options.parents // 10, options.parents), {}
    with contextlib.ExitStack() as stack:
        for count in counts:
            contender = OURS.on("postgres").variant(f"{count:,} records")
            progress(f"  filling {contender.name}")
            seeded[contender] = start_seeded(stack, contender, Shape(1, 1), active)
            postgres = seeded[contender].server.postgres
            if count > active:
                postgres.query(PAD.format(count=count - active))
            postgres.query("VACUUM ANALYZE")
            postgres.query("CHECKPOINT")
        size = "SELECT pg_total_relation_size('subsession_records') + pg_total_relation_size('subsession_fields')"
        sizes = [int(browsers.server.postgres.query(size)) for browsers in seeded.values()]
        results = {operation: race(options, seeded, operation) for operation in ("read", "write")}

    for operation, some in results.items():
        report.section(f"PostgreSQL as its tables grow, {Shape(1, 1)}: {operation}", load_table(some))
    for count, contender, size in zip(counts, seeded, sizes):
        row = {f"records in PostgreSQL, with {Shape(1, 1)}": f"{count:,}", "bytes for each": f"{size / count:,.0f}"}
        for operation, some in results.items():
            row[f"{operation}s a second"] = f"{some[contender].median('rate'):,.0f}"
            row[f"CPU for a {operation}, µs"] = f"{some[contender].median('cpu'):.0f}"
        report.summarise("postgres-rows", row)
