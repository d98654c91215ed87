"""Outer approximation of a polytope P by cutting planes, in exact arithmetic.

Start from a box around P. Shoot a ray toward each vertex of the box, and if the vertex is not in P,
cut it off. When all the vertices are in P, what is left is P. This is the scheme of Benson (1998).

It is for the cases that defeat `inner.py`. When links are seldom up, the region is a box with
corners cut at many scales, down to rounding error. Its vertices then defeat any hull in floating
point, but it has few facets that matter.

Each cut takes off a vertex by more than the tolerance, and no later vertex lies beyond that cut.
Only so many such vertices fit in the box, so the search ends.
"""

from collections.abc import Callable

import numpy as np

from capacity.analysis.geometry.polytopes import (
    SPLIT,
    TOLERANCE,
    ExactPolytope,
    Polytope,
    RayExit,
    without_redundancy,
)
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline

# With a larger gap than this, the inner approximation is the better answer.
_LARGEST_GAP = 1e-5

RayOracle = Callable[[Floats], RayExit]


def outer_approximation(
    ray_exit: RayOracle, ceilings: Floats, deadline: Deadline
) -> Polytope | None:
    """Find P, or return None if time runs out first or the gap is large.

    `ray_exit` says where the ray through a point leaves P. `ceilings` bound P along each axis.
    """
    separator = _Separator(ray_exit, deadline)
    first_pass = ExactPolytope(ceilings)
    if not separator.cut_until_inside(first_pass):
        return None
    # Later cuts make some of the earlier ones needless. Should one be missed, it is found again.
    normals, _ = without_redundancy(np.array(first_pass.normals), first_pass.points, TOLERANCE / 10)
    outer = ExactPolytope(ceilings)
    for normal in normals:
        outer.cut(normal, float((first_pass.points @ normal).max()))
    if not separator.cut_until_inside(outer):
        return None
    return outer.shrunk(separator.gap)


class _Separator:
    """Tests the vertices of an outer approximation against P, and remembers those that passed.

    Attributes:
        gap: Any vertex that was neither shown to be in P nor cut off is in (1 + gap)·P.
    """

    def __init__(self, ray_exit: RayOracle, deadline: Deadline) -> None:
        self._ray_exit, self._deadline = ray_exit, deadline
        self._passed: set[bytes] = set()
        self.gap = 0.0

    def cut_until_inside(self, outer: ExactPolytope) -> bool:
        """Cut until every vertex is in P, or return False if time runs out or the gap is large."""
        while True:
            violated = self._violated_cut(outer)
            if self._must_stop:
                return False
            if violated is None:
                return True
            _, normal, bound = violated
            progress.report(f"{len(outer.normals):,} facets and {len(outer.points):,} corners")
            outer.cut(normal / normal.max(), bound / normal.max())

    @property
    def _must_stop(self) -> bool:
        return self._deadline.expired or self.gap > _LARGEST_GAP

    def _violated_cut(self, outer: ExactPolytope) -> RayExit | None:
        """Return a cut that takes off a vertex, or None if no vertex can be cut off.

        The outermost vertices are tried first, since their cuts take most away.
        """
        keys = outer.points.round(11) + 0.0  # Adding zero turns −0 into 0.
        points = np.where(outer.points > SPLIT, outer.points, 0.0)
        for vertex in np.argsort(-outer.points.sum(axis=1), kind="stable").tolist():
            point, key = points[vertex], keys[vertex].tobytes()
            if key in self._passed or not point.any() or self._must_stop:
                continue
            scale, normal, bound = ray_exit = self._ray_exit(point)
            if scale < 1 - TOLERANCE:
                if normal @ point > bound * (1 + TOLERANCE / 2):
                    return ray_exit
                self.gap = max(self.gap, 1 / max(scale, TOLERANCE) - 1)
            self._passed.add(key)
        return None
