"""A small HTTP client that seeds sessions and checks them, outside the timed load."""

import itertools
import json
import re
import socket
from typing import NamedTuple

from . import Failure
from .processes import HOST

LANES = 64
CONTENT_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)
SET_COOKIE = re.compile(rb"\r\nset-cookie: *([^;\r]+)", re.IGNORECASE)


class Response(NamedTuple):
    head: bytes
    body: bytes

    @property
    def cookie(self):
        found = SET_COOKIE.search(self.head)
        if not found:
            raise Failure(f"a first write set no cookie: {self.head!r}")
        return found[1].decode()

    @property
    def json(self):
        return json.loads(self.body)


def request(method, path, cookie=None, body=""):
    head = f"{method} {path} HTTP/1.1\r\nHost: localhost\r\n"
    if cookie:
        head += f"Cookie: {cookie}\r\n"
    if body:
        head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
    return f"{head}\r\n{body}".encode()


def exchange(server, requests):
    """Yields the responses in order; any but a 2xx is a failure.

    Requests go out in groups of `LANES`, each on a connection of its own, so the sessions that
    they create spread over the server's workers.
    """
    requests, lanes = iter(requests), []
    try:
        while group := list(itertools.islice(requests, LANES)):
            while len(lanes) < len(group):
                lanes.append(socket.create_connection((HOST, server.port)))
            for lane, sent in zip(lanes, group):
                lane.sendall(sent)
            for lane, sent in zip(lanes, group):
                response = _receive(lane)
                if not response.head.startswith(b"HTTP/1.1 2"):
                    raise Failure(f"{server.name} answered {sent.splitlines()[0]} with {response}")
                yield response
    except OSError as error:
        raise Failure(f"cannot talk to {server.name}: {error}") from error
    finally:
        for lane in lanes:
            lane.close()


def call(server, method, path):
    [response] = exchange(server, [request(method, path)])
    return response


def _receive(lane):
    data = b""
    while chunk := lane.recv(4096):
        data += chunk
        head, complete, body = data.partition(b"\r\n\r\n")
        length = CONTENT_LENGTH.search(head)
        if complete and len(body) >= (int(length[1]) if length else 0):
            return Response(head, body)
    raise ConnectionError("the connection closed before the answer")
