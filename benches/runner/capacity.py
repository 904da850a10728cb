"""Scenarios that measure what many sessions cost."""

import contextlib
import time

from . import Failure
from .browsers import Browsers, Shape
from .client import LANES, call, exchange, request
from .contenders import NEVER_SLEEP, OURS, TOWER_SESSIONS
from .load import Load
from .measure import CONNECTIONS, OPERATIONS, progress, race
from .report import load_table
from .speed import TYPICAL

SLEEP_AFTER_MS = 200
# Timers may be a second late.
SETTLE_SECONDS = 1.5 + SLEEP_AFTER_MS / 1000
AWAKE = OURS.variant("awake", *NEVER_SLEEP)
ASLEEP = OURS.variant("asleep", "--sleep-after-ms", SLEEP_AFTER_MS)


def memory(options, report):
    """Memory per browser is the slope of resident memory from a quarter of the browsers to all.

    malloc keeps freed pages, so putting all parents to sleep at the end would show no gain. They
    fall asleep during the seeding instead, and later browsers reuse what earlier ones freed. The
    first quarter pays for that pool and for all fixed costs. A factor of 4 leaves tables that grow
    by doubling equally full at both readings.
    """
    counts = options.browsers // 4, options.browsers
    sizes = {}
    for contender in options.chosen([AWAKE, ASLEEP, TOWER_SESSIONS]):
        with contender.start() as server:
            browsers, resident = Browsers(server, TYPICAL), []
            for count in counts:
                browsers.grow_to(count)
                time.sleep(SETTLE_SECONDS if contender == ASLEEP else 0)
                resident.append(server.resident_bytes())
            browsers.check_values()
        sizes[contender] = (resident[1] - resident[0]) / (counts[1] - counts[0])
        progress(f"  {contender.name}: {sizes[contender]:,.0f} bytes")

    for contender, size in sizes.items():
        report.summarise("memory", {f"a browser with {TYPICAL}": contender.name, "bytes": f"{size:,.0f}"})
    for contender, state, target in (AWAKE, "awake", 0.9), (ASLEEP, "asleep", 0.5):
        if contender in sizes and TOWER_SESSIONS in sizes:
            report.at_most(
                f"Memory {state}, ours over tower-sessions'", sizes[contender] / sizes[TOWER_SESSIONS], target
            )


def scale(options, report):
    """Reads spread evenly over all parents, so the largest server misses every cache."""
    counts = options.parents // 100, options.parents // 10, options.parents
    seeded, sizes = {}, []
    with contextlib.ExitStack() as stack:
        for count in counts:
            contender = OURS.variant(f"{count:,} parents", *NEVER_SLEEP)
            server = stack.enter_context(contender.start())
            empty = server.resident_bytes()
            seeded[contender] = Browsers(server, Shape(1, 1)).grow_to(count)
            sizes.append((server.resident_bytes() - empty) / count)
        results = race(options, seeded, "read")

    report.section(f"Scale, {Shape(1, 1)}, all awake: read", load_table(results))
    for count, result, size in zip(counts, results.values(), sizes):
        row = {f"parents, awake, with {Shape(1, 1)}": f"{count:,}"}
        row |= {"CPU for a read of a random one, µs": f"{result.median('cpu'):.1f}", "bytes for each": f"{size:,.0f}"}
        report.summarise("scale", row)
    fewest, _, most = (result.median("cpu") for result in results.values())
    report.at_most(f"CPU at {counts[2]:,} parents over {counts[0]:,}", most / fewest, 1.5)
    # Linear, within a tenth. Fixed costs would flatter a comparison with the smallest server.
    report.at_most(f"Bytes per parent at {counts[2]:,} parents over {counts[1]:,}", sizes[2] / sizes[1], 1.1)


def expiry(options, report):
    """Reads run from the moment that the clock jumps until the last due parent has ended."""
    doomed = options.parents // 2
    header = [f"{doomed:,} parents expire at once", "all ended after, s", "p99 of other reads before, ms"]
    header += ["p99 meanwhile, ms", "slowest, ms"]
    for state, flags in ("awake", NEVER_SLEEP), ("asleep", []):
        with OURS.variant(state, "--virtual-clock", *flags).start() as server:
            shares = [doomed // LANES + (lane < doomed % LANES) for lane in range(LANES)]
            list(exchange(server, (request("POST", f"/doom/{share}") for share in shares)))
            call(server, "POST", "/pass/2")
            browsers = Browsers(server, TYPICAL).grow_to(options.cookies)
            load = Load(browsers.requests(*OPERATIONS["read"]), CONNECTIONS, options.threads)
            calm, took = load.run(server, options.seconds), []

            def expire():
                start = time.monotonic()
                call(server, "POST", "/pass/4")
                took.append(time.monotonic() - start)

            busy = load.run(server, 120, during=expire)
            if (left := call(server, "GET", "/stats").json["parents"]) != options.cookies:
                raise Failure(f"{left} parents are left in place of {options.cookies}")
            browsers.check_values()
        latencies = (f"{micros / 1000:.1f}" for micros in (calm.p99, busy.p99, busy.slowest))
        report.summarise("expiry", dict(zip(header, [state, f"{took[0]:.2f}", *latencies])))
        report.at_most(f"p99 while {doomed:,} parents expire {state}", busy.p99 / 1000, 20, " ms")
