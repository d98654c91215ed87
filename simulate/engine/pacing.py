"""Running a simulation on several threads, with a progress report, a deadline and Ctrl-C."""

import copy
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeVar

from capacity.model import values
from capacity.support import progress
from capacity.support.compiled import cores
from capacity.support.deadlines import NEVER, Deadline
from capacity.support.interrupts import uninterrupted

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


class OutOfTimeError(Exception):
    """The time limit has passed, or the work was cancelled."""


def checked_deadline(time_limit: object) -> Deadline:
    """Read a user's `time_limit`, in seconds from now. None stands for no limit."""
    return Deadline.after(None if time_limit is None else values.positive(time_limit, "time_limit"))


def as_time_limit(deadline: Deadline, least: float = 1e-9) -> float | None:
    """Return the seconds left, as a `time_limit` for a public function; None for no deadline.

    It is at least `least`, since a time limit must be positive even when the deadline has passed.
    """
    return None if deadline == NEVER else max(least, deadline.seconds_left)


@dataclass
class _Progress:
    """What the threads of one computation share. `total` and `done` are in slots."""

    text: str = "Simulating"
    total: float = 0.0
    done: float = 0.0
    cancelled: bool = False


class Pacer:
    """The threads, deadline and progress report of one computation.

    Simulation loops call `tick` between calls of a kernel, and that is where the work can stop.
    Kernels release the GIL, so threads suffice. Only the thread that made the pacer reports
    progress or starts other threads.
    """

    def __init__(self, workers: int | None = None) -> None:
        """Allow `workers` threads, or one for each core if it is None, with no deadline yet."""
        self.workers = cores() if workers is None else values.whole(workers, "workers")
        self.deadline = NEVER
        self._owner = threading.current_thread()
        self._progress = _Progress()

    def within(self, seconds: float) -> "Pacer":
        """Return a pacer for a part of the work, which must also end within so many seconds."""
        part = copy.copy(self)
        part.deadline = min(self.deadline, Deadline.after(seconds))
        return part

    def announce(self, text: str, slots: float = 0) -> None:
        """Set the progress report's text, and the slots that the next task takes (0 if unknown)."""
        if threading.current_thread() is self._owner:
            self._progress.text, self._progress.total, self._progress.done = text, slots, 0.0

    def tick(self, slots: int = 0) -> None:
        """Count some slots as done. Raises `OutOfTimeError` if the work must stop."""
        state = self._progress
        state.done += slots
        if state.cancelled or self.deadline.expired:
            raise OutOfTimeError
        if threading.current_thread() is self._owner:
            progress.report(state.text, min(1, state.done / state.total) if state.total else None)

    def map(self, task: Callable[[_Item], _Answer], items: Sequence[_Item]) -> list[_Answer]:
        """Return `task(item)` for each item, in order, using up to `workers` threads."""
        workers = min(self.workers, len(items))
        # A worker thread starts no threads of its own.
        if workers < 2 or threading.current_thread() is not self._owner:
            return [task(item) for item in items]
        with ThreadPoolExecutor(workers) as executor:
            try:
                with uninterrupted():
                    futures = [executor.submit(task, item) for item in items]
                while (answers := _answers_soon(futures)) is None:
                    self.tick()
                return answers
            except BaseException:
                self._progress.cancelled = True  # The other threads stop at their next tick.
                executor.shutdown(cancel_futures=True)
                self._progress.cancelled = False
                raise


def _answers_soon(futures: list[Future[_Answer]]) -> list[_Answer] | None:
    """Return all the answers, or None if they take over 0.1 s more. Raises any task's failure."""
    with uninterrupted():
        finished, pending = wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION)
        for future in finished:
            future.result()
        return None if pending else [future.result() for future in futures]
