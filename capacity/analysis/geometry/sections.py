"""One group's section of the region, {x ≥ 0 : held + x ∈ Λ} over some free types, as a polytope.

Each axis is scaled to an extent of 1, and the section is handed to `inner.py` as a support oracle.
If floating point defeats that, it goes to `outer.py`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.geometry.inner import NearlyFlatError, inner_approximation
from capacity.analysis.geometry.outer import outer_approximation
from capacity.analysis.geometry.polytopes import RayExit, Support
from capacity.analysis.margins.bracket import find_interior_point, simplest_cut
from capacity.lp.bounds import ROUNDING, Cut, simple_weights
from capacity.lp.column_generation import GroupSolver
from capacity.lp.knapsack import Knapsack
from capacity.lp.stopping import StoppingRule
from capacity.support import progress
from capacity.support.arrays import Floats

# Each is a share of an axis's extent. The oracle is good to about 1e-13, and a search to its gap.
_ORACLE_TOLERANCE, _SEARCH_TOLERANCE, _GAP = 1e-11, 1e-9, 1e-10
_ITERATIVE_TOLERANCE = 1e-7


# An inexact search may use this share of the time left, so that more directions can follow.
_TIME_SHARE = 1 / 6


@dataclass(frozen=True, eq=False)
class GroupSection:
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


def section_of(solver: GroupSolver, free: list[int], held: Floats, budget: Budget) -> GroupSection:
    """Find the rates that the types `free` can have beside the rates `held` of the group's others.

    A type for which no room is found is left out. Raises OutsideError if `held` is not servable.
    """
    oracle = _SectionOracle(solver, free, held, budget)
    extent, ceilings = oracle.extent, oracle.ceilings
    has_room = extent > _SEARCH_TOLERANCE * oracle.rate_alone
    if not has_room.all():
        section = GroupSection([], [], np.zeros((1, 0)), 1.0)
        if has_room.any():
            section = section_of(solver, np.array(free)[has_room].tolist(), held, budget)
        proved_flat = (ceilings <= 20 * _SEARCH_TOLERANCE * oracle.rate_alone)[~has_room].all()
        return section if proved_flat else replace(section, gap=math.inf)

    def support(weights: Floats) -> Support:
        point, bound = oracle.support(weights / extent)
        return Support(point / extent, bound)

    def ray_exit(point: Floats) -> RayExit:
        scale, weights, bound = oracle.ray_exit(point * extent)
        return RayExit(scale, weights * extent, bound)

    with budget.spending(solver.exact and not solver.oracle.iterative) as deadline:
        try:
            polytope = inner_approximation(support, ceilings / extent, oracle.tolerance, deadline)
        except NearlyFlatError as error:
            polytope = outer_approximation(ray_exit, ceilings / extent, deadline) or error.so_far()
    vertices = polytope.vertices * extent
    facets = [oracle.facet(n / extent, vertices, polytope.tolerance) for n in polytope.normals]
    volume = polytope.volume * float(extent.prod())
    return GroupSection(free, facets, vertices, volume, polytope.gap)


class _SectionOracle:
    """The support function and ray shooting for a section, in rates over its free types.

    Attributes:
        extent, ceilings: A lower and an upper bound on how far it extends along each axis.
    """

    def __init__(self, solver: GroupSolver, free: list[int], held: Floats, budget: Budget) -> None:
        group = solver.group
        self._solver, self._oracle, self._budget = solver, solver.oracle, budget
        # A 0-1 matrix: `_axes @ x` puts free rates among the group's, and `v @ _axes` picks them.
        self._axes = np.equal.outer(group.requests, free).astype(float)
        self.q, self.rate_alone = group.q @ self._axes, solver.single_class.rates @ self._axes
        self._interior = None
        if held.any():
            with progress.watch(None), budget.spending(solver.exact, 1 / 2) as deadline:
                self._interior = find_interior_point(solver, held, deadline)
            held = self._interior.served_part(held)
        self._held, self._knapsack = held, Knapsack(solver.single_class, held, self._axes)
        # With nothing held, the support function is exact pricing itself. Otherwise it is an LP.
        # Pricing is no faster, but it sees features a hundred times smaller.
        self._search = None
        if held.any() or not solver.exact:
            self._search = solver.search(held, self._axes)
        else:
            while solver.oracle.refine():
                pass  # Nothing will check its pricing, so that must be as tight as it can be.
        along_axes = [self.support(axis) for axis in np.eye(len(free))]
        self.extent = np.diag([found.point for found in along_axes])
        self.ceilings = np.maximum([found.bound for found in along_axes], self.extent)

    @property
    def tolerance(self) -> float:
        """The share of an axis under which the arithmetic can see no feature."""
        if self._oracle.iterative:
            return _ITERATIVE_TOLERANCE
        if self._search is None:
            return _ORACLE_TOLERANCE
        return max(_SEARCH_TOLERANCE, 10 * ROUNDING * float((self.rate_alone / self.extent).max()))

    def support(self, weights: Floats) -> Support:
        """Return free rates that maximise weights·λ, or come near to it, and a bound on that."""
        if self._search is None:
            policy, cut = self._oracle.price(self._axes @ weights)
            return Support(policy.service @ self._axes, self._knapsack.ceiling(cut, weights))
        with (
            progress.watch(None),
            self._budget.spending(self._oracle.exact, _TIME_SHARE) as deadline,
        ):
            outcome = self._solver.maximise(self._search, weights, StoppingRule(_GAP, deadline))
        served = 1.0
        if outcome.overrun > 1 + _GAP:  # The solver overstepped by more than can be overlooked.
            served = 1 / outcome.overrun
            if self._interior:
                served, _ = self._interior.restore_base(outcome.mixture, outcome.overrun)
        return Support(served * outcome.amounts, self._knapsack.ceiling(outcome.cut, weights))

    def ray_exit(self, rates: Floats) -> RayExit:
        """Find where the ray through some free rates leaves the section, unless they are in it."""
        solver, direction = self._solver, self._axes @ rates
        with progress.watch(None), self._budget.spending(solver.exact, _TIME_SHARE) as deadline:
            stopping = StoppingRule(_GAP, deadline, lambda lower, _: lower >= 1 - _SEARCH_TOLERANCE)
            outcome = solver.shoot_ray(self._held, direction, stopping)
        scale, cut = outcome.lower, outcome.cut
        if scale < 1 - _SEARCH_TOLERANCE:
            cut = simplest_cut(solver, cut, self._held, direction, _GAP)
        return RayExit(scale, cut.weights @ self._axes, cut.bound - float(cut.weights @ self._held))

    def facet(self, weights: Floats, vertices: Floats, tolerance: float) -> Cut:
        """Return the facet with the normal `weights` of the section that has these `vertices`.

        The weights are rounded to whole numbers of swaps, if the same vertices then lie on it to
        within `tolerance`.
        """
        weights = np.where(weights * self.extent > ROUNDING, weights, 0.0)
        if (simple := simple_weights(weights, self.q, self.extent)) is not None:
            heights, simple_heights = vertices @ weights, vertices @ simple
            on_facet = heights >= heights.max() - tolerance
            if simple_heights[on_facet].min() >= simple_heights.max() * (1 - 4 * tolerance):
                weights = simple
        weights = weights / (weights * self.q).max()
        return Cut(weights, float((vertices @ weights).max()))
