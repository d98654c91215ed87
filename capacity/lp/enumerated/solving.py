"""Handing a cvxpy problem to HiGHS, so that a deadline and Ctrl-C can both stop it."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import Any

from capacity.lp.master import TOLERANCES
from capacity.support import progress
from capacity.support.errors import SolverError


def solved(problem: Any, deadline: float) -> bool:
    """Solve with HiGHS. Return False if time ran out, and raise if it ended any other way."""
    import cvxpy as cp

    seconds = deadline - time.monotonic()
    if seconds <= 0:
        return False
    # The simplex method is serial, so more threads would only crowd the other workers of a sweep.
    options = {"time_limit": seconds, "threads": 1, **TOLERANCES}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The status is checked below.
            _interruptibly(lambda: problem.solve(solver=cp.HIGHS, **options))
        status = problem.status
    except (cp.SolverError, ValueError):  # cvxpy has no word for the status "unknown".
        status = "solver error"
    if status not in (cp.OPTIMAL, cp.USER_LIMIT):
        raise SolverError(f'HiGHS could not solve the enumerated LP: {status}. Try "generate".')
    return bool(status == cp.OPTIMAL)


def _interruptibly(work: Callable[[], object]) -> None:
    """Run `work` in a thread, because Ctrl-C cannot reach one that is inside HiGHS."""
    done: Future[object] = Future()

    def run() -> None:
        try:
            done.set_result(work())
        except BaseException as error:
            done.set_exception(error)

    worker = Thread(target=run, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.2)
        progress.report("Solving the enumerated LP")
    done.result()
