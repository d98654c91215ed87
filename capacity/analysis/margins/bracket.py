"""The question under most others: how far can rates move along a direction and stay servable?"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.margins.anchors import EDGE, find_anchor, require_servable
from capacity.lp.bounds import ROUNDING, Bracket, Cut, PolicyMixture, simple_weights
from capacity.lp.groups import Group
from capacity.lp.methods import Methods, first_unservable
from capacity.lp.protocols import Method
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Floats
from capacity.support.errors import SolverError


class _Reach(NamedTuple):
    """How far one group can move, with the evidence. A group that stays put has no cut."""

    lower: float
    mixture: PolicyMixture
    cut: Cut | None
    on_edge: bool


def bracket(
    methods: Methods, base: Floats, direction: Floats, stopping: StoppingRule, budget: Budget
) -> Bracket:
    """Bound the margin along a direction that is not all zero, one group at a time."""
    require_servable(methods, base)
    blocked = first_unservable(methods.switch, direction)
    moving = direction if blocked is None else np.zeros(len(direction))
    groups = methods.groups(np.flatnonzero(base + moving))
    reaches, upper = list[_Reach](), math.inf
    tightest: tuple[Group, Cut] | None = None
    for group in groups:
        method, start, step = methods.of(group), group.take(base), group.take(moving)
        with budget.spending(method.exact, share=1 / (len(groups) - len(reaches))) as deadline:
            reach = _reach(
                method, start, step, _beside(replace(stopping, deadline=deadline), upper)
            )
        reaches.append(reach)
        if reach.cut is not None and reach.cut.step_length(start, step) < upper:
            upper, tightest = reach.cut.step_length(start, step), (group, reach.cut)

    mixtures = tuple(reach.mixture for reach in reaches)
    on_edge = any(reach.on_edge for reach in reaches)
    if tightest is None:
        never = Cut(np.eye(1, len(direction), blocked or 0).ravel(), 0.0)
        return Bracket(base, direction, 0.0, 0.0, mixtures, never, on_edge)
    group, cut = tightest
    if not budget.spent:
        cut = simplest_cut(methods.of(group), cut, group.take(base), group.take(direction))
    cut = _in_swaps(cut, group)
    cut = replace(cut, weights=group.spread(cut.weights))
    lower, upper = min(reach.lower for reach in reaches), cut.step_length(base, direction)
    if on_edge and upper * (cut.weights @ direction) < EDGE * cut.bound:
        upper = 0.0  # The direction leads straight out, and only rounding says otherwise.
    if lower > upper and not on_edge:
        raise SolverError(f"the bounds on the margin cross: {lower!r} is above {upper!r}.")
    return Bracket(base, direction, min(lower, upper), upper, mixtures, cut, on_edge)


def _reach(method: Method, base: Floats, direction: Floats, stopping: StoppingRule) -> _Reach:
    if not base.any():
        outcome = method.shoot_ray(base, direction, stopping)
        return _Reach(
            float(outcome.amounts[0]) / outcome.overrun, outcome.mixture, outcome.cut, False
        )
    anchor = find_anchor(method, base, stopping.deadline)
    if not direction.any():
        return _Reach(math.inf, anchor.mixture, None, anchor.on_edge)
    # Spend a tenth of the gap on the search, and leave the rest for securing the base.
    finer = replace(stopping, gap=stopping.gap / 10)
    outcome = method.shoot_ray(base * min(1.0, anchor.room), direction, finer)
    kept, mixture = anchor.secure(outcome.mixture, outcome.overrun)
    return _Reach(kept * float(outcome.amounts[0]), mixture, outcome.cut, anchor.on_edge)


def _beside(stopping: StoppingRule, known_upper: float) -> StoppingRule:
    """Let a group stop as soon as it is clear that another group is the bottleneck."""

    def settled(lower: float, upper: float) -> bool:
        return lower >= known_upper or stopping.settled(lower, min(upper, known_upper))

    return replace(stopping, settled=settled)


def simplest_cut(
    method: Method, cut: Cut, base: Floats, direction: Floats, within: float = ROUNDING
) -> Cut:
    """Prefer whole-number weights, if they prove as much to `within` a share."""
    weights = simple_weights(cut.weights, method.single_class.group.q, method.single_class.rates)
    if weights is None:
        return cut
    simple = method.cut(weights)
    as_good = simple.step_length(base, direction) <= cut.step_length(base, direction) * (1 + within)
    return simple if as_good else cut


def _in_swaps(cut: Cut, group: Group) -> Cut:
    """Scale a cut so that a swap of its heaviest type counts 1."""
    return cut.scaled(float((cut.weights * group.q).max()))
