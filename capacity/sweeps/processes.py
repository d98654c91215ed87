"""Local worker processes that need no set-up, fail one at a time, and never outlive their parent.

They are loky's. Unlike the standard library's, they neither run the user's script again, which
would need a `__main__` guard, nor fork a process that has threads.
"""

import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from joblib.externals import loky  # type: ignore[import-untyped]

_Answer = TypeVar("_Answer")

# There is a process for each core already.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class KilledWorker(Exception):
    """A task keeps killing the process that runs it. Dask has an error of the same name."""


class Processes(ThreadPoolExecutor):
    """Each thread hands its tasks to a process of its own, so a death is blamed on one task."""

    def __init__(self, workers: int) -> None:
        super().__init__(workers)
        self._own = threading.local()
        self._started: list[Any] = []
        self._far_end, self._lifeline = Pipe(duplex=False)

    def submit(self, fn: Callable[..., _Answer], /, *args: Any, **kwargs: Any) -> Future[_Answer]:
        """Run a task in a process, and once more in a new one if the first dies."""
        return super().submit(self._delegate, fn, *args, **kwargs)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Let the processes finish or, after an error or Ctrl-C, stop them in mid-task."""
        if kind is not None:
            self._lifeline.close()
        with self._lifeline, self._far_end:
            self.shutdown()
            with ThreadPoolExecutor() as together:
                list(together.map(loky.ProcessPoolExecutor.shutdown, self._started))

    def _delegate(self, task: Callable[..., _Answer], /, *args: Any, **kwargs: Any) -> _Answer:
        for _ in range(2):
            if self._lifeline.closed:
                break
            if getattr(self._own, "process", None) is None:
                self._own.process = self._start()
            try:
                answer: _Answer = self._own.process.submit(task, *args, **kwargs).result()
            except BrokenExecutor:
                self._own.process = None
            else:
                return answer
        raise KilledWorker

    def _start(self) -> Any:
        process = loky.ProcessPoolExecutor(
            1, initializer=_follow_parent, initargs=(self._far_end,), env=_ONE_THREAD
        )
        self._started.append(process)
        # Ctrl-C is for the parent to act on. The process inherits this thread's deafness to it,
        # which covers the second that it spends on imports.
        if hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        return process


def _follow_parent(lifeline: Connection) -> None:
    """Exit when the parent's end of `lifeline` closes, as it does even on kill -9."""

    def wait() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()
