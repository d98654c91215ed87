"""Running work on several cores while showing progress, watching the clock and hearing Ctrl-C."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

from capacity.model import values
from capacity.support import progress
from capacity.support.compiled import cores

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


class OutOfTimeError(Exception):
    """The time limit has passed, or the work was called off."""


class Pacer:
    """Shared by all the threads of one computation. Kernels release the GIL, so threads suffice."""

    def __init__(self, workers: int | None = None) -> None:
        self._workers = cores() if workers is None else values.whole(workers, "workers")
        self._owner = threading.current_thread()
        self._deadline = math.inf
        self._text, self._total, self._done = "Simulating", 0.0, 0.0

    def allow(self, seconds: float) -> None:
        """Start the clock."""
        self._deadline = time.monotonic() + seconds

    def announce(self, text: str, slots: float = 0) -> None:
        """Say what comes next and, if it is known, how many slots it will take."""
        if threading.current_thread() is self._owner:
            self._text, self._total, self._done = text, slots, 0.0

    def tick(self, slots: int = 0) -> None:
        """Count some slots as done. Raises if the work must stop."""
        self._done += slots
        if time.monotonic() > self._deadline:
            raise OutOfTimeError
        if threading.current_thread() is self._owner:
            progress.report(self._text, min(1, self._done / self._total) if self._total else None)

    def map(self, task: Callable[[_Item], _Answer], items: Sequence[_Item]) -> list[_Answer]:
        """Return `task(item)` for each item, in order."""
        workers = min(self._workers, len(items))
        if workers < 2 or threading.current_thread() is not self._owner:
            return [task(item) for item in items]
        with ThreadPoolExecutor(workers) as pool:
            try:
                futures = [pool.submit(task, item) for item in items]
                while True:
                    finished, pending = wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    if not pending:
                        return [future.result() for future in futures]
                    self.tick()
            except BaseException:
                self._deadline = -math.inf  # The other threads stop at their next tick.
                pool.shutdown(cancel_futures=True)
                raise
