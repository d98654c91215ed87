"""When a computation must stop."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class _Clock:
    """`time.monotonic`, less the time spent compiling, which a first run should not be charged."""

    def __init__(self) -> None:
        self._compiled_for = 0.0
        self._starts: list[float] = []  # A kernel's callees are compiled within its own turn.

    def now(self) -> float:
        """Return the time, in seconds."""
        return time.monotonic() - self._compiled_for

    def start_compiling(self) -> None:
        """Note that a compilation begins."""
        self._starts.append(time.perf_counter())

    def stop_compiling(self) -> None:
        """Note that the latest compilation ends, and take the outermost one off the clock."""
        started = self._starts.pop()
        if not self._starts:
            self._compiled_for += time.perf_counter() - started


CLOCK = _Clock()


@dataclass(frozen=True, order=True)
class Deadline:
    """A reading of `CLOCK`, which may be infinite."""

    at: float

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        """Return the deadline so many seconds from now. None stands for no limit."""
        return NEVER if seconds is None else cls(CLOCK.now() + seconds)

    @property
    def expired(self) -> bool:
        """Whether it has passed."""
        return CLOCK.now() >= self.at

    @property
    def seconds_left(self) -> float:
        """The time until it passes, or 0 if it has."""
        return max(0.0, self.at - CLOCK.now())

    def share(self, fraction: float) -> "Deadline":
        """Return the deadline of a step that may take a positive fraction of the time left."""
        now = CLOCK.now()
        return Deadline(now + fraction * (self.at - now))


NEVER = Deadline(math.inf)

# A step that is under way at the caller's limit has this many seconds to finish properly.
_GRACE = 0.25

_limit = ContextVar("limit", default=NEVER)


@contextmanager
def enforcing(limit: Deadline) -> Iterator[None]:
    """Let `overdue` tell the code within of the caller's time limit."""
    token = _limit.set(limit)
    try:
        yield
    finally:
        _limit.reset(token)


def overdue() -> bool:
    """Tell whether the limit being enforced, if any, is well past.

    A search reads its own deadline between steps. A step that can itself take seconds asks this,
    and then returns the best that it can prove so far.
    """
    limit = _limit.get()
    return limit != NEVER and CLOCK.now() >= limit.at + _GRACE
