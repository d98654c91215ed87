"""One group's part of the region, or of a slice through it, as a polytope in rates."""

import math
from dataclasses import dataclass, replace

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.geometry.inner import NearlyFlatError, refine
from capacity.analysis.geometry.outer import carve
from capacity.analysis.geometry.polytopes import Crossing, Extreme
from capacity.analysis.margins.bracket import find_anchor, simplest_cut
from capacity.lp.bounds import ROUNDING, Cut, simple_weights
from capacity.lp.column_generation import GroupSolver
from capacity.lp.knapsack import Knapsack
from capacity.lp.stopping import StoppingRule
from capacity.support import progress
from capacity.support.arrays import Floats

# Each is a share of an axis's extent. The oracle is good to about 1e-13, and a search to its gap.
_ORACLE_TOLERANCE, _SEARCH_TOLERANCE, _GAP = 1e-11, 1e-9, 1e-10
_ITERATED_TOLERANCE = 1e-7


# An inexact search may use this share of the time left, so that more directions can follow.
_SHARE = 1 / 6


@dataclass(frozen=True, eq=False)
class Shape:
    """A polytope of servable rates over some request types.

    Attributes:
        requests: The position of each in the switch.
        gap: All the servable rates fit in it, enlarged by this share.
    """

    requests: list[int]
    facets: list[Cut]
    vertices: Floats
    volume: float
    gap: float = 0.0


def shape_of(solver: GroupSolver, free: list[int], held: Floats, budget: Budget) -> Shape:
    """Find the rates that the types `free` can have beside the rates `held` of the group's others.

    Types that were found no room are left out. Raises OutsideError if `held` cannot be served.
    """
    section = _Section(solver, free, held, budget)
    extent, ceilings = section.extent, section.ceilings
    roomy = extent > _SEARCH_TOLERANCE * section.rate_alone
    if not roomy.all():
        shape = Shape([], [], np.zeros((1, 0)), 1.0)
        if roomy.any():
            shape = shape_of(solver, np.array(free)[roomy].tolist(), held, budget)
        proved_flat = (ceilings <= 20 * _SEARCH_TOLERANCE * section.rate_alone)[~roomy].all()
        return shape if proved_flat else replace(shape, gap=math.inf)

    def farthest(weights: Floats) -> Extreme:
        point, bound = section.best(weights / extent)
        return Extreme(point / extent, bound)

    def crossing(point: Floats) -> Crossing:
        scale, weights, bound = section.crossing(point * extent)
        return Crossing(scale, weights * extent, bound)

    with budget.spending(solver.exact and not solver.oracle.iterative) as deadline:
        try:
            polytope = refine(farthest, ceilings / extent, section.tolerance, deadline)
        except NearlyFlatError as error:
            polytope = carve(farthest, crossing, ceilings / extent, deadline) or error.so_far()
    vertices = polytope.vertices * extent
    facets = [section.facet(n / extent, vertices, polytope.tolerance) for n in polytope.normals]
    return Shape(free, facets, vertices, polytope.volume * float(extent.prod()), polytope.gap)


class _Section:
    """The support function of a group's region, with the rates of some of its types held.

    Attributes:
        extent, ceilings: Bounds on how far each axis reaches.
    """

    def __init__(self, solver: GroupSolver, free: list[int], held: Floats, budget: Budget) -> None:
        group = solver.group
        self._solver, self._oracle, self._budget = solver, solver.oracle, budget
        self._axes = np.equal.outer(group.requests, free).astype(float)
        self.q, self.rate_alone = group.q @ self._axes, solver.single_class.rates @ self._axes
        self._anchor = None
        if held.any():
            with progress.watch(None), budget.spending(solver.exact, 1 / 2) as deadline:
                self._anchor = find_anchor(solver, held, deadline)
            held = held * min(1.0, self._anchor.room)
        self._held, self._knapsack = held, Knapsack(solver.single_class, held, self._axes)
        self._search = None
        if held.any() or not solver.exact:
            self._search = solver.search(held, self._axes)
        else:
            while solver.oracle.refine():
                pass  # Its replies are to be taken as they come.
        extremes = [self.best(axis) for axis in np.eye(len(free))]
        self.extent = np.diag([extreme.point for extreme in extremes])
        self.ceilings = np.maximum([extreme.bound for extreme in extremes], self.extent)

    @property
    def tolerance(self) -> float:
        """The share of an axis under which the arithmetic can see no feature."""
        if self._oracle.iterative:
            return _ITERATED_TOLERANCE
        if self._search is None:
            return _ORACLE_TOLERANCE
        return max(_SEARCH_TOLERANCE, 10 * ROUNDING * float((self.rate_alone / self.extent).max()))

    def best(self, weights: Floats) -> Extreme:
        """Return free rates that maximise weights·λ, or come near to it, and a bound on that."""
        if self._search is None:
            policy, cut = self._oracle.price(self._axes @ weights)
            return Extreme(policy.service @ self._axes, self._knapsack.ceiling(cut, weights))
        with progress.watch(None), self._budget.spending(self._oracle.exact, _SHARE) as deadline:
            outcome = self._solver.maximise(self._search, weights, StoppingRule(_GAP, deadline))
        kept = 1.0
        if outcome.overrun > 1 + _GAP:  # The solver overstepped by more than can be overlooked.
            kept = 1 / outcome.overrun
            if self._anchor:
                kept, _ = self._anchor.secure(outcome.mixture, outcome.overrun)
        return Extreme(kept * outcome.amounts, self._knapsack.ceiling(outcome.cut, weights))

    def crossing(self, rates: Floats) -> Crossing:
        """Find where the ray through some free rates leaves the section, unless they are in it."""
        solver, direction = self._solver, self._axes @ rates
        with progress.watch(None), self._budget.spending(solver.exact, _SHARE) as deadline:
            stopping = StoppingRule(_GAP, deadline, lambda lower, _: lower >= 1 - _SEARCH_TOLERANCE)
            outcome = solver.shoot_ray(self._held, direction, stopping)
        scale, cut = float(outcome.amounts[0]) / outcome.overrun, outcome.cut
        if scale < 1 - _SEARCH_TOLERANCE:
            cut = simplest_cut(solver, cut, self._held, direction, _GAP)
        return Crossing(
            scale, cut.weights @ self._axes, cut.bound - float(cut.weights @ self._held)
        )

    def facet(self, weights: Floats, vertices: Floats, tolerance: float) -> Cut:
        """Return the facet with this normal, in whole numbers if they touch the same vertices."""
        weights = np.where(weights * self.extent > ROUNDING, weights, 0.0)
        if (simple := simple_weights(weights, self.q, self.extent)) is not None:
            rough, tidy = vertices @ weights, vertices @ simple
            if tidy[rough >= rough.max() - tolerance].min() >= tidy.max() * (1 - 4 * tolerance):
                weights = simple
        weights = weights / (weights * self.q).max()
        return Cut(weights, float((vertices @ weights).max()))
