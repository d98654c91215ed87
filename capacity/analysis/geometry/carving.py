"""Finding a polytope from the outside, in exact arithmetic, where Qhull cannot from the inside.

When links are seldom up, the region is a box with corners cut at many scales, down to rounding
error. Its vertices then defeat any hull in floating point, but it has few facets that matter. So
start from the box, and cut off each vertex that is not in the polytope, until all are.

Each cut takes off a vertex by more than the tolerance, and no later vertex lies beyond that cut.
Only so many such vertices fit in the box, so the search ends.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from capacity.analysis.geometry.polytopes import Farthest, HullTooLargeError, Polytope, pruned
from capacity.support import progress
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import SolverError

# A vertex that is outside by less than this share is in. It is well above a margin's gap.
TOLERANCE = 2e-8

# The bounds of cuts are rounded, which splits a vertex into corners that are this near each other.
_ROUNDING = 1e-10

# With more doubt than this, a hull found from the inside is the better answer.
_MOST_DOUBT = 1e-5

MAX_CORNERS = 30_000

_POINTS_RECALLED = 100

# Inequalities are rounded outward to whole multiples of one over this.
_GRID = 2**62


class Crossing(NamedTuple):
    """A multiple of some point that is in the polytope, and a normal·x ≤ bound near its edge."""

    scale: float
    normal: Floats
    bound: float


Crosses = Callable[[Floats], Crossing]


def carve(
    farthest: Farthest, crossing: Crosses, ceilings: Floats, deadline: float
) -> Polytope | None:
    """Find the polytope, or return None if time runs out first or it is left in much doubt."""
    carver = _Carver(farthest, crossing, deadline)
    rough = _Solid(ceilings)
    if not carver.finish(rough):
        return None
    # Later cuts make some of the earlier ones needless. Should one be missed, it is found again.
    normals, _ = pruned(np.array(rough.normals), rough.points, TOLERANCE / 10)
    solid = _Solid(ceilings)
    for normal in normals:
        solid.cut(normal, float((rough.points @ normal).max()))
    if not carver.finish(solid):
        return None
    facets, vertices = pruned(np.array(solid.normals), solid.points, _ROUNDING)
    vertices = vertices / (1 + carver.doubt)
    return Polytope(facets, vertices, _volume(vertices), TOLERANCE, carver.doubt)


class _Solid:
    """An intersection of half-spaces and all its corners, kept by the double description method.

    A corner is a row of whole numbers: its coordinates, and then their common denominator.

    Attributes:
        normals: Of the half-spaces other than x ≥ 0.
        points: The corners in floating point.
        touching: For each corner, the half-spaces on whose planes it lies. x ≥ 0 come first.
    """

    def __init__(self, ceilings: Floats) -> None:
        self._dimension = len(ceilings)
        self.normals = list(np.eye(self._dimension))
        at_ceiling = np.array(list(np.ndindex((2,) * self._dimension)), dtype=bool)
        tops = np.array([math.ceil(top * _GRID) for top in ceilings.tolist()], dtype=object)
        self._corners = np.insert(at_ceiling * tops, self._dimension, _GRID, axis=1)
        self.points: Floats = at_ceiling * ceilings
        self.touching: Bools = np.hstack([~at_ceiling, at_ceiling])

    def cut(self, normal: Floats, bound: float) -> None:
        """Keep the part with normal·x ≤ bound. Each edge that the plane crosses gives a corner."""
        plane = [-math.floor(weight * _GRID) for weight in normal.tolist()]
        room = self._corners @ np.array([*plane, math.ceil(bound * _GRID)], dtype=object)
        inner, outer = self._edges(np.flatnonzero(room > 0), np.flatnonzero(room < 0))
        new = room[inner, None] * self._corners[outer] - room[outer, None] * self._corners[inner]
        new //= np.array([math.gcd(*corner) for corner in new], dtype=object)[:, None]
        kept = room >= 0
        shared = self.touching[inner] & self.touching[outer]
        on_plane = np.append(room[kept] == 0, np.ones(len(new), dtype=bool))
        self.touching = np.column_stack([np.vstack([self.touching[kept], shared]), on_plane])
        self._corners = np.vstack([self._corners[kept], new])
        self.points = np.vstack([self.points[kept], (new[:, :-1] / new[:, -1:]).astype(float)])
        self.normals.append(normal)
        if len(self.points) > MAX_CORNERS:
            raise HullTooLargeError(f"it passed the limit of {MAX_CORNERS:,} corners")

    def _edges(self, these: Ints, those: Ints) -> tuple[Ints, Ints]:
        """Pair the corners that an edge joins: no third lies on all the planes that they share."""
        by_plane, ends = np.ascontiguousarray(self.touching.T), []
        for that in those.tolist():
            on_its_planes = by_plane[self.touching[that]]
            is_near = on_its_planes.sum(axis=0, dtype=np.int16) >= self._dimension - 1
            near = on_its_planes[:, is_near]
            for this in these[is_near[these]].tolist():
                if np.count_nonzero(near[on_its_planes[:, this]].all(axis=0)) == 2:
                    ends.append((this, that))
        first, second = np.array(ends, dtype=np.int64).reshape(-1, 2).T
        return first, second


class _Carver:
    """Tests corners, and remembers those that are in.

    Attributes:
        doubt: The corners that could not be cut off are proved to be in once shrunk by this share.
    """

    def __init__(self, farthest: Farthest, crossing: Crosses, deadline: float) -> None:
        self._farthest, self._crossing, self._deadline = farthest, crossing, deadline
        self._inside: set[bytes] = set()
        self._known: deque[Floats] = deque(maxlen=_POINTS_RECALLED)
        self.doubt = 0.0

    def finish(self, solid: _Solid) -> bool:
        """Cut until every corner is in, or return False if time runs out or there is much doubt."""
        while True:
            outside = self._first_outside(solid)
            if self._must_stop:
                return False
            if outside is None:
                return True
            _, normal, bound = outside
            progress.report(f"{len(solid.normals):,} facets and {len(solid.points):,} corners")
            solid.cut(normal / normal.max(), bound / normal.max())

    @property
    def _must_stop(self) -> bool:
        return time.monotonic() >= self._deadline or self.doubt > _MOST_DOUBT

    def _first_outside(self, solid: _Solid) -> Crossing | None:
        """Try the outermost corners first, whose cuts take most away."""
        outward = np.vstack([-np.eye(solid.points.shape[1]), solid.normals])
        keys = solid.points.round(11) + 0.0
        points = np.where(solid.points > _ROUNDING, solid.points, 0.0)
        for corner in np.argsort(-solid.points.sum(axis=1), kind="stable").tolist():
            point, key = points[corner], keys[corner].tobytes()
            if key in self._inside or self._must_stop:
                continue
            if not self._is_near_a_vertex(point, solid.touching[corner] @ outward):
                scale, normal, bound = crossing = self._crossing(point)
                if scale < 1 - TOLERANCE:
                    if normal @ point > bound * (1 + TOLERANCE / 2):
                        return crossing
                    self.doubt = max(self.doubt, 1 / max(scale, TOLERANCE) - 1)
                self._known.append(min(scale, 1.0) * point)
            self._inside.add(key)
        return None

    def _is_near_a_vertex(self, point: Floats, outward: Floats) -> bool:
        """A true vertex is the farthest point along the sum of its facets' normals."""
        weights = np.maximum(outward, 0.0) * (point > 0)
        if not weights.any():
            return not point.any()
        # Corners are tested in order of size, so any near twin was tested a moment ago.
        if self._is_covered(point):
            return True
        self._known.append(self._farthest(weights).point)
        return self._is_covered(point)

    def _is_covered(self, point: Floats) -> bool:
        known = np.reshape(self._known, (-1, len(point)))
        return bool((known >= point - TOLERANCE / 2).all(axis=1).any())


def _volume(vertices: Floats) -> float:
    """Joggled points always have a hull, whose volume is off by about the joggle."""
    from scipy.spatial import ConvexHull, QhullError

    with suppress(QhullError):
        return float(ConvexHull(vertices, qhull_options="QJ").volume)
    raise SolverError("Qhull could not find the volume of the region.")
