"""The question under most others: how far can rates move along a direction and stay servable?"""

import math
from dataclasses import dataclass, replace

import numpy as np

from capacity.lp.bounds import ROUNDING, Cut, Goal, Plan, simple_weights
from capacity.lp.groups import Group
from capacity.lp.methods import Method, Methods, first_unservable
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, SolverError

# A start with less room than this counts as on the boundary: rounding could put it on either side.
_EDGE = 1e-9


class OutsideError(InputError):
    """The point to start from is not in the region."""


@dataclass(frozen=True, eq=False)
class Bracket:
    """Bounds on the largest ρ with base + ρ·direction in the region, and the evidence for them.

    Attributes:
        plans: Together they serve base + lower·direction.
        cut: Over all the switch's types. It proves `upper`.
        on_edge: The base is on the boundary, so the plans serve it only to within rounding.
    """

    base: Floats
    direction: Floats
    lower: float
    upper: float
    plans: tuple[Plan, ...]
    cut: Cut
    on_edge: bool


@dataclass(frozen=True, eq=False)
class Anchor:
    """A plan that serves `room` times a group's part of the base."""

    plan: Plan
    room: float

    @property
    def on_edge(self) -> bool:
        """Whether the base is on the boundary, as far as the arithmetic can tell."""
        return self.room < 1 + _EDGE

    def secure(self, plan: Plan, overrun: float) -> tuple[float, Plan]:
        """Mend a plan that serves (base + extra)/overrun so that it serves all of the base.

        A little of the anchor's surplus makes up the difference. Returns the share of `extra` that
        is left, and the mended plan.
        """
        kept = 1 / overrun
        if self.on_edge:
            return kept, plan
        share = (1 - kept) / (self.room - kept)
        return (1 - share) * kept, plan.blended(self.plan, share)


def bracket(methods: Methods, base: Floats, direction: Floats, goal: Goal) -> Bracket:
    """Bound the margin along a direction that is not all zero, one group at a time."""
    switch = methods.switch
    require_servable(methods, base)
    lower = upper = math.inf
    best: tuple[Group, Cut] | None = None
    if (blocked := first_unservable(switch, direction)) is not None:
        lower = upper = 0.0
    moving = direction * (blocked is None)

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
        if (reach := cut.reach(start, step)) < upper:
            upper, best = reach, (group, cut)

    if best is None:
        weights = np.zeros(len(direction))
        weights[blocked] = 1.0
        return Bracket(base, direction, 0.0, 0.0, tuple(plans), Cut(weights, 0.0), on_edge)
    group, cut = best
    start, step = group.take(base), group.take(direction)
    cut = _in_swaps(cut if goal.expired else _simplest(methods.of(group), cut, start, step), group)
    upper = cut.reach(start, step)
    if on_edge and upper * (cut.weights @ step) < _EDGE * cut.bound:
        upper = 0.0  # The direction leads straight out, and only rounding says otherwise.
    if lower > upper and not on_edge:
        raise SolverError(f"the bounds on the margin cross: {lower!r} is above {upper!r}.")
    whole = Cut(group.spread(cut.weights), cut.bound)
    return Bracket(base, direction, min(lower, upper), upper, tuple(plans), whole, on_edge)


def require_servable(methods: Methods, base: Floats) -> None:
    """Refuse a base that gives a rate to a type that can never be served."""
    if (blocked := first_unservable(methods.switch, base)) is not None:
        name, why = methods.switch.request_names[blocked], methods.switch.why_unservable(blocked)
        raise OutsideError(f"{name} can never be served: {why}.")


def find_anchor(method: Method, base: Floats, deadline: float = math.inf) -> Anchor:
    """Find a plan that serves `base` with at least half the room that there is."""
    goal = Goal(0.0, deadline, lambda lower, upper: upper < 1 or lower - 1 > (upper - 1) / 2 > 0)
    nothing = np.zeros(len(base))
    outcome = method.stretch(nothing, base, goal)
    room = float(outcome.amounts[0]) / outcome.overrun
    if (upper := outcome.cut.reach(nothing, base)) < 1 - _EDGE:
        raise OutsideError(f"they are at least {100 / upper:.9g}% of capacity.")
    if room < 1 - 2 * _EDGE and upper >= 1:
        cause = "time ran out" if goal.expired else "the arithmetic gave out"
        raise SolverError(f"{cause} before the starting rates were shown to be servable.")
    if room < 1 - 2 * _EDGE:  # Just outside, and the search stopped as soon as it knew that.
        outcome = method.stretch(nothing, base, Goal(_EDGE / 2, deadline))
        if (room := float(outcome.amounts[0]) / outcome.overrun) < 1 - 2 * _EDGE:
            raise OutsideError("they are just past the boundary.")
    return Anchor(outcome.plan, room)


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
    if (weights := simple_weights(cut.weights, method.group.q, method.group.solo)) is None:
        return cut
    simple = Cut(weights, method.support(weights))
    as_good = simple.reach(base, direction) <= cut.reach(base, direction) * (1 + ROUNDING)
    return simple if as_good else cut


def _in_swaps(cut: Cut, group: Group) -> Cut:
    """Scale a cut so that a swap of its heaviest type counts 1."""
    heaviest = float((cut.weights * group.q).max())
    return Cut(cut.weights / heaviest, cut.bound / heaviest)
