"""Where a sweep's points run: in this process, on local cores, on Dask, or on a user's executor."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import TypeVar

from capacity.model import values
from capacity.support.compiled import cores
from capacity.support.errors import InputError, SolverError
from capacity.support.text import listing, quote

MAX_WORKERS = 1024
CONNECT_SECONDS = 10.0

# Enough to keep a large cluster busy, without a future in memory for every point of the grid.
_IN_FLIGHT = 2048

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class Pool:
    """A user's choice of at most one of the three. With none, a process for each core."""

    workers: int | None = None
    executor: Executor | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        given = [key for key, value in vars(self).items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{listing(given)} each say where to run. Give only one.")
        if self.workers is not None:
            values.assign(self, workers=values.whole(self.workers, "workers", most=MAX_WORKERS))
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise InputError(
                f"executor must be a concurrent.futures.Executor, not {quote(self.executor)}. "
                "A Dask client has get_executor()."
            )
        if self.scheduler is not None:
            values.assign(self, scheduler=values.name(self.scheduler, "scheduler"))

    def each(
        self,
        task: Callable[[_Item], _Answer],
        items: Iterable[_Item],
        keep: Callable[[_Item, _Answer | None], None],
    ) -> None:
        """Call `keep(item, task(item))` as each finishes, with None if it kills its workers."""
        if self.workers == 1:
            for item in items:
                keep(item, task(item))
            return
        finished: SimpleQueue[Future[_Answer]] = SimpleQueue()
        pending: dict[Future[_Answer], _Item] = {}

        def collect() -> None:
            future = finished.get()
            keep(pending.pop(future), _answer(future))

        with self._opened() as executor:
            try:
                for item in items:
                    with _trusting_workers():
                        future = executor.submit(task, item)
                    pending[future] = item
                    future.add_done_callback(finished.put)
                    while len(pending) >= _IN_FLIGHT or not finished.empty():
                        collect()
                while pending:
                    collect()
            finally:
                for future in reversed(pending):
                    future.cancel()

    @contextmanager
    def _opened(self) -> Iterator[Executor]:
        if self.executor is not None:
            yield self.executor
        elif self.scheduler is not None:
            with _cluster(self.scheduler) as executor:
                yield executor
        else:
            from capacity.sweeps.processes import Processes

            with Processes(self.workers or cores()) as executor:
                yield executor


def _answer(future: Future[_Answer]) -> _Answer | None:
    with _trusting_workers():
        # By name, since it may be ours or Dask's, and Dask need not be installed.
        return None if type(future.exception()).__name__ == "KilledWorker" else future.result()


@contextmanager
def _trusting_workers() -> Iterator[None]:
    """A task reports its own failure, so an error here is the pool's, and ends the sweep."""
    try:
        yield
    except Exception as error:
        raise SolverError(
            f"the sweep lost its workers: {error!r}. A results file keeps the finished rows, "
            "and running the sweep again does the rest."
        ) from error


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a scheduler needs Dask. Install the extra: pip install "qswitch-capacity[dask]".'
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {quote(address)}: {str(error).rstrip('.')}. "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        if not client.nthreads():
            warnings.warn(f"{address} has no workers yet. The sweep waits for one.", stacklevel=1)
        yield client.get_executor(pure=False)
