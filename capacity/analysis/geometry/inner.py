"""Inner approximation of a polytope P, by the convex hull method (Lassez and Lassez 1992).

Keep the hull of the points of P found so far. For each facet's normal w, ask the support oracle to
maximise w·x over P, and add the answer if it lies beyond the facet. When no facet moves, the hull
is P.

It ends because no point is ever dropped: each new one lies more than the tolerance outside the hull
of the earlier ones, and only so many such points fit in a cube.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacity.analysis.geometry.polytopes import (
    TOLERANCE,
    ExactPolytope,
    HullTooLargeError,
    Polytope,
    RayExit,
    Support,
    SupportOracle,
    without_redundancy,
)
from capacity.lp.highs import LinearProgram
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline

# Qhull's time and memory follow the simplices on the hull, which can far outnumber its facets.
# The limit holds up to six dimensions. Above that each simplex costs more, and the limit falls.
MAX_SIMPLICES = 250_000
MAX_DIMENSION = 12

# Features are sought in stages, each this much finer, so that a search cut short is evenly good.
_FINER = 1 / 30

# A point has 2^d projections onto sets of axes. Above this dimension, a search that is cut short
# keeps only the ends of the axes.
_MOST_PROJECTED = 6

# Any normal gives a true bound, and one this share farther than the nearest is far quicker to find.
_NEIGHBOUR_TOLERANCE = 0.5

# This bounds the memory that a product of normals by points takes.
_NORMALS_A_BLOCK = 256

# Time has usually run out already, so `_polytope_under` stops at either of these.
_MOST_CUTS, _MOST_VERTICES_TESTED = 100, 2_000


class NearlyFlatError(Exception):
    """The points are too nearly coplanar for Qhull.

    Attributes:
        so_far: Returns a polytope that lies under the points found.
    """

    def __init__(self, so_far: Callable[[], Polytope]) -> None:
        self.so_far = so_far


def inner_approximation(
    support: SupportOracle, ceilings: Floats, tolerance: float, deadline: Deadline
) -> Polytope:
    """Find P, but for features smaller than `tolerance`, or the part found by the deadline.

    P extends at least to 1 along each axis, and at most to its ceiling. Raises NearlyFlatError if
    its features are of sizes too different for floating point.
    """
    search = _HullSearch(support, ceilings, tolerance, deadline)
    if len(ceilings) == 1:
        return Polytope(np.ones((1, 1)), search.points, 1.0, tolerance, float(ceilings[0]) - 1)
    while (hull := search.hull()) is not None:
        if not search.expand(hull.normals):
            return search.polytope(hull)
    raise NearlyFlatError(search.polytope)


class _Hull(NamedTuple):
    """The outward normals of the facets other than x ≥ 0, and the volume."""

    normals: Floats
    volume: float


class _HullSearch:
    """The points of P found so far, and the bound proved along each normal asked about."""

    def __init__(
        self, support: SupportOracle, ceilings: Floats, tolerance: float, deadline: Deadline
    ) -> None:
        self._support, self._ceilings, self._deadline = support, ceilings, deadline
        self.tolerance = tolerance
        self.points = np.vstack([np.zeros(len(ceilings)), np.eye(len(ceilings))])
        self._feature_size, self._least_gap = _FINER, math.inf
        self._answers: dict[bytes, Support] = {}
        self._asked: list[Floats] = list(np.eye(len(ceilings)))
        self._bounds: list[float] = ceilings.tolist()

    def hull(self) -> _Hull | None:
        """Return the points' hull, if Qhull can find it."""
        from scipy.spatial import ConvexHull, QhullError

        try:
            hull = ConvexHull(self.points)
        except QhullError:
            return None
        dimension = len(self._ceilings)
        limit = int(MAX_SIMPLICES * min(1.0, 6 / dimension) ** 6)
        if len(hull.simplices) > limit:
            raise HullTooLargeError(
                f"its hull passed the limit of {limit:,} simplices, with {len(self.points):,} "
                "vertices found so far"
            )
        normals = np.unique(hull.equations[:, :-1], axis=0)
        return _Hull(normals[normals.max(axis=1) > self.tolerance], float(hull.volume))

    def expand(self, normals: Floats) -> bool:
        """Add points that lie beyond facets, the large features first. Tell if there were any."""
        while not self._add_points(normals):
            if self._deadline.expired or self._feature_size <= self.tolerance:
                return False
            self._least_gap = self._gap(normals)
            self._feature_size = max(self._feature_size * _FINER, self.tolerance)
        return True

    def polytope(self, hull: _Hull | None = None) -> Polytope:
        """Describe all that lies under the points, given their hull if it is known.

        Where the search was cut short, some normals still have negative entries. Setting those to
        zero would claim too much, so the points' projections are added until no normal has one.
        """
        dimension = len(self._ceilings)
        if dimension > _MOST_PROJECTED and (hull is None or self._projections_beyond(hull.normals)):
            self.points, self._least_gap = self.points[: dimension + 1], math.inf
            hull = self.hull()
        while hull is not None and (projections := self._projections_beyond(hull.normals)):
            self.points = np.vstack([self.points, np.unique(projections, axis=0)])
            hull = self.hull()
        if hull is None:
            return self._without_qhull()
        normals = np.maximum(hull.normals, 0.0)
        facets, vertices = without_redundancy(normals, self.points, self.tolerance)
        return Polytope(facets, vertices, hull.volume, self.tolerance, self._gap(normals))

    def _without_qhull(self) -> Polytope:
        """Return a polytope under the points, whose gap covers both its own loss and theirs."""
        inner = _polytope_under(self.points)
        return replace(inner, gap=(1 + inner.gap) * (1 + self._gap(inner.normals)) - 1)

    def _projections_beyond(self, normals: Floats) -> list[Floats]:
        """Return points of the hull, with some coordinates set to zero, that lie beyond facets.

        They are in P, which is closed under lowering. Only a normal with a negative entry has one.
        """
        inward = normals[normals.min(axis=1) < -self.tolerance]
        projections = self._outermost(inward.clip(min=0)) * (inward > 0)
        beyond = (projections * inward).sum(axis=1) > self._heights(inward) + self.tolerance
        return list(projections[beyond])

    def _heights(self, normals: Floats) -> Floats:
        """Return the largest normal·point, for each normal."""
        heights: Floats = (self._outermost(normals) * normals).sum(axis=1)
        return heights

    def _outermost(self, normals: Floats) -> Floats:
        """Return the point that is farthest along each normal."""
        blocks = np.array_split(normals, 1 + len(normals) // _NORMALS_A_BLOCK)
        return np.vstack([self.points[(block @ self.points.T).argmax(axis=1)] for block in blocks])

    def _gap(self, normals: Floats) -> float:
        """Return a share by which the hull, whose facets have these normals, enlarges to hold P.

        The support function at w is at most its bound at a nearby v that was asked about, plus
        max(w − v, 0)·ceilings.
        """
        from scipy.spatial import KDTree

        asked, weights = np.array(self._asked), np.maximum(normals, 0.0)
        nearest = KDTree(asked, balanced_tree=False).query(weights, eps=_NEIGHBOUR_TOLERANCE)[1]
        excess = np.maximum(weights - asked[nearest], 0.0) @ self._ceilings
        bounds = np.minimum(np.array(self._bounds)[nearest] + excess, weights @ self._ceilings)
        gap = max(float((bounds / self._heights(normals)).max()) - 1, 0.0)
        # A gap that held for an earlier hull holds for this larger one.
        return min(gap, self._least_gap)

    def _add_points(self, normals: Floats) -> bool:
        """Add each support point that clears its facet by the feature size. Tell if any did."""
        # Few enough new points that the next hull cannot be many times the limit.
        old, most = self.points, 2 + len(self.points) // len(self._ceilings)
        for number, normal in enumerate(normals):
            if len(self.points) - len(old) == most or self._deadline.expired:
                break
            height = (old @ normal).max() + self._feature_size
            if (self.points @ normal).max() > height:
                continue
            progress.report(f"{len(self.points):,} vertices; testing facet {number + 1:,}")
            point, bound = self._support_along(normal)
            # A gain that is small beside the oracle's gap would only add meaningless facets.
            oracle_gap = max(bound - float(point @ normal), 0.0)
            if point @ normal > height + oracle_gap / 8:
                self.points = np.vstack([self.points, point])
        return len(self.points) > len(old)

    def _support_along(self, normal: Floats) -> Support:
        """Ask the oracle along a normal, once only, and record the bound that it proves.

        Asking again in each round made the region of four types on one hub take twice as long.
        """
        key = normal.round(13).tobytes()
        if key not in self._answers:
            weights = np.maximum(normal, 0.0)
            point, bound = self._support(weights)
            self._asked.append(weights)
            self._bounds.append(bound)
            # Where a normal points inward, the farthest point has that coordinate at zero.
            self._answers[key] = Support(point * (normal > 0), bound)
        return self._answers[key]


def _polytope_under(points: Floats) -> Polytope:
    """Return a polytope inside the hull of the points, which include 1 along each axis.

    This is for points whose hull Qhull cannot find. The hull of joggled points will not do: it has
    thousands of facets for each true one, and nothing tells which may be dropped. So cut the worst
    vertices off a box, and shrink what is left until a mixture of the points covers every vertex.
    All the points fit in the result, enlarged by its `gap`.
    """
    outer, membership = ExactPolytope(points.max(axis=0)), _MembershipLP(points)
    worst = membership.worst(outer.points)
    for _ in range(_MOST_CUTS):
        if worst.scale >= 1 - TOLERANCE or len(membership.tested) >= _MOST_VERTICES_TESTED:
            break
        outer.cut(worst.normal, worst.bound)
        worst = membership.worst(outer.points)
    return outer.shrunk(max(1 / worst.scale - 1, 0.0))


class _MembershipLP:
    """Finds the largest multiple of a vertex that lies under a mixture of given points.

    It maximises vertex·w over the w ≥ 0 with points·w ≤ 1. The dual solution is the mixture.
    """

    def __init__(self, points: Floats) -> None:
        self._points, self._program = points, LinearProgram({})
        self.tested: dict[bytes, RayExit] = {}
        axes = np.arange(points.shape[1])
        self._program.add_variables(len(axes))
        self._program.add_rows([(axes, point) for point in points], np.ones(len(points)))

    def worst(self, vertices: Floats) -> RayExit:
        """Return where the ray leaves the points' hull, for the vertex that must shrink most."""
        exits = []
        for vertex in vertices[vertices.any(axis=1)]:
            if (key := vertex.tobytes()) not in self.tested:
                self.tested[key] = self._ray_exit(vertex)
            exits.append(self.tested[key])
        return min(exits, key=lambda ray_exit: ray_exit.scale)

    def _ray_exit(self, vertex: Floats) -> RayExit:
        """Solve the LP for one vertex. Both sides are recomputed, in case HiGHS is inexact."""
        self._program.set_objective(vertex)
        normal, shares, _ = self._program.solve()
        normal = normal / normal.max() if normal.any() else np.ones(len(vertex))
        # The points on the axes make up whatever the mixture is short of.
        short = (vertex - shares @ self._points).clip(min=0)
        scale = 1 / float(shares.sum() + short.sum())
        return RayExit(scale, normal, float((self._points @ normal).max()))
