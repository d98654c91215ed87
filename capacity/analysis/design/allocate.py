"""Sharing a switch: the best rates in the region for a stated goal."""

from typing import Literal

import numpy as np

from capacity.analysis.design import goals
from capacity.analysis.design.allocate_result import Allocation
from capacity.analysis.margins.anchors import OutsideError, find_anchor, require_servable
from capacity.analysis.margins.schedules import Schedule
from capacity.lp.bounds import Plan, covering_plan
from capacity.lp.generation import Generator
from capacity.lp.methods import Methods, generator_for, servable
from capacity.model import Rates, Switch, values
from capacity.model.vectors import by_request, require_switch, sparse_rate_vector
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, choose

GoalName = Literal["proportional", "max-min", "throughput"]

_GOALS: dict[str, goals.Allocator] = {
    "proportional": goals.proportional,
    "max-min": goals.max_min,
    "throughput": goals.throughput,
}


def allocate(
    switch: Switch,
    goal: GoalName = "proportional",
    *,
    weights: Rates | None = None,
    minimum: Rates | None = None,
) -> Allocation:
    """Find the best rates in the closure of the region that are at least `minimum`.

    "proportional" maximises Σ weight·log λ. "max-min" maximises the least λ/weight, then the next
    least, and so on. "throughput" maximises Σ weight·λ, which several sets of rates may do.
    A mapping may leave types out: their weight is 1 and their minimum 0. A type of weight 0 gets
    its minimum and no more.

    >>> switch = Switch.from_arrays(p=[0.6], requests=[(0,), (0,)], q=[1, 0.5])
    >>> allocate(switch, "max-min").rates.round(9)
    array([0.2, 0.2])
    """
    require_switch(switch)
    name, rates = choose(goal, _GOALS, "goal"), np.zeros(len(switch.requests))
    floor = rates.copy() if minimum is None else sparse_rate_vector(switch, minimum, "minimum")
    worth = np.ones(len(rates)) if weights is None else _weights(switch, weights)
    methods, plans = Methods(switch), []
    try:
        require_servable(methods, floor)
        for group in methods.groups(i for i in servable(switch) if worth[i] or floor[i]):
            share, plan = _best(name, generator_for(group), group.take(floor), group.take(worth))
            rates[list(group.requests)] = share
            plans.append(plan)
    except OutsideError as error:
        raise InputError(f"the minimum rates are outside the region: {error}") from None
    total, schedule = float(rates.sum()), Schedule(switch, plans)
    return Allocation(name, rates, total, worth, floor, schedule, switch)


def _best(goal: str, generator: Generator, floor: Floats, weights: Floats) -> tuple[Floats, Plan]:
    """Return a group's rates, pulled in just enough that a plan provably serves them."""
    anchor = find_anchor(generator, floor) if floor.any() else None
    if anchor and not weights.any():
        return floor, anchor.plan
    start = floor * min(1.0, anchor.room) if anchor else floor
    rates, plan = _GOALS[goal](generator, start, weights / weights.max())
    rates = np.maximum(rates, floor)
    plan, overrun = covering_plan(generator.solos, plan.rules, plan.shares, rates)
    kept, plan = anchor.secure(plan, overrun) if anchor else (1 / overrun, plan)
    return floor + kept * (rates - floor), plan


def _weights(switch: Switch, given: Rates) -> Floats:
    weights = by_request(switch, given, "weights", lambda w: values.non_negative(w, "weight"), 1.0)
    if not weights.any():
        raise InputError("the weights are all zero. Give at least one request type a positive one.")
    return weights
