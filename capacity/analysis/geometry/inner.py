"""Finding a polytope from the inside, by its support function.

The search keeps the hull of the points found so far, and asks for the farthest point beyond each
facet. When no facet moves, the hull is the polytope.

It ends because no point is ever dropped: each new one lies more than
the tolerance outside the hull of the earlier ones, and only so many such points fit in a cube.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacity.analysis.geometry.polytopes import (
    TOLERANCE,
    Crossing,
    Extreme,
    Farthest,
    HullTooLargeError,
    Polytope,
    Solid,
    pruned,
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

# A point has 2^d shadows. Above this dimension, a search cut short keeps only the axes' ends.
_MOST_SHADOWED = 6

# Any normal gives a true bound, and one this share farther than the nearest is far quicker to find.
_NEARLY = 0.5

_NORMALS_A_BLOCK = 256

# Time has usually run out already, so the cutting stops at either of these.
_MOST_CUTS, _MOST_CORNERS_TESTED = 100, 2_000


class NearlyFlatError(Exception):
    """The points are too nearly coplanar for Qhull.

    Attributes:
        so_far: Returns a polytope that lies under the points found.
    """

    def __init__(self, so_far: Callable[[], Polytope]) -> None:
        self.so_far = so_far


def refine(farthest: Farthest, ceilings: Floats, tolerance: float, deadline: Deadline) -> Polytope:
    """Find the polytope of which `farthest(w)` maximises w·x, for any w ≥ 0.

    It reaches at least 1 along each axis, and at most its ceiling. Raises NearlyFlatError if its
    features are of sizes too different for floating point.
    """
    search = _Search(farthest, ceilings, tolerance, deadline)
    if len(ceilings) == 1:
        return Polytope(np.ones((1, 1)), search.points, 1.0, tolerance, float(ceilings[0]) - 1)
    while (hull := search.hull()) is not None:
        if not search.reach_beyond(hull.normals):
            return search.polytope(hull)
    raise NearlyFlatError(search.polytope)


class _Hull(NamedTuple):
    """The outward normals of the facets other than x ≥ 0, and the volume."""

    normals: Floats
    volume: float


class _Search:
    """The points found, and the bounds proved along each normal that was asked about."""

    def __init__(
        self, farthest: Farthest, ceilings: Floats, tolerance: float, deadline: Deadline
    ) -> None:
        self._farthest, self._ceilings, self._deadline = farthest, ceilings, deadline
        self.tolerance = tolerance
        self.points = np.vstack([np.zeros(len(ceilings)), np.eye(len(ceilings))])
        self._grain, self._least_gap = _FINER, math.inf
        self._extremes: dict[bytes, Extreme] = {}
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

    def reach_beyond(self, normals: Floats) -> bool:
        """Add points that lie beyond facets, the large features first. Tell if there were any."""
        while not self._add_points(normals):
            if self._deadline.expired or self._grain <= self.tolerance:
                return False
            self._least_gap = self._gap(normals)
            self._grain = max(self._grain * _FINER, self.tolerance)
        return True

    def polytope(self, hull: _Hull | None = None) -> Polytope:
        """Describe all that lies under the points, given their hull if it is known.

        Where the search was cut short, some facets still lean inward. Straightening those would
        claim too much, so the points' shadows are added until none does.
        """
        dimension = len(self._ceilings)
        if dimension > _MOST_SHADOWED and (hull is None or self._shadows(hull.normals)):
            self.points, self._least_gap = self.points[: dimension + 1], math.inf
            hull = self.hull()
        while hull is not None and (shadows := self._shadows(hull.normals)):
            self.points = np.vstack([self.points, np.unique(shadows, axis=0)])
            hull = self.hull()
        if hull is None:
            return self._inscribed()
        normals = np.maximum(hull.normals, 0.0)
        facets, vertices = pruned(normals, self.points, self.tolerance)
        return Polytope(facets, vertices, hull.volume, self.tolerance, self._gap(normals))

    def _inscribed(self) -> Polytope:
        inner = inscribe(self.points)
        return replace(inner, gap=(1 + inner.gap) * (1 + self._gap(inner.normals)) - 1)

    def _shadows(self, normals: Floats) -> list[Floats]:
        """Return points, with some coordinates set to zero, that lie beyond facets."""
        leaning = normals[normals.min(axis=1) < -self.tolerance]
        shadows = self._outermost(leaning.clip(min=0)) * (leaning > 0)
        beyond = (shadows * leaning).sum(axis=1) > self._levels(leaning) + self.tolerance
        return list(shadows[beyond])

    def _levels(self, normals: Floats) -> Floats:
        """Return how far the points reach along each normal."""
        levels: Floats = (self._outermost(normals) * normals).sum(axis=1)
        return levels

    def _outermost(self, normals: Floats) -> Floats:
        """Return the point that is farthest along each normal."""
        blocks = np.array_split(normals, 1 + len(normals) // _NORMALS_A_BLOCK)
        return np.vstack([self.points[(block @ self.points.T).argmax(axis=1)] for block in blocks])

    def _gap(self, normals: Floats) -> float:
        """Bound each facet by a near normal that was asked about, and by the ceilings."""
        from scipy.spatial import KDTree

        asked, weights = np.array(self._asked), np.maximum(normals, 0.0)
        nearest = KDTree(asked, balanced_tree=False).query(weights, eps=_NEARLY)[1]
        beside = np.maximum(weights - asked[nearest], 0.0) @ self._ceilings
        bounds: Floats = np.minimum(
            np.array(self._bounds)[nearest] + beside, weights @ self._ceilings
        )
        # A gap that held for an earlier hull holds for this larger one.
        return min(max(float((bounds / self._levels(normals)).max()) - 1, 0.0), self._least_gap)

    def _add_points(self, normals: Floats) -> bool:
        # Few enough new points that the next hull cannot be many times the limit.
        old, most = self.points, 2 + len(self.points) // len(self._ceilings)
        for number, normal in enumerate(normals):
            if len(self.points) - len(old) == most or self._deadline.expired:
                break
            level = (old @ normal).max() + self._grain
            if (self.points @ normal).max() > level:
                continue
            progress.report(f"{len(self.points):,} vertices; testing facet {number + 1:,}")
            point, bound = self._extreme(normal)
            # A gain that is small beside the doubt would only add facets that mean nothing.
            doubt = max(bound - float(point @ normal), 0.0)
            if point @ normal > level + doubt / 8:
                self.points = np.vstack([self.points, point])
        return len(self.points) > len(old)

    def _extreme(self, normal: Floats) -> Extreme:
        key = normal.round(13).tobytes()
        if key not in self._extremes:
            weights = np.maximum(normal, 0.0)
            point, bound = self._farthest(weights)
            self._asked.append(weights)
            self._bounds.append(bound)
            # Where a normal points inward, the farthest point has that coordinate at zero.
            self._extremes[key] = Extreme(point * (normal > 0), bound)
        return self._extremes[key]


def inscribe(points: Floats) -> Polytope:
    """Return a polytope under mixtures of the points, which include 1 along each axis.

    All the points fit in it, enlarged by its `gap`.
    """
    solid, mixtures = Solid(points.max(axis=0)), _Mixtures(points)
    worst = mixtures.worst(solid.points)
    for _ in range(_MOST_CUTS):
        if worst.scale >= 1 - TOLERANCE or len(mixtures.tested) >= _MOST_CORNERS_TESTED:
            break
        solid.cut(worst.normal, worst.bound)
        worst = mixtures.worst(solid.points)
    return solid.shrunk(max(1 / worst.scale - 1, 0.0))


class _Mixtures:
    """Maximises corner·w over the w ≥ 0 with points·w ≤ 1. The dual is a mixture of the points."""

    def __init__(self, points: Floats) -> None:
        self._points, self._program = points, LinearProgram({})
        self.tested: dict[bytes, Crossing] = {}
        axes = np.arange(points.shape[1])
        self._program.add_variables(len(axes))
        self._program.add_rows([(axes, point) for point in points], np.ones(len(points)))

    def worst(self, corners: Floats) -> Crossing:
        """Return the crossing of the corner that must shrink most."""
        crossings = []
        for corner in corners[corners.any(axis=1)]:
            if (key := corner.tobytes()) not in self.tested:
                self.tested[key] = self._crossing(corner)
            crossings.append(self.tested[key])
        return min(crossings, key=lambda crossing: crossing.scale)

    def _crossing(self, corner: Floats) -> Crossing:
        """Both sides are recomputed, so they hold whatever HiGHS returns."""
        self._program.set_objective(corner)
        normal, shares, _ = self._program.solve()
        normal = normal / normal.max() if normal.any() else np.ones(len(corner))
        # The points on the axes make up whatever the mixture is short of.
        short = (corner - shares @ self._points).clip(min=0)
        scale = 1 / float(shares.sum() + short.sum())
        return Crossing(scale, normal, float((self._points @ normal).max()))
