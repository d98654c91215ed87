"""The question under most others: how far can rates move along a direction and stay servable?"""

import math
from dataclasses import replace

import numpy as np

from capacity.analysis.margins.anchors import EDGE, Anchor, find_anchor, require_servable
from capacity.lp.bounds import ROUNDING, Bracket, Cut, Goal, Method, Plan, simple_weights
from capacity.lp.groups import Group
from capacity.lp.methods import Methods, first_unservable
from capacity.support.arrays import Floats
from capacity.support.errors import SolverError


def bracket(methods: Methods, base: Floats, direction: Floats, goal: Goal) -> Bracket:
    """Bound the margin along a direction that is not all zero, one group at a time."""
    switch = methods.switch
    require_servable(methods, base)
    lower = upper = math.inf
    best: tuple[Group, Cut] | None = None
    blocked, moving = first_unservable(switch, direction), direction
    if blocked is not None:
        lower = upper = 0.0
        moving = np.zeros(len(direction))

    plans, on_edge = [], False
    for group in methods.groups(np.flatnonzero(base + moving)):
        method, start, step = methods.of(group), group.take(base), group.take(moving)
        anchor = find_anchor(method, start, goal.deadline) if start.any() else None
        on_edge |= anchor is not None and anchor.on_edge
        if anchor and not step.any():
            plans.append(anchor.plan)
            continue
        reached, plan, cut = _stretch(method, start, step, anchor, _beside(goal, upper))
        plans.append(plan)
        lower = min(lower, reached)
        reach = cut.reach(start, step)
        if reach < upper:
            upper, best = reach, (group, cut)

    if best is None:
        weights = np.zeros(len(direction))
        weights[blocked] = 1.0
        return Bracket(base, direction, 0.0, 0.0, tuple(plans), Cut(weights, 0.0), on_edge)
    group, cut = best
    start, step = group.take(base), group.take(direction)
    if not goal.expired:
        cut = _simplest(methods.of(group), cut, start, step)
    cut = _in_swaps(cut, group)
    upper = cut.reach(start, step)
    if on_edge and upper * (cut.weights @ step) < EDGE * cut.bound:
        upper = 0.0  # The direction leads straight out, and only rounding says otherwise.
    if lower > upper and not on_edge:
        raise SolverError(f"the bounds on the margin cross: {lower!r} is above {upper!r}.")
    whole = replace(cut, weights=group.spread(cut.weights))
    return Bracket(base, direction, min(lower, upper), upper, tuple(plans), whole, on_edge)


def _stretch(
    method: Method, base: Floats, direction: Floats, anchor: Anchor | None, goal: Goal
) -> tuple[float, Plan, Cut]:
    """Return a ρ that is proved to be reachable, the plan that proves it, and a cut."""
    if anchor is None:
        outcome = method.stretch(base, direction, goal)
        return float(outcome.amounts[0]) / outcome.overrun, outcome.plan, outcome.cut
    # Spend a tenth of the gap on the search, and leave the rest for securing the base.
    outcome = method.stretch(
        base * min(1.0, anchor.room), direction, replace(goal, gap=goal.gap / 10)
    )
    kept, plan = anchor.secure(outcome.plan, outcome.overrun)
    return kept * float(outcome.amounts[0]), plan, outcome.cut


def _beside(goal: Goal, known_upper: float) -> Goal:
    """Let a group stop as soon as it is clear that another group is the bottleneck."""

    def settled(lower: float, upper: float) -> bool:
        return lower >= known_upper or goal.settled(lower, min(upper, known_upper))

    return replace(goal, settled=settled)


def _simplest(method: Method, cut: Cut, base: Floats, direction: Floats) -> Cut:
    """Prefer whole-number weights, if they prove as much."""
    weights = simple_weights(cut.weights, method.solos.group.q, method.solos.rates)
    if weights is None:
        return cut
    simple = method.cut(weights)
    as_good = simple.reach(base, direction) <= cut.reach(base, direction) * (1 + ROUNDING)
    return simple if as_good else cut


def _in_swaps(cut: Cut, group: Group) -> Cut:
    """Scale a cut so that a swap of its heaviest type counts 1."""
    return cut.scaled(float((cut.weights * group.q).max()))
