"""The question under most others: how far can rates move along a direction and stay servable?"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.wording import why_open
from capacity.lp.bounds import ROUNDING, Bracket, Cut, PolicyMixture, simple_weights
from capacity.lp.groups import Group
from capacity.lp.methods import Methods, first_unservable
from capacity.lp.protocols import Method
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Bools, Floats
from capacity.support.deadlines import NEVER, Deadline
from capacity.support.errors import InputError, SolverError
from capacity.support.text import ends

# A start with less room than this counts as on the boundary: rounding could put it on either side.
EDGE = 1e-9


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


class OutsideError(InputError):
    """The point to start from is not in the region."""


@dataclass(frozen=True, eq=False)
class Anchor:
    """A plan that serves `room` times a group's part of the base."""

    mixture: PolicyMixture
    room: float

    @property
    def on_edge(self) -> bool:
        """Whether the base is on the boundary, as far as the arithmetic can tell."""
        return self.room < 1 + EDGE

    def secure(self, mixture: PolicyMixture, overrun: float) -> tuple[float, PolicyMixture]:
        """Mend a plan that serves (base + extra)/overrun so that it serves all of the base.

        A little of the anchor's surplus makes up the difference. Returns the share of `extra` that
        is left, and the mended plan.
        """
        kept = 1 / overrun
        if self.on_edge:
            return kept, mixture
        share = (1 - kept) / (self.room - kept)
        return (1 - share) * kept, mixture.blended(self.mixture, share)


def require_servable(methods: Methods, base: Floats) -> None:
    """Refuse a base that gives a rate to a type that can never be served."""
    if (blocked := first_unservable(methods.switch, base)) is not None:
        name, why = methods.switch.request_names[blocked], methods.switch.why_unservable(blocked)
        raise OutsideError(f"{name} can never be served: {why}.")


def find_anchor(method: Method, base: Floats, deadline: Deadline = NEVER) -> Anchor:
    """Find a plan that serves `base` with a fair part of the room that there is."""
    # Bounds that need not meet may never show half of the room.
    fair_part = 0.5 if method.exact else 0.05

    def settled(lower: float, upper: float) -> bool:
        return upper < 1 or lower - 1 > fair_part * (upper - 1) > 0

    stopping, nothing = StoppingRule(0.0, deadline, settled), np.zeros(len(base))
    outcome = method.shoot_ray(nothing, base, stopping)
    room, upper = (
        float(outcome.amounts[0]) / outcome.overrun,
        outcome.cut.step_length(nothing, base),
    )
    if room < 1 - 2 * EDGE and 1 - EDGE <= upper < 1:
        # Just outside, and the search stopped as soon as it knew that.
        outcome = method.shoot_ray(nothing, base, StoppingRule(EDGE / 2, deadline))
        room, upper = (
            float(outcome.amounts[0]) / outcome.overrun,
            outcome.cut.step_length(nothing, base),
        )
    if upper < 1 - EDGE:
        least, _ = ends(1 / upper, 1 / upper, percent=True)
        raise OutsideError(f"they are at least {least} of capacity.")
    if room < 1 - 2 * EDGE:
        least, most = ends(1 / upper, 1 / room if room else math.inf, percent=True)
        loads = f"between {least} and {most}" if room else f"at least {least}"
        cause = why_open(stopping.expired)
        raise SolverError(
            f"the rates to be held were not shown to be servable, because {cause}."
            f" They are {loads} of capacity."
        )
    return Anchor(outcome.mixture, room)


def without_room(method: Method, base: Floats, asked: Bools, deadline: Deadline) -> Bools:
    """Mark those of the types `asked` about that are in a facet on which `base` lies.

    Each round but the last marks at least one.
    """
    stuck = np.zeros(len(base), dtype=bool)
    stopping = StoppingRule(
        0.0, deadline, lambda lower, upper: lower > 10 * EDGE or upper < 20 * EDGE
    )
    while (asked & ~stuck).any():
        direction = method.single_class.rates * (asked & ~stuck)
        cut = method.shoot_ray(base, direction, stopping).cut
        if cut.step_length(base, direction) >= 20 * EDGE:
            break
        felt = cut.weights * direction
        stuck |= felt >= 1e-2 * felt.max()
    return stuck
