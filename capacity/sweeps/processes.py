"""Local worker processes that need no set-up, fail one at a time, and never outlive their parent.

They are loky's. Unlike the standard library's, they neither run the user's script again, which
would need a `__main__` guard, nor fork a process that has threads.
"""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import Pipe, resource_tracker
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

import highspy
import loky

from capacity.support.interrupts import uninterrupted

_Answer = TypeVar("_Answer")

# There is a process for each core already.
_ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "LOKY_MAX_CPU_COUNT": "1",  # What `cores` then returns.
}

# A worker holds seven open files in this process, and four more while it starts.
_FILES_EACH = 11
_FILES_SPARE = 32


class KilledWorker(Exception):
    """A task keeps killing the process that runs it. Dask has an error of the same name."""


class Processes(ThreadPoolExecutor):
    """Each thread hands its tasks to a process of its own, so a death is blamed on one task."""

    def __init__(self, workers: int) -> None:
        super().__init__(_within_file_limit(workers), initializer=_become_deaf)
        if sys.platform != "win32":
            # Whichever thread starts this helper process hears Ctrl-C again, so it starts here.
            resource_tracker.ensure_running()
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
            with uninterrupted(), ThreadPoolExecutor() as together:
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
            1, initializer=_prepare_worker, initargs=(self._far_end,), env=_ONE_THREAD
        )
        self._started.append(process)
        return process


def _within_file_limit(workers: int) -> int:
    """Raise the limit on open files as far as is needed and allowed, and return how many fit."""
    if sys.platform == "win32":
        return workers
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    reserved = _FILES_SPARE + _files_open()
    needed = reserved + _FILES_EACH * workers
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return workers
    wanted = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        soft = wanted
    fitting = max(1, (soft - reserved) // _FILES_EACH)
    if fitting < workers:
        warnings.warn(
            f"the limit of {soft:,} open files leaves room for {fitting:,} of the {workers:,} "
            "workers, so the sweep uses that many. Lower workers, or raise `ulimit -n`.",
            stacklevel=1,
        )
    return fitting


def _files_open() -> int:
    try:
        return len(list(Path("/dev/fd").iterdir()))
    except OSError:
        return 0


def _become_deaf() -> None:
    """Ctrl-C is for the parent to act on. A process inherits its thread's deafness to it, which
    covers the second that it spends on imports.
    """
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def _prepare_worker(lifeline: Connection) -> None:
    _follow_parent(lifeline)
    # HiGHS reads no environment variable. Its first run fixes the threads of all later ones.
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.run()


def _follow_parent(lifeline: Connection) -> None:
    """Exit when the parent's end of `lifeline` closes, as it does even on kill -9."""

    def wait() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()
