"""Running work on several cores while showing progress, watching the clock and hearing Ctrl-C."""

import copy
import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeVar

from capacity.model import values
from capacity.support import progress
from capacity.support.compiled import cores
from capacity.support.interrupts import uninterrupted

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


class OutOfTimeError(Exception):
    """The time limit has passed, or the work was called off."""


class Clock:
    """A user's time limit, shared out among the parts of a job."""

    def __init__(self, time_limit: object) -> None:
        seconds = math.inf if time_limit is None else values.positive(time_limit, "time_limit")
        self._deadline = time.monotonic() + seconds

    def share(self, fraction: float) -> float:
        """Return this fraction of the seconds that are left, which may be infinite."""
        return fraction * max(0.0, self._deadline - time.monotonic())

    def limit(self, fraction: float, least: float = 1e-9) -> float | None:
        """Return the same as a `time_limit` to pass on."""
        return None if self._deadline == math.inf else max(least, self.share(fraction))


@dataclass
class _Progress:
    text: str = "Simulating"
    total: float = 0.0
    done: float = 0.0
    called_off: bool = False


class Pacer:
    """Shared by all the threads of one computation. Kernels release the GIL, so threads suffice."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = cores() if workers is None else values.whole(workers, "workers")
        self._owner = threading.current_thread()
        self._deadline = math.inf
        self._progress = _Progress()

    def within(self, seconds: float) -> "Pacer":
        """Return a pacer for a part of the work, which must end within so many seconds."""
        part = copy.copy(self)
        part._deadline = min(self._deadline, time.monotonic() + seconds)
        return part

    @property
    def seconds_left(self) -> float:
        """The time until the work must stop."""
        return self._deadline - time.monotonic()

    def announce(self, text: str, slots: float = 0) -> None:
        """Say what comes next and, if it is known, how many slots it will take."""
        if threading.current_thread() is self._owner:
            self._progress.text, self._progress.total, self._progress.done = text, slots, 0.0

    def tick(self, slots: int = 0) -> None:
        """Count some slots as done. Raises if the work must stop."""
        state = self._progress
        state.done += slots
        if state.called_off or self.seconds_left < 0:
            raise OutOfTimeError
        if threading.current_thread() is self._owner:
            progress.report(state.text, min(1, state.done / state.total) if state.total else None)

    def map(self, task: Callable[[_Item], _Answer], items: Sequence[_Item]) -> list[_Answer]:
        """Return `task(item)` for each item, in order."""
        workers = min(self.workers, len(items))
        if workers < 2 or threading.current_thread() is not self._owner:
            return [task(item) for item in items]
        with ThreadPoolExecutor(workers) as pool:
            try:
                with uninterrupted():
                    futures = [pool.submit(task, item) for item in items]
                while (answers := _answers_soon(futures)) is None:
                    self.tick()
                return answers
            except BaseException:
                self._progress.called_off = True  # The other threads stop at their next tick.
                pool.shutdown(cancel_futures=True)
                self._progress.called_off = False
                raise


def _answers_soon(futures: list[Future[_Answer]]) -> list[_Answer] | None:
    """Wait a moment for all the answers, and raise any task's failure."""
    with uninterrupted():
        finished, pending = wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION)
        for future in finished:
            future.result()
        return None if pending else [future.result() for future in futures]
