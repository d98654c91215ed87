"""Work in the background, where a newer job replaces an older one."""

import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from capacity.support import progress
from capacity.support.highs_threads import releasing_highs

_Item = TypeVar("_Item")

# A stale job stops only when it next reports progress, and a new one should not wait for that.
_JOBS_AT_ONCE = 3


class _Stale(BaseException):
    """Like Ctrl-C, this must pass every handler of errors."""


class Worker:
    """Runs jobs off the page's thread. `schedule` asks that thread to call a function."""

    def __init__(self, schedule: Callable[[Callable[[], None]], object]) -> None:
        self._schedule = schedule
        self._turns = threading.Semaphore(_JOBS_AT_ONCE)
        self._stale = threading.Event()

    def start(
        self,
        job: Iterable[_Item],
        show: Callable[[_Item], None],
        finish: Callable[[Exception | None], None],
    ) -> None:
        """Drop the job in hand. Pass each item of `job` to `show`, then any failure to `finish`."""
        self.stop()
        stale = self._stale = threading.Event()

        def stop_if_stale(*_: object) -> None:
            if stale.is_set():
                raise _Stale

        def on_page_thread(action: Callable[[], None]) -> None:
            stop_if_stale()
            self._schedule(lambda: None if stale.is_set() else action())

        def run() -> None:
            failure = None
            try:
                stop_if_stale()
                for item in job:
                    on_page_thread(partial(show, item))
            except Exception as error:
                failure = error
            on_page_thread(partial(finish, failure))

        def run_in_turn() -> None:
            with self._turns, releasing_highs(), progress.watch(stop_if_stale), suppress(_Stale):
                run()

        threading.Thread(target=run_in_turn, daemon=True).start()

    def stop(self) -> None:
        """Drop the job in hand, and whatever it has not yet shown."""
        self._stale.set()
