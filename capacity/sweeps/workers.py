"""Where a sweep's points run: in this process, on local cores, on Dask, or on a user's executor."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pickle import PicklingError
from queue import Empty, SimpleQueue
from typing import TypeVar

from capacity.model import values
from capacity.support.compiled import cores
from capacity.support.errors import InputError, SolverError
from capacity.support.interrupts import uninterrupted
from capacity.support.text import listing, quote
from capacity.sweeps import cluster, versions

MAX_WORKERS = 1024

# A wait with no end cannot be interrupted on Windows, nor notice that a cluster has gone.
_WAIT_SECONDS = 0.5

# Enough to keep a large cluster busy, without a future in memory for every point of the grid.
_IN_FLIGHT = 2048

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class Workers:
    """Where to run: on so many local processes, on an executor, or at a Dask scheduler's address.

    At most one may be given. With none, there is a process for each core.
    """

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
        if self.executor is not None:
            _hand_out(versions.submitter(self.executor, task), items, keep)
        elif self.scheduler is not None:
            with cluster.connected(self.scheduler) as dask:
                try:
                    _hand_out(versions.submitter(dask.executor, task), items, keep, dask.poll)
                except SolverError:
                    dask.require_scheduler()  # If it has gone, that is the cause to name.
                    raise
        else:
            from capacity.sweeps.processes import Processes

            with Processes(self.workers or cores()) as executor:
                _hand_out(partial(executor.submit, task), items, keep)


def _hand_out(
    submit: Callable[[_Item], Future[_Answer]],
    items: Iterable[_Item],
    keep: Callable[[_Item, _Answer | None], None],
    while_waiting: Callable[[], None] = lambda: None,
) -> None:
    """Submit the items, at most `_IN_FLIGHT` at a time, and pass each answer to `keep`."""
    finished: SimpleQueue[Future[_Answer]] = SimpleQueue()
    pending: dict[Future[_Answer], _Item] = {}

    def collect() -> None:
        try:
            future = finished.get(timeout=_WAIT_SECONDS)
        except Empty:
            while_waiting()
        else:
            keep(pending.pop(future), _answer(future))

    try:
        for item in items:
            with uninterrupted(), _as_worker_failure():
                future = submit(item)
                pending[future] = item
                future.add_done_callback(finished.put)
            while len(pending) >= _IN_FLIGHT or not finished.empty():
                collect()
        while pending:
            collect()
    finally:
        with uninterrupted():
            for future in reversed(pending):
                future.cancel()


def _answer(future: Future[_Answer]) -> _Answer | None:
    with uninterrupted(), _as_worker_failure():
        # By name, since it may be ours or Dask's, and Dask need not be installed.
        return None if type(future.exception()).__name__ == "KilledWorker" else future.result()


@contextmanager
def _as_worker_failure() -> Iterator[None]:
    """A task reports its own failure, so an error here is the executor's, and ends the sweep."""
    try:
        yield
    except ImportError as error:
        raise versions.refusal(error) from None
    except PicklingError as error:  # A user's policy may hold anything.
        cause = str(error.__cause__ or error).strip('"\n').splitlines()[-1]
        raise InputError(
            f"the sweep cannot be sent to worker processes ({cause}). Use workers=1."
        ) from None
    except Exception as error:
        raise SolverError(f"the sweep lost its workers: {error!r}. {cluster.RESUME}") from error
