"""A Dask cluster, which may be absent, silent, empty or lost in mid-sweep."""

import asyncio
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from threading import Thread
from typing import Any

from capacity.support.errors import InputError, SolverError
from capacity.support.interrupts import uninterrupted
from capacity.support.text import quote

CONNECT_SECONDS = 10.0

# A scheduler that is merely busy answers within seconds. One behind a dead network never does.
SILENCE_SECONDS = 60.0

# On Windows, Ctrl-C is heard only between waits.
_WAIT_SECONDS = 0.2

_NOISY = ("distributed", "distributed.client", "tornado", "tornado.application")

RESUME = "A results file keeps the finished rows, and running the sweep again does the rest."


class Cluster:
    """A connection to a scheduler."""

    def __init__(self, client: Any, address: str) -> None:
        self.executor: Executor = client.get_executor(pure=False)
        self._client, self._address = client, address
        self._had_workers: bool | None = None

    def poll(self) -> None:
        """Raise if the scheduler has gone, and say so when the last worker has."""
        self.require_scheduler()
        try:
            workers = _within(SILENCE_SECONDS, self._client.nthreads)
        except (OSError, RuntimeError, AttributeError):  # It went between the two questions.
            raise self._lost() from None
        if not workers and self._had_workers is not False:
            when = "left" if self._had_workers else "yet"
            message = f"{self._address} has no workers {when}. The sweep waits for one."
            warnings.warn(message, stacklevel=1)
        self._had_workers = bool(workers)

    def require_scheduler(self) -> None:
        """Raise if the connection has been lost."""
        if self._client.status != "running":
            raise self._lost()

    def _lost(self) -> SolverError:
        return SolverError(f"the Dask scheduler at {self._address} stopped answering. {RESUME}")


@contextmanager
def connected(address: str) -> Iterator[Cluster]:
    """Connect to the scheduler at `address`, or say within seconds why that cannot be done."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a scheduler needs Dask. Install the extra: pip install "qswitch-capacity[dask]".'
        ) from None
    with _dask_hushed():
        try:
            _greet(address)
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except Exception as error:  # What answers may be any program at all.
            reason = str(error).rstrip(".") or f"there was no reply in {CONNECT_SECONDS:g} s"
            raise InputError(
                f"no Dask scheduler answers at {quote(address)}: {reason}. "
                "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None
        try:
            cluster = Cluster(client, address)
            cluster.poll()
            yield cluster
        finally:
            _close(client)


def _close(client: Any) -> None:
    try:
        client.close(timeout=CONNECT_SECONDS)
    except Exception:  # A client that has lost its scheduler can fail in many ways.
        client.status = "closed"  # Or it would try again, for 20 s, as Python exits.


def _greet(address: str) -> None:
    """Dask's own time limit covers opening the connection, and not waiting for the first reply."""
    from distributed import Client

    async def greet() -> None:
        client = Client(
            address, timeout=2 * CONNECT_SECONDS, set_as_default=False, asynchronous=True
        )
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                await client
        finally:
            await client.close()

    # On a thread, since a notebook's own thread already runs an event loop.
    with ThreadPoolExecutor(1) as thread, uninterrupted():
        greeting = thread.submit(asyncio.run, greet())
    greeting.result()


def _within(seconds: float, ask: Callable[[], object]) -> object:
    """Return `ask()`, or raise TimeoutError. A client's methods wait for a reply without limit."""
    replies: list[object] = []

    def listen() -> None:
        try:
            replies.append(ask())
        except BaseException as error:  # Closing the client cancels a question that is still open.
            replies.append(error)

    thread, deadline = Thread(target=listen, daemon=True), time.monotonic() + seconds
    with uninterrupted():
        thread.start()
    while not replies:
        if time.monotonic() > deadline:
            raise TimeoutError
        thread.join(_WAIT_SECONDS)
    if isinstance(replies[0], BaseException):
        raise replies[0]
    return replies[0]


@contextmanager
def _dask_hushed() -> Iterator[None]:
    """Dask logs pages of tracebacks about a lost connection, of which we say what matters."""
    loggers = list(map(logging.getLogger, _NOISY))
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
