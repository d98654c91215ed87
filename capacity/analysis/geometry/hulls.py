"""Finding a polytope from its support function. Nothing here knows what a switch is.

The polytope holds the origin, lies in x ≥ 0, is closed under lowering any coordinate, and reaches
exactly 1 along each axis. The search keeps the hull of the points found so far, and asks for the
farthest point beyond each facet. When no facet moves, the hull is the polytope.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from capacity.support import progress
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import LimitError, SolverError

# Qhull's time and memory follow the simplices on the hull, which can far outnumber its facets.
# The limit holds up to six dimensions. Above that each simplex costs more, and the limit falls.
MAX_SIMPLICES = 250_000
MAX_DIMENSION = 12

Farthest = Callable[[Floats], Floats]


class HullTooLargeError(LimitError):
    """The polytope has too many faces to list."""


@dataclass(frozen=True, eq=False)
class Polytope:
    """The outward normals of the facets other than x ≥ 0, the vertices, and the volume."""

    normals: Floats
    vertices: Floats
    volume: float


def refine(farthest: Farthest, dimension: int, tolerance: float) -> Polytope:
    """Find the polytope on which `farthest(w)` maximises w·x, for any w ≥ 0.

    Features smaller than `tolerance` are left out.
    """
    points = np.vstack([np.zeros(dimension), np.eye(dimension)])
    if dimension == 1:
        return Polytope(np.ones((1, 1)), points, 1.0)
    settled: set[bytes] = set()
    while True:
        hull = _hull(points)
        points = points[hull.vertices]
        normals = np.unique(hull.equations[:, :-1], axis=0)
        normals = normals[normals.max(axis=1) > tolerance]
        # Few enough new points that the next hull cannot be many times the limit.
        found = _beyond(farthest, points, normals, settled, tolerance, 2 + len(points) // dimension)
        if not len(found):
            return _pruned(np.maximum(normals, 0.0), points, float(hull.volume), tolerance)
        points = np.vstack([points, found])


def _hull(points: Floats) -> Any:
    from scipy.spatial import ConvexHull, QhullError

    try:
        hull = ConvexHull(points)
    except QhullError:
        try:  # Nearly coplanar points can defeat merging. Joggling always gives some hull.
            hull = ConvexHull(points, qhull_options="QJ")
        except QhullError:
            raise SolverError("Qhull could not build the hull of the region.") from None
    if len(hull.simplices) > (limit := int(MAX_SIMPLICES * min(1.0, 6 / points.shape[1]) ** 6)):
        raise HullTooLargeError(
            f"its hull passed the limit of {limit:,} simplices, with {len(points):,} "
            "vertices found so far"
        )
    return hull


def _beyond(
    farthest: Farthest,
    points: Floats,
    normals: Floats,
    settled: set[bytes],
    tolerance: float,
    most: int,
) -> Floats:
    """Return up to `most` points that lie beyond facets, and note the facets that have none."""
    known = points
    for number, normal in enumerate(normals):
        if len(known) - len(points) == most:
            break
        level = (points @ normal).max() + tolerance
        if (key := normal.round(13).tobytes()) in settled or (known @ normal).max() > level:
            continue
        progress.report(f"{len(known):,} vertices; testing facet {number + 1:,}")
        # Where a normal points inward, the farthest point has that coordinate at zero.
        point = farthest(np.maximum(normal, 0.0)) * (normal > 0)
        if point @ normal > level:
            known = np.vstack([known, point])
        else:
            settled.add(key)
    return known[len(points) :]


def _pruned(normals: Floats, points: Floats, volume: float, tolerance: float) -> Polytope:
    """Drop the facets and points that only rounding made, by what touches what."""
    heights = normals @ points.T
    on_facet = heights >= heights.max(axis=1, keepdims=True) - tolerance
    on_axis_plane = tolerance >= points.T
    facets = _maximal(np.vstack([on_axis_plane, on_facet])) - len(on_axis_plane)
    facets = facets[facets >= 0]
    vertices = _maximal(np.vstack([on_axis_plane, on_facet[facets]]).T)
    return Polytope(normals[facets], np.where(on_axis_plane.T, 0.0, points)[vertices], volume)


def _maximal(sets: Bools) -> Ints:
    """Return the rows that no other row contains, and the first of any that are equal."""
    bits, kept = np.packbits(sets, axis=1), list[int]()
    for row in np.argsort(-sets.sum(axis=1), kind="stable").tolist():
        if (bits[row] & ~bits[kept]).any(axis=1).all():
            kept.append(row)
    return np.sort(np.array(kept, dtype=np.int64))
