"""Server processes on loopback, and what the kernel has counted for them."""

import ctypes
import re
import socket
import subprocess
import time
from collections import Counter
from pathlib import Path

from . import Failure

HOST = "127.0.0.1"


def wait_until(condition, what, seconds=60):
    """Returns the first true result of `condition`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting for {what} after {seconds} s")
        time.sleep(0.01)
    return result


def cpu_seconds(pid):
    """User and system time of all threads, ended ones too, to the nanosecond."""
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)) != 0:
        raise Failure(f"cannot read the CPU clock of process {pid}")
    return time.clock_gettime(clock.value)


class Process:
    """A program that takes `--port`. Leaving its `with` block ends it."""

    def __init__(self, name, command):
        self.name = name
        self.command = command

    def __enter__(self):
        with socket.create_server((HOST, 0)) as probe:
            self.port = probe.getsockname()[1]
        command = [*map(str, self.command), "--port", str(self.port)]
        self.child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        try:
            wait_until(self._listens, f"{self.name} to listen")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.child.kill()
        self.child.wait()

    def _listens(self):
        if self.child.poll() is not None:
            raise Failure(f"{self.name} exited with status {self.child.returncode}")
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def cpu_seconds(self):
        return cpu_seconds(self.child.pid)

    def wakeups(self):
        """How often the live threads have blocked."""
        statuses = Path(f"/proc/{self.child.pid}/task").glob("*/status")
        return sum(_number(status, "voluntary_ctxt_switches") for status in statuses)

    def resident_bytes(self):
        """Resident memory, less the pages of the program's own files."""
        return 1024 * _number(Path(f"/proc/{self.child.pid}/smaps_rollup"), "Anonymous")


def _number(path, field):
    try:
        return int(re.search(rf"^{field}:\s*(\d+)", path.read_text(), re.MULTILINE)[1])
    except (FileNotFoundError, ProcessLookupError):
        return 0  # The thread has just ended.


class Redis(Process):
    """An empty Redis that writes nothing to disk."""

    def __init__(self, directory):
        super().__init__("Redis", ["redis-server", "--bind", HOST, "--save", "", "--dir", directory])

    def traffic(self):
        """Calls of each command, and `bytes in` and `bytes out`, since the last reading."""
        with socket.create_connection((HOST, self.port), timeout=30) as connection:
            connection.sendall(b"INFO all\r\nCONFIG RESETSTAT\r\nQUIT\r\n")
            info = connection.makefile().read()
        calls = re.findall(r"^cmdstat_(\S+):calls=(\d+)", info, re.MULTILINE)
        traffic = Counter({name.upper(): int(count) for name, count in calls})
        for own in ("CONFIG", "CONFIG|RESETSTAT", "QUIT"):
            del traffic[own]
        for name, field in ("bytes in", "input"), ("bytes out", "output"):
            traffic[name] = int(re.search(rf"total_net_{field}_bytes:(\d+)", info)[1])
        return traffic
