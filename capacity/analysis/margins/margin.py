"""How far can a load scale?"""

from capacity.analysis.budget import Budget
from capacity.analysis.margins.anchors import OutsideError
from capacity.analysis.margins.bottlenecks import bottleneck_of
from capacity.analysis.margins.bracket import bracket
from capacity.analysis.margins.estimates import estimate
from capacity.analysis.margins.margin_result import Margin
from capacity.analysis.margins.schedules import Schedule
from capacity.analysis.options import fraction
from capacity.lp.methods import MethodName, Methods
from capacity.lp.stopping import StoppingRule
from capacity.model import Rates, Switch
from capacity.model.vectors import direction_vector, sparse_rate_vector
from capacity.support.errors import InputError

GAP = 1e-8


def margin(
    switch: Switch,
    direction: Rates | None = None,
    *,
    start: Rates | None = None,
    method: MethodName = "auto",
    gap: float = GAP,
    time_limit: float | None = None,
) -> Margin:
    """Find the largest ρ with `start` + ρ·`direction` in the closure of the region.

    `start` defaults to zero and `direction` to the switch's rates. The search ends when its bounds
    are within `gap` of each other, relatively, or can get no nearer, or after `time_limit` seconds.
    With no limit given, a switch past the reach of the exact methods has 60.

    >>> round(margin(Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)]), [0.1]).scale, 9)
    4.0
    """
    return margin_by(Methods(switch, method), direction, start, gap, time_limit)


def margin_by(
    methods: Methods,
    direction: Rates | None,
    start: Rates | None,
    gap: float,
    time_limit: float | None,
) -> Margin:
    """Find a margin with whatever `methods` has learnt of its switch already."""
    switch = methods.switch
    step = direction_vector(switch, direction)
    base = 0 * step if start is None else sparse_rate_vector(switch, start, "from")
    stopping, budget = StoppingRule(fraction(gap, "gap", 1e-10)), Budget(time_limit)
    try:
        found = bracket(methods, base, step, stopping, budget)
    except OutsideError as error:
        raise InputError(f"the rates to start from are outside the region: {error}") from None
    converged = stopping.met_by(found.lower, found.upper)
    timed_out = not converged and budget.ran_out
    return Margin(
        scale=found.lower,
        lower=found.lower,
        upper=found.upper,
        estimate=found.lower if converged else estimate(methods, found, budget),
        converged=converged,
        timed_out=timed_out,
        boundary=base + found.lower * step,
        bottleneck=bottleneck_of(found.cut, switch),
        direction=step,
        start=base,
        method=methods.name,
        schedule=Schedule(switch, found.mixtures),
        switch=switch,
        _bracket=found,
    )
