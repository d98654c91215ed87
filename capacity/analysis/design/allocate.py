"""Sharing a switch: the best rates in the region for a stated goal."""

from dataclasses import replace
from typing import Literal

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.design.allocate_result import Allocation
from capacity.analysis.design.goals.max_min import max_min
from capacity.analysis.design.goals.proportional import proportional
from capacity.analysis.design.goals.terms import Allocator, Share, Terms
from capacity.analysis.design.goals.throughput import throughput
from capacity.analysis.margins.anchors import (
    OutsideError,
    find_anchor,
    require_servable,
    without_room,
)
from capacity.analysis.margins.schedules import Schedule
from capacity.lp.bounds import covering_mixture
from capacity.lp.column_generation import GroupSolver
from capacity.lp.methods import Methods, servable, solver_for
from capacity.model import Rates, Switch, values
from capacity.model.vectors import by_request, require_switch, sparse_rate_vector
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline
from capacity.support.errors import InputError, choose

GoalName = Literal["proportional", "max-min", "throughput"]

_GOALS: dict[str, Allocator] = {
    "proportional": proportional,
    "max-min": max_min,
    "throughput": throughput,
}


def allocate(
    switch: Switch,
    goal: GoalName = "proportional",
    *,
    weights: Rates | None = None,
    minimum: Rates | None = None,
    time_limit: float | None = None,
) -> Allocation:
    """Find the best rates in the closure of the region that are at least `minimum`.

    "proportional" maximises Σ weight·log λ. "max-min" maximises the least λ/weight, then the next
    least, and so on. "throughput" maximises Σ weight·λ, which several sets of rates may do.
    A mapping may leave types out: their weight is 1 and their minimum 0. A type of weight 0 gets
    its minimum and no more. After `time_limit` seconds, the rates are the best found so far.

    >>> switch = Switch.from_arrays(p=[0.6], requests=[(0,), (0,)], q=[1, 0.5])
    >>> allocate(switch, "max-min").rates.round(9)
    array([0.2, 0.2])
    """
    require_switch(switch)
    name, types = choose(goal, _GOALS, "goal"), len(switch.requests)
    floor = np.zeros(types) if minimum is None else sparse_rate_vector(switch, minimum, "minimum")
    worth = np.ones(types) if weights is None else _weights(switch, weights)
    methods, budget = Methods(switch), Budget(time_limit)
    rates, shares = np.zeros(types), []
    try:
        require_servable(methods, floor)
        groups = methods.groups(i for i in servable(switch) if worth[i] or floor[i])
        for done, group in enumerate(groups):
            solver = solver_for(group)
            own_floor, own_weights = group.take(floor), group.take(worth)
            with budget.spending(solver.exact, share=1 / (len(groups) - done)) as deadline:
                share = _best(_GOALS[name], solver, own_floor, own_weights, deadline)
            rates += group.spread(share.rates)
            shares.append(share)
    except OutsideError as error:
        raise InputError(f"the minimum rates are outside the region: {error}") from None
    gap = max((share.gap for share in shares), default=0.0)
    converged = all(share.converged for share in shares)
    return Allocation(
        goal=name,
        rates=rates,
        total=float(rates.sum()),
        weights=worth,
        minimum=floor,
        converged=converged,
        timed_out=not converged and budget.ran_out,
        gap=gap,
        schedule=Schedule(switch, [share.mixture for share in shares]),
        switch=switch,
    )


def _best(
    allocator: Allocator, solver: GroupSolver, floor: Floats, weights: Floats, deadline: Deadline
) -> Share:
    """Return a group's rates, pulled in just enough that a plan provably serves them."""
    anchor = find_anchor(solver, floor, deadline) if floor.any() else None
    start = floor * min(1.0, anchor.room) if anchor else floor
    if anchor and anchor.on_edge:
        weights = weights * ~without_room(solver, start, weights > 0, deadline)
    if anchor and not weights.any():
        return Share.bounded(floor, anchor.mixture, 0.0)
    share = allocator(Terms(solver, start, anchor, weights / weights.max(), deadline))
    rates = np.maximum(share.rates, floor)
    mixture, overrun = covering_mixture(
        solver.single_class, share.mixture.policies, share.mixture.shares, rates
    )
    kept, mixture = anchor.secure(mixture, overrun) if anchor else (1 / overrun, mixture)
    gap = (1 + share.gap) / kept - 1
    return replace(share, rates=floor + kept * (rates - floor), mixture=mixture, gap=gap)


def _weights(switch: Switch, given: Rates) -> Floats:
    weights = by_request(switch, given, "weights", lambda w: values.non_negative(w, "weight"), 1.0)
    if not weights.any():
        raise InputError("the weights are all zero. Give at least one request type a positive one.")
    return weights
