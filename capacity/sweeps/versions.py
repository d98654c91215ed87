"""Making sure that a worker on another machine runs the same code as the sweep."""

import importlib
import pickle
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import cache, partial
from importlib import metadata
from typing import Any, TypeVar

from capacity.support import source
from capacity.support.errors import InputError
from capacity.support.highs_threads import releasing_highs

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


@cache
def version() -> str:
    """Name this code. Clones at different commits share a release number, so the source counts."""
    try:
        release = metadata.version("qswitch-capacity")
    except metadata.PackageNotFoundError:
        release = "not installed"
    return f"{release} (source {source.IMPORTED.fingerprint[:8]})"


def submitter(
    executor: Executor, task: Callable[[_Item], _Answer]
) -> Callable[[_Item], Future[_Answer]]:
    """Return a way to submit items, which a worker of another version answers with ImportError."""
    if type(executor).__module__.partition(".")[0] != "distributed":
        return lambda item: executor.submit(_run_under, version(), task, item)
    from cloudpickle import dumps

    # A Dask worker dies of a task that it cannot unpickle. So the task travels as bytes, inside a
    # local function, which is sent whole and needs nothing of ours to start.
    wanted, sealed_task = version(), dumps(partial(_run_under, version(), task))

    def run(sealed_item: bytes) -> Any:
        try:
            found = importlib.import_module("capacity.sweeps.versions").version()
        except ImportError:
            found = "an older one, or none at all"
        if found != wanted:
            raise ImportError(found)
        return pickle.loads(sealed_task)(pickle.loads(sealed_item))

    return lambda item: executor.submit(run, dumps(item))


def refusal(error: ImportError) -> InputError:
    """Explain a worker's answer that it has another version."""
    return InputError(
        f"this sweep runs qswitch-capacity {version()}, and a worker has another: {error}. "
        "Install the same version on every machine, and restart the workers."
    )


def _run_under(wanted: str, task: Callable[[_Item], _Answer], item: _Item) -> _Answer:
    if version() != wanted:
        raise ImportError(version())
    with releasing_highs():  # The executor may run this on a thread.
        return task(item)
