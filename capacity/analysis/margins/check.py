"""Is a load feasible?"""

import math

from capacity.analysis.budget import Budget
from capacity.analysis.margins.bottlenecks import bottleneck_of
from capacity.analysis.margins.bracket import bracket
from capacity.analysis.margins.check_result import Check, Status
from capacity.analysis.margins.margin import GAP
from capacity.analysis.margins.schedules import Schedule
from capacity.analysis.options import fraction
from capacity.lp.methods import MethodName, Methods
from capacity.lp.stopping import StoppingRule
from capacity.model import Rates, Switch
from capacity.model.vectors import rate_vector

EPSILON = 1e-6


def check(
    switch: Switch,
    rates: Rates | None = None,
    *,
    epsilon: float = EPSILON,
    method: MethodName = "auto",
    quick: bool = False,
    time_limit: float | None = None,
) -> Check:
    """Decide whether some scheduler can keep up with `rates` (λ), or the switch's own.

    They are feasible when a table b serves them with Σ_π b[a,π] ≤ 1 − `epsilon` in every state.
    With `quick`, stop as soon as the bounds say yes or no. After `time_limit` seconds, `feasible`
    is None unless they already do. Past the reach of the exact methods, a check is always quick,
    and has 60 seconds unless it is given a limit.

    >>> switch = Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)])
    >>> check(switch, [0.3]).feasible, check(switch, [0.4]).status
    (True, 'boundary')
    """
    return check_by(Methods(switch, method), rates, epsilon, quick, time_limit)


def check_by(
    methods: Methods, rates: Rates | None, epsilon: float, quick: bool, time_limit: float | None
) -> Check:
    """Check a load with whatever `methods` has learnt of its switch already."""
    switch = methods.switch
    vector, slack = rate_vector(switch, rates), fraction(epsilon, "epsilon", 1e-12)

    budget = Budget(time_limit)

    def settled(lower: float, upper: float) -> bool:
        status = _status(lower, upper, slack)
        if (quick or budget.inexact) and status in ("inside", "outside"):
            return True
        return status != "undecided" and StoppingRule(GAP).met_by(lower, upper)

    stopping = StoppingRule(0.0, settled=settled)
    found = bracket(methods, 0 * vector, vector, stopping, budget) if vector.any() else None
    lower, upper = (found.lower, found.upper) if found else (math.inf, math.inf)
    status = _status(lower, upper, slack)
    converged = found is None or StoppingRule(GAP).met_by(lower, upper)
    return Check(
        feasible=None if status == "undecided" else status == "inside",
        status=status,
        scale=lower,
        load=1 / lower if lower else math.inf,
        lower=lower,
        upper=upper,
        estimate=lower,
        converged=converged,
        bottleneck=bottleneck_of(found.cut, switch) if found else None,
        rates=vector,
        epsilon=slack,
        method=methods.name,
        schedule=Schedule(switch, found.mixtures if found else ()),
        switch=switch,
        _bracket=found,
    )


def _status(lower: float, upper: float, epsilon: float) -> Status:
    if lower * (1 - epsilon) >= 1:
        return "inside"
    if upper < 1:
        return "outside"
    return "boundary" if upper * (1 - epsilon) < 1 and lower >= 1 - GAP else "undecided"
