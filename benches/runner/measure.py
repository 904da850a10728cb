"""Interleaved rounds of load on seeded servers, with the answers checked."""

import contextlib
import statistics
import sys

from . import Failure
from .browsers import Browsers
from .load import Load

CONNECTIONS = 64
OPERATIONS = {
    "read": ("GET", "/attr/a0"),
    "write": ("POST", "/incr/n"),
    "plain": ("GET", "/plain"),
    "page": ("GET", "/page"),
    "checked page": ("GET", "/page?check=true"),
    "form": ("POST", "/form"),
    "transact": ("POST", "/transact"),
}


def progress(text):
    print(text, file=sys.stderr, flush=True)


class Result:
    """One contender's rounds of one operation."""

    def __init__(self, contender):
        self.contender = contender
        self.warm_up = None
        self.rounds = []
        self.lost_share = None

    def add(self, measured, operation):
        self.rounds.append(measured)
        progress(f"  {self.contender.name}, {operation}: {measured.rate:,.0f} req/s, {measured.cpu:.1f} µs")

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
        browsers.grow_to(count)
        if contender.logs_in:
            browsers.log_in()
        return browsers
    # It still has to parse a cookie header of about the usual length.
    browsers.cookies = [f"id={number:080}" for number in range(count)]
    return browsers


def race_pairs(options, seeded, entrants, connections=CONNECTIONS):
    """Loads the `entrants` in turn, each a contender and an operation. Returns results by entrant.

    `seeded` maps each contender to its browsers.
    """
    results, loads = {}, {}
    for entrant in entrants:
        contender, operation = entrant
        results[entrant] = Result(contender)
        loads[entrant] = Load(seeded[contender].requests(*OPERATIONS[operation]), connections, options.threads)
        results[entrant].warm_up = loads[entrant].run(seeded[contender].server, min(1, options.seconds / 2))

    for entrant in in_turn(entrants, options.rounds):
        results[entrant].add(loads[entrant].run(seeded[entrant[0]].server, options.seconds), entrant[1])

    for contender, browsers in seeded.items():
        if contender.keeps_sessions:
            browsers.check_values()
    return results


def race(options, seeded, operation, connections=CONNECTIONS):
    """Loads each of `seeded` with one operation. Returns results by contender."""
    results = race_pairs(options, seeded, [(contender, operation) for contender in seeded], connections).values()
    for result in results:
        if operation == "write" and result.contender.keeps_sessions:
            kept = seeded[result.contender].increments_kept()
            result.lost_share = lost_share(kept, [result], must_keep_all=result.contender.is_ours)
    return {result.contender: result for result in results}


def lost_share(kept, results, must_keep_all):
    """The share of the writes in `results` that are missing, given how many were `kept`."""
    rounds = [measured for result in results for measured in (result.warm_up, *result.rounds)]
    sent = sum(measured.sent for measured in rounds)
    answered = sum(measured.answered for measured in rounds)
    # The two are equal unless wrk stopped with requests in flight.
    if not 0 < kept <= sent or (must_keep_all and kept < answered):
        raise Failure(f"{results[0].contender.name} kept {kept} writes of {sent} sent and {answered} answered")
    return max(0, answered - kept) / answered


def compare(options, contenders, shape, operations, *, browsers=None, connections=CONNECTIONS):
    """Yields each operation with its results. Reads come first, on the shape as seeded."""
    contenders = options.chosen(contenders)
    with contextlib.ExitStack() as stack:
        seeded = {each: start_seeded(stack, each, shape, browsers or options.cookies) for each in contenders}
        for operation in operations:
            if seeded and (options.operation in (None, operation) or len(operations) == 1):
                yield operation, race(options, seeded, operation, connections)
