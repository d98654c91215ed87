"""Polytopes that are known only through oracles, and one that is kept in exact arithmetic.

Nothing here, in `inner.py` or in `outer.py` knows what a switch is. The polytope P that they look
for lies in x ≥ 0, holds the origin, is closed under lowering any coordinate, and extends to about 1
along each axis.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import LimitError, SolverError

MAX_EXACT_VERTICES = 30_000

# A vertex that is outside by less than this share is in. It is well above a margin's gap.
TOLERANCE = 2e-8

# The bounds of cuts are rounded, which splits a vertex into several that are this near each other.
SPLIT = 1e-10

# Inequalities are rounded outward to whole multiples of one over this.
_GRID = 2**62


class Support(NamedTuple):
    """For some weights w: a point of P with a large w·x, and an upper bound on w·x over P."""

    point: Floats
    bound: float


SupportOracle = Callable[[Floats], Support]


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


def without_redundancy(normals: Floats, points: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Of these normals and points, return those that are facets and vertices of the hull.

    A normal is redundant if another's face holds all of its points, and a point is if another lies
    on all of its facets. Within `tolerance` of a plane counts as on it, so those that only rounding
    made go too. The normals are returned at unit length.
    """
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
    """Each row marks a set. Return the rows that no other contains, and the first of equal ones."""
    maximal = set[int]()
    holding = [set[int]() for _ in range(sets.shape[1])]  # The maximal rows with each member.
    for row in np.argsort(-sets.sum(axis=1), kind="stable").tolist():
        members = np.flatnonzero(sets[row]).tolist()
        if not maximal.intersection(*(holding[member] for member in members)):
            maximal.add(row)
            for member in members:
                holding[member].add(row)
    return np.array(sorted(maximal), dtype=np.int64)


class RayExit(NamedTuple):
    """Where the ray through a point leaves P.

    scale·point is in P, and normal·x ≤ bound is valid for P and is nearly tight there.
    """

    scale: float
    normal: Floats
    bound: float


class ExactPolytope:
    """A box cut by half-spaces, with all its vertices, in exact arithmetic.

    It is kept by the double description method (Motzkin, Raiffa, Thompson and Thrall 1953).
    A vertex is a row of whole numbers: its coordinates, and then their common denominator.

    Attributes:
        normals: Of the half-spaces other than x ≥ 0.
        points: The vertices in floating point.
        touching: For each vertex, the half-spaces on whose planes it lies. x ≥ 0 come first.
    """

    def __init__(self, ceilings: Floats) -> None:
        self._dimension = len(ceilings)
        self.normals = list(np.eye(self._dimension))
        at_ceiling = np.array(list(np.ndindex((2,) * self._dimension)), dtype=bool)
        tops = np.array([math.ceil(top * _GRID) for top in ceilings.tolist()], dtype=object)
        self._vertices = np.insert(at_ceiling * tops, self._dimension, _GRID, axis=1)
        self.points: Floats = at_ceiling * ceilings
        self.touching: Bools = np.hstack([~at_ceiling, at_ceiling])

    def cut(self, normal: Floats, bound: float) -> None:
        """Keep the part with normal·x ≤ bound. Each edge that the plane crosses gives a vertex."""
        plane = [-math.floor(weight * _GRID) for weight in normal.tolist()]
        slack = self._vertices @ np.array([*plane, math.ceil(bound * _GRID)], dtype=object)
        inside, outside = self._edges(np.flatnonzero(slack > 0), np.flatnonzero(slack < 0))
        # The point of each such edge at which the slack is zero, in lowest terms.
        new = (
            slack[inside, None] * self._vertices[outside]
            - slack[outside, None] * self._vertices[inside]
        )
        new //= np.array([math.gcd(*vertex) for vertex in new], dtype=object)[:, None]
        remaining = slack >= 0
        shared = self.touching[inside] & self.touching[outside]
        on_plane = np.append(slack[remaining] == 0, np.ones(len(new), dtype=bool))
        self.touching = np.column_stack([np.vstack([self.touching[remaining], shared]), on_plane])
        self._vertices = np.vstack([self._vertices[remaining], new])
        self.points = np.vstack([self.points[remaining], (new[:, :-1] / new[:, -1:]).astype(float)])
        self.normals.append(normal)
        if len(self.points) > MAX_EXACT_VERTICES:
            raise HullTooLargeError(f"it passed the limit of {MAX_EXACT_VERTICES:,} corners")

    def shrunk(self, share: float) -> Polytope:
        """Return the polytope that, enlarged by `share`, is this one."""
        facets, vertices = without_redundancy(np.array(self.normals), self.points, SPLIT)
        vertices = vertices / (1 + share)
        return Polytope(facets, vertices, _volume(vertices), TOLERANCE, share)

    def _edges(self, these: Ints, those: Ints) -> tuple[Ints, Ints]:
        """Return the ends of each edge from one of the vertices `these` to one of `those`.

        Two vertices are adjacent if no third lies on all the planes that they share.
        """
        by_plane, ends = np.ascontiguousarray(self.touching.T), []
        for that in those.tolist():
            on_its_planes = by_plane[self.touching[that]]
            may_adjoin = on_its_planes.sum(axis=0, dtype=np.int16) >= self._dimension - 1
            candidates = on_its_planes[:, may_adjoin]
            for this in these[may_adjoin[these]].tolist():
                if np.count_nonzero(candidates[on_its_planes[:, this]].all(axis=0)) == 2:
                    ends.append((this, that))
        first, second = np.array(ends, dtype=np.int64).reshape(-1, 2).T
        return first, second


def _volume(vertices: Floats) -> float:
    """Return the volume of the vertices' hull.

    Qhull joggles them, so that it always finds a hull. The volume is off by about the joggle.
    """
    from scipy.spatial import ConvexHull, QhullError

    with suppress(QhullError):
        return float(ConvexHull(vertices, qhull_options="QJ").volume)
    raise SolverError("Qhull could not find the volume of the region.")
