"""The servers that are compared, and how each is started."""

import contextlib
import tempfile
from typing import NamedTuple

from .build import TARGET, program
from .postgres import Postgres
from .processes import HOST, Process, Redis

WORKERS = 2


class Contender(NamedTuple):
    name: str
    program: str
    flags: tuple = ()
    store: str = "memory"
    keeps_sessions: bool = True
    workers: int = WORKERS
    logs_in: bool = False

    @property
    def is_ours(self):
        return self.program != "peer"

    @property
    def library(self):
        """Its column in a summary."""
        if self.is_ours:
            return "ours"
        return {"bare": "no sessions", "actix-identity": "actix-session"}.get(self.flags[0], self.flags[0])

    def on(self, store):
        return self._replace(store=store)

    def variant(self, label, *flags):
        return self._replace(name=f"{self.name}, {label}", flags=self.flags + flags)

    @contextlib.contextmanager
    def start(self):
        """Yields the server's process, with a store of its own."""
        with contextlib.ExitStack() as stack:
            features = "postgres" if self.store == "postgres" else ""
            command = [program(self.program, features), *self.flags, "--workers", self.workers]
            redis = postgres = None
            if self.store == "redis":
                redis = stack.enter_context(Redis(stack.enter_context(scratch())))
                command += ["--store", f"redis://{HOST}:{redis.port}"]
            elif self.store == "postgres":
                postgres = stack.enter_context(Postgres())
                command += ["--store", postgres.url]
            elif self.store == "file":
                command += ["--store", f"file:{stack.enter_context(scratch())}/sessions"]
            server = stack.enter_context(Process(self.name, command))
            server.redis, server.postgres = redis, postgres
            yield server


def scratch():
    """A directory on the build's disk: /tmp is often in memory, where a sync costs nothing."""
    return tempfile.TemporaryDirectory(prefix="bench-", dir=TARGET)


OURS = Contender("actix-subsession", "ours")
BARE = Contender("actix-web, no sessions", "peer", ("bare",), keeps_sessions=False)
ACTIX_SESSION = Contender("actix-session", "peer", ("actix-session",))
OURS_WITH_LOGIN = Contender(OURS.name, "ours", ("--login",), logs_in=True)
ACTIX_IDENTITY = Contender("actix-identity", "peer", ("actix-identity",), logs_in=True)
TOWER_SESSIONS = Contender("tower-sessions", "peer", ("tower-sessions",))

# Longer than any session's idle timeout, so no parent sleeps.
NEVER_SLEEP = ("--sleep-after-ms", 3_600_000)
