"""Ray shooting for a whole switch, on which most other questions rest.

    maximise ρ  such that  base + ρ·direction ∈ Λ

Groups of links compete for nothing, so Λ is the product of their regions, and ρ is the least of
their own. Each group's solver bounds its ρ from both sides.

A base that is not zero needs care, since an LP solver's answer may fall just short of it. So an
*interior point* is found first: a mixture that serves more than the base. A little of that, blended
into the answer, makes up any shortfall.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.wording import why_not_converged
from capacity.lp.bounds import ROUNDING, Bracket, Cut, PolicyMixture, simple_weights
from capacity.lp.groups import Group
from capacity.lp.methods import Methods, first_unservable
from capacity.lp.protocols import Method
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Bools, Floats
from capacity.support.deadlines import NEVER, Deadline
from capacity.support.errors import InputError, SolverError
from capacity.support.text import ends

# A base with less relative slack than this is on the boundary: rounding could put it either side.
EDGE = 1e-9


class OutsideError(InputError):
    """The point to start from is not in the region."""


class _GroupBounds(NamedTuple):
    """A lower bound on one group's ρ, the mixture that proves it, and the cut that bounds it above.

    A group whose part of the direction is zero has no cut. `on_edge` is as in `Bracket`.
    """

    lower: float
    mixture: PolicyMixture
    cut: Cut | None
    on_edge: bool


def bracket(
    methods: Methods, base: Floats, direction: Floats, stopping: StoppingRule, budget: Budget
) -> Bracket:
    """Bound the largest ρ with base + ρ·direction in Λ. The direction is not all zero."""
    require_servable(methods, base)
    # If the direction has a type that can never be served, ρ is 0, and only the base needs proof.
    unservable = first_unservable(methods.switch, direction)
    moving = direction if unservable is None else np.zeros(len(direction))
    groups = methods.groups(np.flatnonzero(base + moving))

    by_group, upper = list[_GroupBounds](), math.inf
    binding: tuple[Group, Cut] | None = None
    for done, group in enumerate(groups):
        with budget.enforced():
            method = methods.of(group)
        start, step = group.take(base), group.take(moving)
        with budget.spending(method.exact, share=1 / (len(groups) - done)) as deadline:
            own_stopping = _or_not_binding(replace(stopping, deadline=deadline), upper)
            if start.any():
                found = _shoot_from_base(method, start, step, own_stopping)
            else:
                outcome = method.shoot_ray(start, step, own_stopping)
                found = _GroupBounds(outcome.lower, outcome.mixture, outcome.cut, on_edge=False)
        by_group.append(found)
        if found.cut is not None and found.cut.step_length(start, step) < upper:
            upper, binding = found.cut.step_length(start, step), (group, found.cut)

    mixtures = tuple(found.mixture for found in by_group)
    on_edge = any(found.on_edge for found in by_group)
    if unservable is not None:
        never_served = Cut(np.eye(1, len(direction), unservable).ravel(), 0.0)
        return Bracket(base, direction, 0.0, 0.0, mixtures, never_served, on_edge)
    if binding is None:
        raise SolverError("no finite upper bound on the margin was found.")

    group, cut = binding
    if not budget.spent:
        with budget.enforced():
            cut = simplest_cut(methods.of(group), cut, group.take(base), group.take(direction))
    cut = _for_whole_switch(cut, group)
    lower, upper = min(found.lower for found in by_group), cut.step_length(base, direction)
    if on_edge and upper * (cut.weights @ direction) < EDGE * cut.bound:
        upper = 0.0  # The direction leads straight out, and only rounding says otherwise.
    if lower > upper and not on_edge:
        raise SolverError(f"the bounds on the margin cross: {lower!r} is above {upper!r}.")
    return Bracket(base, direction, min(lower, upper), upper, mixtures, cut, on_edge)


def _or_not_binding(stopping: StoppingRule, known_upper: float) -> StoppingRule:
    """Also stop a group's search once its ρ passes `known_upper`, which bounds another group's."""

    def settled(lower: float, upper: float) -> bool:
        return lower >= known_upper or stopping.settled(lower, min(upper, known_upper))

    return replace(stopping, settled=settled)


def simplest_cut(
    method: Method, cut: Cut, base: Floats, direction: Floats, within: float = ROUNDING
) -> Cut:
    """Round a cut's weights to whole numbers, unless that raises its bound on the ray's ρ.

    A relative rise of `within` is overlooked.
    """
    weights = simple_weights(cut.weights, method.single_class.group.q, method.single_class.rates)
    if weights is None:
        return cut
    simple = method.cut(weights)
    as_good = simple.step_length(base, direction) <= cut.step_length(base, direction) * (1 + within)
    return simple if as_good else cut


def _for_whole_switch(cut: Cut, group: Group) -> Cut:
    """Extend a group's cut to all types, scaled so that a swap of its heaviest type counts 1."""
    cut = cut.scaled(float((cut.weights * group.q).max()))
    return replace(cut, weights=group.spread(cut.weights))


@dataclass(frozen=True, eq=False)
class InteriorPoint:
    """A mixture that serves `scale` times a group's base. If scale > 1, the base is interior."""

    mixture: PolicyMixture
    scale: float

    @property
    def on_edge(self) -> bool:
        """Whether the base is on the boundary, as far as the arithmetic can tell."""
        return self.scale < 1 + EDGE

    def served_part(self, base: Floats) -> Floats:
        """Return the base, lowered to what the mixture serves if rounding left that just short."""
        return base * min(1.0, self.scale)

    def restore_base(self, mixture: PolicyMixture, overrun: float) -> tuple[float, PolicyMixture]:
        """Blend a mixture that serves (base + extra)/overrun with this one, to serve all the base.

        Returns the fraction of `extra` that is still served, and the blend. On the boundary there
        is no surplus to blend in, and the mixture is returned as it is.
        """
        served = 1 / overrun
        if self.on_edge:
            return served, mixture
        share = (1 - served) / (self.scale - served)  # (1 − share)·served + share·scale = 1.
        return (1 - share) * served, mixture.blended(self.mixture, share)


def require_servable(methods: Methods, base: Floats) -> None:
    """Refuse a base that gives a rate to a type that can never be served."""
    if (blocked := first_unservable(methods.switch, base)) is not None:
        name, why = methods.switch.request_names[blocked], methods.switch.why_unservable(blocked)
        raise OutsideError(f"{name} can never be served: {why}.")


def find_interior_point(method: Method, base: Floats, deadline: Deadline = NEVER) -> InteriorPoint:
    """Shoot a ray from zero through `base`, until a fair part of the slack beyond it is proved.

    Raises OutsideError if the base is proved to be outside Λ, and SolverError if neither is shown.
    """
    # Bounds that need not meet may never prove half of the slack.
    fair_part = 0.5 if method.exact else 0.05

    def settled(lower: float, upper: float) -> bool:
        return upper < 1 or lower - 1 > fair_part * (upper - 1) > 0

    zero = np.zeros(len(base))
    outcome = method.shoot_ray(zero, base, StoppingRule(0.0, deadline, settled))
    if outcome.lower < 1 - 2 * EDGE and 1 - EDGE <= outcome.cut.step_length(zero, base) < 1:
        # Just outside, and the search stopped as soon as it knew that.
        outcome = method.shoot_ray(zero, base, StoppingRule(EDGE / 2, deadline))
    lower, upper = outcome.lower, outcome.cut.step_length(zero, base)
    if upper < 1 - EDGE:
        least, _ = ends(1 / upper, 1 / upper, percent=True)
        raise OutsideError(f"they are at least {least} of capacity.")
    if lower < 1 - 2 * EDGE:
        least, most = ends(1 / upper, 1 / lower if lower else math.inf, percent=True)
        loads = f"between {least} and {most}" if lower else f"at least {least}"
        cause = why_not_converged(deadline.expired)
        raise SolverError(
            f"the rates to be held were not shown to be servable, because {cause}."
            f" They are {loads} of capacity."
        )
    return InteriorPoint(outcome.mixture, lower)


def _shoot_from_base(
    method: Method, base: Floats, direction: Floats, stopping: StoppingRule
) -> _GroupBounds:
    """Bound one group's ρ from a base that is not zero, with a mixture that serves all the base."""
    interior = find_interior_point(method, base, stopping.deadline)
    if not direction.any():
        return _GroupBounds(math.inf, interior.mixture, None, interior.on_edge)
    # Spend a tenth of the gap on the search, and leave the rest for restoring the base.
    finer = replace(stopping, gap=stopping.gap / 10)
    outcome = method.shoot_ray(interior.served_part(base), direction, finer)
    served, mixture = interior.restore_base(outcome.mixture, outcome.overrun)
    return _GroupBounds(served * float(outcome.amounts[0]), mixture, outcome.cut, interior.on_edge)


def saturated_types(method: Method, base: Floats, asked: Bools, deadline: Deadline) -> Bools:
    """Mark those of the types `asked` about that cannot rise, since `base` is on a facet of theirs.

    It raises all the unmarked types together. If they cannot move, it marks those that weigh in
    the cut which stops them, and tries again. Each round but the last marks at least one.
    """
    saturated = np.zeros(len(base), dtype=bool)
    stopping = StoppingRule(
        0.0, deadline, lambda lower, upper: lower > 10 * EDGE or upper < 20 * EDGE
    )
    while (asked & ~saturated).any():
        direction = method.single_class.rates * (asked & ~saturated)
        cut = method.shoot_ray(base, direction, stopping).cut
        if cut.step_length(base, direction) >= 20 * EDGE:
            break
        weighted_demand = cut.weights * direction
        saturated |= weighted_demand >= 1e-2 * weighted_demand.max()
    return saturated
