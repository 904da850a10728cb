"""The load benchmarks. Standard library only."""


class Failure(Exception):
    """A missing tool or a wrong answer: the figures would mean nothing."""
