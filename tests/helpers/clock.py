"""A clock that ticks each time it is read, so that a time limit cuts a search at a set point."""

from contextlib import contextmanager
from itertools import count
from unittest import mock


@contextmanager
def ticking():
    with mock.patch("time.monotonic", count().__next__):
        yield


def words(report):
    return " ".join(str(report).split())
