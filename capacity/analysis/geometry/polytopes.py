"""What both ways of finding a polytope share. Nothing here knows what a switch is.

The polytope holds the origin, lies in x ≥ 0, is closed under lowering any coordinate, and reaches
about 1 along each axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import LimitError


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
