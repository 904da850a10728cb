"""Interleaved rounds of load on seeded servers, with the answers checked."""

import contextlib
import statistics
import sys

from . import Failure
from .browsers import Browsers
from .load import Load

CONNECTIONS = 64
OPERATIONS = {"read": ("GET", "/attr/a0"), "write": ("POST", "/incr/n"), "plain": ("GET", "/plain")}


def progress(text):
    print(text, file=sys.stderr, flush=True)


class Result:
    """One contender's rounds of one operation."""

    def __init__(self, contender):
        self.contender = contender
        self.rounds = []
        self.lost_share = None

    def add(self, measured):
        self.rounds.append(measured)
        progress(f"  {self.contender.name}: {measured.rate:,.0f} req/s, {measured.cpu:.1f} µs")

    def median(self, figure):
        return statistics.median(getattr(measured, figure) for measured in self.rounds)


def in_turn(entrants, rounds):
    """Each entrant once per round. The order rotates, so drift in the machine favours nobody."""
    for number in range(rounds):
        first = number % len(entrants)
        yield from entrants[first:] + entrants[:first]


def start_seeded(stack, contender, shape, count):
    """Starts a server, to be ended by `stack`, and returns its browsers."""
    browsers = Browsers(stack.enter_context(contender.start()), shape)
    if contender.keeps_sessions:
        return browsers.grow_to(count)
    # It still has to parse a cookie header of about the usual length.
    browsers.cookies = [f"id={number:080}" for number in range(count)]
    return browsers


def race(options, seeded, operation, connections=CONNECTIONS):
    """Loads each of `seeded`, a map from contender to browsers. Returns results by contender."""
    results, loads, warm_ups = {}, {}, {}
    for contender, browsers in seeded.items():
        results[contender] = Result(contender)
        loads[contender] = Load(browsers.requests(*OPERATIONS[operation]), connections, options.threads)
        warm_ups[contender] = loads[contender].run(browsers.server, seconds=1)

    for contender in in_turn(list(seeded), options.rounds):
        results[contender].add(loads[contender].run(seeded[contender].server, options.seconds))

    for contender, result in results.items():
        if contender.keeps_sessions:
            seeded[contender].check_values()
            if operation == "write":
                result.lost_share = _lost_share(contender, seeded[contender], [warm_ups[contender], *result.rounds])
    return results


def _lost_share(contender, browsers, rounds):
    kept = browsers.increments_kept()
    sent = sum(measured.sent for measured in rounds)
    answered = sum(measured.answered for measured in rounds)
    # The two are equal unless wrk stopped with requests in flight.
    if kept > sent or (contender.is_ours and kept < answered):
        raise Failure(f"{contender.name} kept {kept} increments of {sent} sent and {answered} answered")
    return max(0, answered - kept) / answered


def compare(options, contenders, shape, operations, *, browsers=None, connections=CONNECTIONS):
    """Yields each operation with its results. Reads come first, on the shape as seeded."""
    contenders = options.chosen(contenders)
    with contextlib.ExitStack() as stack:
        seeded = {each: start_seeded(stack, each, shape, browsers or options.cookies) for each in contenders}
        for operation in operations:
            if seeded and (options.operation in (None, operation) or len(operations) == 1):
                progress(f" {operation}")
                yield operation, race(options, seeded, operation, connections)
