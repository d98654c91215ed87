"""Finding a polytope from its support function. Nothing here knows what a switch is.

The polytope holds the origin, lies in x ≥ 0, is closed under lowering any coordinate, and reaches
about 1 along each axis. The search keeps the hull of the points found so far, and asks for the
farthest point beyond each facet. When no facet moves, the hull is the polytope.

It ends because no point is ever dropped: each new one lies more than
the tolerance outside the hull of the earlier ones, and only so many such points fit in a cube.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capacity.support import progress
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import LimitError, SolverError

# Qhull's time and memory follow the simplices on the hull, which can far outnumber its facets.
# The limit holds up to six dimensions. Above that each simplex costs more, and the limit falls.
MAX_SIMPLICES = 250_000
MAX_DIMENSION = 12

# Qhull's joggle, as a share of an axis, and the tolerance that then hides it.
_JOGGLES = (1e-11, 1e-10, 1e-9, 1e-8)
_OVER_JOGGLE = 30


class Extreme(NamedTuple):
    """A point of the polytope that is far along some weights, and a bound on the farthest."""

    point: Floats
    bound: float


Farthest = Callable[[Floats], Extreme]


class HullTooLargeError(LimitError):
    """The polytope has too many faces to list."""


@dataclass(frozen=True, eq=False)
class Polytope:
    """The hull of the points found.

    Attributes:
        normals: Outward, of the facets other than x ≥ 0.
        tolerance: Smaller features are left out.
        gap: The true polytope fits in this one enlarged by this share.
    """

    normals: Floats
    vertices: Floats
    volume: float
    tolerance: float
    gap: float


def refine(farthest: Farthest, ceilings: Floats, tolerance: float, deadline: float) -> Polytope:
    """Find the polytope of which `farthest(w)` maximises w·x, for any w ≥ 0.

    It reaches at least 1 along each axis, and at most its ceiling.
    """
    search = _Search(farthest, ceilings, tolerance, deadline)
    if len(ceilings) == 1:
        return Polytope(np.ones((1, 1)), search.points, 1.0, tolerance, float(ceilings[0]) - 1)
    while True:
        normals, volume = search.hull()
        if not search.reach_beyond(normals):
            normals = np.maximum(normals, 0.0)
            kept, vertices = _pruned(normals, search.points, search.tolerance)
            return Polytope(kept, vertices, volume, search.tolerance, search.gap(normals))


class _Search:
    """The points found, and the bounds proved along each normal that was asked about."""

    def __init__(
        self, farthest: Farthest, ceilings: Floats, tolerance: float, deadline: float
    ) -> None:
        self._farthest, self._ceilings, self._deadline = farthest, ceilings, deadline
        self.tolerance = tolerance
        self.points = np.vstack([np.zeros(len(ceilings)), np.eye(len(ceilings))])
        self._settled: set[bytes] = set()
        self._asked: list[Floats] = list(np.eye(len(ceilings)))
        self._bounds: list[float] = ceilings.tolist()

    def hull(self) -> tuple[Floats, float]:
        """Return the outward normals and the volume of the points' hull."""
        hull = self._qhull()
        dimension = len(self._ceilings)
        limit = int(MAX_SIMPLICES * min(1.0, 6 / dimension) ** 6)
        if len(hull.simplices) > limit:
            raise HullTooLargeError(
                f"its hull passed the limit of {limit:,} simplices, with {len(self.points):,} "
                "vertices found so far"
            )
        normals = np.unique(hull.equations[:, :-1], axis=0)
        return normals[normals.max(axis=1) > self.tolerance], float(hull.volume)

    def reach_beyond(self, normals: Floats) -> bool:
        """Add points that lie beyond facets, and tell whether there were any."""
        # Few enough new points that the next hull cannot be many times the limit.
        old, most = self.points, 2 + len(self.points) // len(self._ceilings)
        for number, normal in enumerate(normals):
            if len(self.points) - len(old) == most or time.monotonic() >= self._deadline:
                break
            level, key = (old @ normal).max() + self.tolerance, normal.round(13).tobytes()
            if key in self._settled or (self.points @ normal).max() > level:
                continue
            progress.report(f"{len(self.points):,} vertices; testing facet {number + 1:,}")
            point = self._beyond(normal, level)
            if point is None:
                self._settled.add(key)
            else:
                self.points = np.vstack([self.points, point])
        return len(self.points) > len(old)

    def gap(self, normals: Floats) -> float:
        """Bound each facet by the nearest normal that was asked about, and by the ceilings."""
        from scipy.spatial import KDTree

        asked = np.array(self._asked)
        nearest = KDTree(asked).query(normals)[1]
        beside = np.maximum(normals - asked[nearest], 0.0) @ self._ceilings
        bounds: Floats = np.minimum(
            np.array(self._bounds)[nearest] + beside, normals @ self._ceilings
        )
        levels: Floats = np.array([(self.points @ normal).max() for normal in normals])
        return max(float((bounds / levels).max()) - 1, 0.0)

    def _beyond(self, normal: Floats, level: float) -> Floats | None:
        weights = np.maximum(normal, 0.0)
        point, bound = self._farthest(weights)
        self._asked.append(weights)
        self._bounds.append(bound)
        # Where a normal points inward, the farthest point has that coordinate at zero.
        point = point * (normal > 0)
        # A gain that is small beside the doubt would only add facets that mean nothing.
        doubt = max(bound - float(point @ normal), 0.0)
        return point if point @ normal > level + doubt / 8 else None

    def _qhull(self) -> Any:
        """Nearly coplanar points can defeat merging. Joggled, they give a hull that is coarser."""
        from scipy.spatial import ConvexHull, QhullError

        with suppress(QhullError):
            return ConvexHull(self.points)
        for joggle in _JOGGLES:
            with suppress(QhullError):
                hull = ConvexHull(self.points, qhull_options=f"QJ{joggle}")
                self.tolerance = max(self.tolerance, _OVER_JOGGLE * joggle)
                return hull
        raise SolverError("Qhull could not build the hull of the region.")


def _pruned(normals: Floats, points: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Drop the facets and points that only rounding made, by what touches what."""
    heights = normals @ points.T
    on_facet = heights >= heights.max(axis=1, keepdims=True) - tolerance
    on_axis_plane = tolerance >= points.T
    facets = _maximal(np.vstack([on_axis_plane, on_facet])) - len(on_axis_plane)
    facets = facets[facets >= 0]
    vertices = _maximal(np.vstack([on_axis_plane, on_facet[facets]]).T)
    return normals[facets], np.where(on_axis_plane.T, 0.0, points)[vertices]


def _maximal(sets: Bools) -> Ints:
    """Return the rows that no other row contains, and the first of any that are equal."""
    bits, kept = np.packbits(sets, axis=1), list[int]()
    for row in np.argsort(-sets.sum(axis=1), kind="stable").tolist():
        if (bits[row] & ~bits[kept]).any(axis=1).all():
            kept.append(row)
    return np.sort(np.array(kept, dtype=np.int64))
