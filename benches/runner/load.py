"""One timed run of wrk against one server."""

import json
import math
import signal
import subprocess
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from . import Failure
from .processes import HOST

SCRIPT = Path(__file__).with_name("load.lua")
# After the last request, for the answers still to come.
DRAIN_SECONDS = 0.05


@dataclass
class Round:
    """Times are in microseconds, and all but the counts and latencies are per request."""

    sent: int
    answered: int
    rate: float
    p50: int
    p99: int
    slowest: int
    cpu: float
    store_cpu: float
    wakeups: float
    redis_traffic: Counter


class Load:
    """A set of requests, written out once and drawn from at random over all connections."""

    def __init__(self, requests, connections, threads):
        self.connections = connections
        self.threads = min(threads, connections)
        self.file = tempfile.NamedTemporaryFile(prefix="requests-")
        self.file.writelines(request + b"\0" for request in requests)
        self.file.flush()

    def run(self, server, seconds, limit=10**12, during=None):
        """Sends for `seconds`, or `limit` requests, or for as long as the call `during` takes."""
        command = ["wrk", f"-t{self.threads}", f"-c{self.connections}", f"-d{math.ceil(seconds) + 1}", "--timeout=10"]
        command += [f"-s{SCRIPT}", f"http://{HOST}:{server.port}", "--", self.file.name]
        command += [str(seconds), str(math.ceil(limit / self.threads))]

        redis = server.redis
        if redis:
            redis.traffic()
        before = _usage(server)
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as wrk:
            try:
                # wrk's own duration is in whole seconds, so a signal ends it.
                if "started\n" in wrk.stdout:
                    if during:
                        during()
                    else:
                        time.sleep(seconds + DRAIN_SECONDS)
                    wrk.send_signal(signal.SIGINT)
                output = wrk.stdout.read()
            finally:
                wrk.kill()
        usage = [end - start for start, end in zip(before, _usage(server))]

        counts = _counts(server, output)
        cpu, store_cpu, wakeups = (used / counts["answered"] for used in usage)
        return Round(
            **{name: counts[name] for name in ("sent", "answered", "p50", "p99", "slowest")},
            rate=counts["answered"] / counts["seconds"],
            cpu=1e6 * (cpu + store_cpu),
            store_cpu=1e6 * store_cpu,
            wakeups=wakeups,
            redis_traffic=redis.traffic() if redis else Counter(),
        )


def _usage(server):
    store = server.redis or server.postgres
    return server.cpu_seconds(), store.cpu_seconds() if store else 0, server.wakeups()


def _counts(server, output):
    try:
        counts = json.loads(output.splitlines()[-1])
    except (IndexError, ValueError):
        raise Failure(f"wrk gave no result for {server.name}:\n{output}") from None
    if counts["bad_statuses"] or counts["socket_errors"] or not counts["answered"] or not counts["seconds"]:
        raise Failure(f"{server.name} failed under load: {counts}")
    return counts
