"""Seeded sessions, the requests that they send, and the checks on what they hold afterwards."""

import random
from typing import NamedTuple

from . import Failure
from .client import LANES, exchange, request

VALUE_BYTES = 64
# A value ends in a count of its edits.
COUNT_DIGITS = 8
MOST_CHECKED = 5_000


class Shape(NamedTuple):
    children: int
    attributes: int

    def __str__(self):
        return f"{self.children} {'child' if self.children == 1 else 'children'} of {self.attributes}"


def _label(browser, child, attribute):
    """The start of a value, which belongs in one place only."""
    return f"{browser}-{child}-{attribute}-".ljust(VALUE_BYTES - COUNT_DIGITS, "x")


def _put(cookie, browser, child, attribute):
    body = '"' + _label(browser, child, attribute) + "0" * COUNT_DIGITS + '"'
    return request("PUT", f"/attr/a{attribute}?uiid=c{child}", cookie, body)


def first_write():
    """A request without a cookie: it creates a parent and one child."""
    return _put(None, 0, 0, 0)


class Browsers:
    """The cookies of one server."""

    def __init__(self, server, shape):
        self.server = server
        self.shape = shape
        self.cookies = []

    def grow_to(self, count):
        """Seeds a group at a time, so each session is complete soon after it is created."""
        places = [(c, a) for c in range(self.shape.children) for a in range(self.shape.attributes)]
        group_size = LANES * max(1, 100 // len(places))
        while (known := len(self.cookies)) < count:
            group = range(known, min(known + group_size, count))
            created = exchange(self.server, (_put(None, browser, 0, 0) for browser in group))
            self.cookies += [response.cookie for response in created]
            # Parallel writes on one cookie would overwrite each other on the peers, and in a
            # group of fewer browsers than lanes they would be in flight together.
            passes = [places[1:]] if len(group) >= LANES else [[place] for place in places[1:]]
            for some in passes:
                writes = (_put(self.cookies[b], b, *place) for place in some for b in group)
                for _ in exchange(self.server, writes):
                    pass
        return self

    def log_in(self):
        """A login renews the cookie."""
        logins = exchange(self.server, (request("POST", "/login", cookie) for cookie in self.cookies))
        self.cookies = [response.cookie for response in logins]

    def requests(self, method, path):
        """One request for each child of each browser."""
        children = range(self.shape.children)
        path += "&" if "?" in path else "?"
        return (request(method, f"{path}uiid=c{c}", cookie) for cookie in self.cookies for c in children)

    def check_values(self):
        """Reads a random attribute from every child, or from a sample of them."""
        children = range(len(self.cookies) * self.shape.children)
        sample = random.sample(children, min(len(children), MOST_CHECKED))
        places = [(*divmod(n, self.shape.children), random.randrange(self.shape.attributes)) for n in sample]
        reads = (request("GET", f"/attr/a{a}?uiid=c{c}", self.cookies[b]) for b, c, a in places)
        for place, response in zip(places, exchange(self.server, reads)):
            if response.json[:-COUNT_DIGITS] != _label(*place):
                raise Failure(f"{self.server.name} read {response.body} in place of {_label(*place)}")

    def check_pages(self):
        """A page answers with the bytes that it has read."""
        for response in exchange(self.server, self.requests("GET", "/page")):
            if response.json != 5 * VALUE_BYTES:
                raise Failure(f"a page of {self.server.name} read {response.body} bytes")

    def edits_kept(self):
        """How often a form has changed the last of its attributes, over all children."""
        values = exchange(self.server, self.requests("GET", "/attr/a2"))
        return sum(int(response.json[-COUNT_DIGITS:]) for response in values)

    def increments_kept(self):
        """The sum of all counters. It is read by adding 1, which also works on an absent one."""
        return sum(response.json - 1 for response in exchange(self.server, self.requests("POST", "/incr/n")))
