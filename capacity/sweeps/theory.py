"""`capacity.sweep`: the linear program's answer at every point of a grid."""

from concurrent.futures import Executor
from functools import partial
from typing import Any, get_args

import numpy as np

from capacity.analysis.margins.check import EPSILON, check
from capacity.lp.methods import MethodName
from capacity.model import Rates, Switch, values
from capacity.model.vectors import rate_vector
from capacity.support.errors import choose
from capacity.support.output import PathLike
from capacity.sweeps import runner
from capacity.sweeps.grid import Vary
from capacity.sweeps.sweep_result import Sweep
from capacity.sweeps.workers import Workers

_COLUMNS = ("scale", "upper", "feasible")


def sweep(
    switch: Switch,
    vary: Vary,
    *,
    rates: Rates | None = None,
    out: PathLike | None = None,
    epsilon: float = EPSILON,
    method: MethodName = "auto",
    time_limit: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
) -> Sweep:
    """Run `check` at every point of a grid. Each row has its `scale`, `upper` and `feasible`.

    Args:
        vary: Values for each key, such as "p", "alice.length" or "load". Give a list, or text:
            "0.5:1:11" is FIRST:LAST:COUNT, "1e-4:1:5:log" takes log steps, and "1,2,4" is a list.
        rates: In place of the switch's own.
        out: A CSV file that gets each row as it finishes. If it already holds rows of this sweep,
            only the missing and the failed points are done. Any other file is refused.
        epsilon, method, time_limit: As in `check`, for each point.
        workers: How many local processes to use; by default one a core. 1 stays in this process.
        executor: Run on this instead. It is left open.
        scheduler: Run on the Dask cluster at this address instead.

    >>> switch = Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)], rates=[0.2])
    >>> sweep(switch, {"u1.p": "0.2:0.6:3"}, workers=1).column("scale").round(6)
    array([0.8, 1.6, 2.4])
    """
    switch = runner.with_rates(switch, rates)
    where = Workers(workers, executor, scheduler)
    options: dict[str, Any] = {
        "epsilon": values.number(epsilon, "epsilon"),
        "method": choose(method, get_args(MethodName), "method"),
        "time_limit": None if time_limit is None else values.number(time_limit, "the time limit"),
    }
    measure, accept = partial(_measure, options), partial(_accept, options)
    question = runner.Question("capacity", _COLUMNS, options, measure, accept)
    return runner.run(question, switch, vary, out, where)


def _accept(options: dict[str, Any], switch: Switch) -> None:
    """Let `check` judge the options on no load at all, which takes no solving."""
    check(switch, np.zeros_like(rate_vector(switch, None)), **options)


def _measure(options: dict[str, Any], switch: Switch, _seed: int | None) -> dict[str, Any]:
    answer = check(switch, **options)
    return {"scale": float(answer.scale), "upper": float(answer.upper), "feasible": answer.feasible}
