"""What both ways of finding a polytope share. Nothing here knows what a switch is.

The polytope holds the origin, lies in x ≥ 0, is closed under lowering any coordinate, and reaches
about 1 along each axis.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import LimitError, SolverError

MAX_CORNERS = 30_000

# A vertex that is outside by less than this share is in. It is well above a margin's gap.
TOLERANCE = 2e-8

# The bounds of cuts are rounded, which splits a vertex into corners that are this near each other.
SPLIT = 1e-10

# Inequalities are rounded outward to whole multiples of one over this.
_GRID = 2**62


class Extreme(NamedTuple):
    """A point of the polytope that is far along some weights, and a bound on the farthest."""

    point: Floats
    bound: float


Farthest = Callable[[Floats], Extreme]


class HullTooLargeError(LimitError):
    """The polytope has too many faces to list."""


@dataclass(frozen=True, eq=False)
class Polytope:
    """A polytope that lies inside the true one, to within its tolerance.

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


def pruned(normals: Floats, points: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Drop the facets and points that only rounding made, by what touches what."""
    # What is left of a normal that leaned on x ≥ 0 can be so short that it would touch everything.
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    heights = normals @ points.T
    on_facet = heights >= heights.max(axis=1, keepdims=True) - tolerance
    on_axis_plane = tolerance >= points.T
    facets = _maximal(np.vstack([on_axis_plane, on_facet])) - len(on_axis_plane)
    facets = facets[facets >= 0]
    vertices = _maximal(np.vstack([on_axis_plane, on_facet[facets]]).T)
    return normals[facets], np.where(on_axis_plane.T, 0.0, points)[vertices]


def _maximal(sets: Bools) -> Ints:
    """Return the rows that no other row contains, and the first of any that are equal."""
    kept = list[int]()
    holders = [0] * sets.shape[1]  # For each member, a bit for each kept row that has it.
    for row in np.argsort(-sets.sum(axis=1), kind="stable").tolist():
        members, own_bit = sets[row].nonzero()[0].tolist(), 1 << len(kept)
        containing = own_bit - 1
        for member in members:
            containing &= holders[member]
        if not containing:
            kept.append(row)
            for member in members:
                holders[member] |= own_bit
    return np.sort(np.array(kept, dtype=np.int64))


class Crossing(NamedTuple):
    """A multiple of some point that is in the polytope, and a normal·x ≤ bound near its edge."""

    scale: float
    normal: Floats
    bound: float


class Solid:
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

    def shrunk(self, share: float) -> Polytope:
        """Return the polytope that, enlarged by `share`, is this solid."""
        facets, corners = pruned(np.array(self.normals), self.points, SPLIT)
        vertices = corners / (1 + share)
        return Polytope(facets, vertices, _volume(vertices), TOLERANCE, share)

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


def _volume(vertices: Floats) -> float:
    """Joggled points always have a hull, whose volume is off by about the joggle."""
    from scipy.spatial import ConvexHull, QhullError

    with suppress(QhullError):
        return float(ConvexHull(vertices, qhull_options="QJ").volume)
    raise SolverError("Qhull could not find the volume of the region.")
