"""Handing a cvxpy problem to HiGHS, so that a deadline and Ctrl-C can both stop it."""

import warnings
from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import Any, TypeVar

import numpy as np

from capacity.lp.bounds import Cut, Outcome, SingleClass, covering_mixture
from capacity.lp.highs import TOLERANCES
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline
from capacity.support.errors import SolverError
from capacity.support.highs_threads import releasing_highs

_Result = TypeVar("_Result")

# Rates that differ by many orders can defeat one way of solving and not another. A rougher answer
# is still of use, since its bounds are recomputed.
_WAYS: tuple[dict[str, Any], ...] = (TOLERANCES, {**TOLERANCES, "presolve": "off"}, {})


def solved(problem: Any, deadline: Deadline) -> bool:
    """Solve with HiGHS. Return False if time ran out, and raise if no way of solving works.

    The ways are sets of HiGHS's options, tried in turn. The solution is left in the cvxpy
    `problem`.
    """
    import cvxpy as cp

    for way in _WAYS:
        seconds = deadline.seconds_left
        if seconds <= 0:
            return False
        # The simplex method is serial, so more threads would only crowd a sweep's other workers.
        status = _status(problem, {"time_limit": seconds, "threads": 1, **way})
        if status in (cp.OPTIMAL, cp.USER_LIMIT):
            return bool(status == cp.OPTIMAL)
    raise SolverError(f'HiGHS could not solve the enumerated LP: {status}. Try "generate".')


def one_type_at_a_time(
    single_class: SingleClass, base: Floats, direction: Floats, cut: Cut
) -> Outcome:
    """Bound a ray's ρ from below when its LP was not solved. `cut` is passed on as the upper bound.

    Serving a rate alone takes the time rate/(single-class capacity), and ρ is where those times add
    up to 1.
    """
    rate_alone = single_class.rates
    amount = max(0.0, 1 - (base / rate_alone).sum()) / (direction / rate_alone).sum()
    mixture, overrun = covering_mixture(single_class, [], np.empty(0), base + amount * direction)
    return Outcome(np.array([amount]), mixture, overrun, cut)


def _status(problem: Any, options: dict[str, Any]) -> str:
    """Solve once with these options of HiGHS, and return cvxpy's status in place of any error."""
    import cvxpy as cp

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The caller checks the status.
            interruptibly(lambda: problem.solve(solver=cp.HIGHS, **options), "the enumerated LP")
    except (cp.SolverError, ValueError):  # cvxpy has no word for the status "unknown".
        return "solver error"
    return str(problem.status)


def interruptibly(work: Callable[[], _Result], name: str) -> _Result:
    """Run `work` in a thread, because Ctrl-C cannot reach one that is inside HiGHS.

    `name` is that of the LP, for the progress line.
    """
    done: Future[_Result] = Future()

    def run() -> None:
        try:
            with releasing_highs():
                done.set_result(work())
        except BaseException as error:
            done.set_exception(error)

    worker = Thread(target=run, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.2)
        progress.report(f"Solving {name}")
    return done.result()
