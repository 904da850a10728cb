"""A PostgreSQL server with its default settings, so each commit is synced to disk."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

from . import Failure
from .processes import HOST, cpu_seconds, wait_until


def _program(name):
    """Debian keeps the server's programs off the PATH."""
    found = max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), default=None) or shutil.which(name)
    if not found:
        raise Failure("please install PostgreSQL (on Debian or Ubuntu: apt install postgresql)")
    return found


class Postgres:
    """An empty server on a free port. Leaving its `with` block ends it and removes its files."""

    def __enter__(self):
        with socket.create_server((HOST, 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url = f"postgres://postgres@{HOST}:{self.port}/postgres"
        # Unlike /tmp it is on a disk, and unlike the build's directory any user can reach it.
        self.directory = tempfile.TemporaryDirectory(prefix="bench-", dir="/var/tmp")
        data = self.directory.name
        start = {"cwd": data, "stdout": subprocess.DEVNULL}
        if os.geteuid() == 0:  # The server refuses to be root.
            nobody = pwd.getpwnam("nobody")
            os.chown(data, nobody.pw_uid, nobody.pw_gid)
            start |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        initdb = [_program("initdb"), "-D", data, "-U", "postgres", "--auth=trust", "--no-locale", "--no-sync"]
        subprocess.run([*initdb, "-E", "UTF8"], check=True, **start)
        server = [_program("postgres"), "-D", data, "-h", HOST, "-p", str(self.port), "-k", data]
        self.child = subprocess.Popen([*server, "--log-min-messages=panic"], **start)
        try:
            wait_until(lambda: self._psql("SELECT").returncode == 0, "PostgreSQL to answer")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.child.send_signal(signal.SIGQUIT)
        self.child.wait()
        self.directory.cleanup()

    def _psql(self, sql):
        return subprocess.run([_program("psql"), "-XqAt", self.url, "-c", sql], capture_output=True, text=True)

    def query(self, sql):
        answer = self._psql(sql)
        if answer.returncode != 0:
            raise Failure(f"PostgreSQL refused `{sql}`: {answer.stderr}")
        return answer.stdout.strip()

    def cpu_seconds(self):
        """Of all its processes, ended ones too."""
        total = 0
        for path in Path("/proc").glob("[0-9]*/stat"):
            try:
                pid, after_name = int(path.parent.name), path.read_text().rpartition(")")[2].split()
                parent, ended_children = int(after_name[1]), int(after_name[13]) + int(after_name[14])
                if self.child.pid in (pid, parent):
                    total += cpu_seconds(pid) + ended_children / os.sysconf("SC_CLK_TCK")
            except (OSError, Failure):
                pass  # The process has just ended.
        return total
