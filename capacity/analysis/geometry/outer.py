"""Finding a polytope from the outside, in exact arithmetic, where Qhull cannot from the inside.

When links are seldom up, the region is a box with corners cut at many scales, down to rounding
error. Its vertices then defeat any hull in floating point, but it has few facets that matter. So
start from the box, and cut off each vertex that is not in the polytope, until all are.

Each cut takes off a vertex by more than the tolerance, and no later vertex lies beyond that cut.
Only so many such vertices fit in the box, so the search ends.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from capacity.analysis.geometry.polytopes import (
    SPLIT,
    TOLERANCE,
    Crossing,
    Farthest,
    Polytope,
    Solid,
    pruned,
)
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline

# With more doubt than this, a hull found from the inside is the better answer.
_MOST_DOUBT = 1e-5

_POINTS_RECALLED = 100

Crosses = Callable[[Floats], Crossing]


def carve(
    farthest: Farthest, crossing: Crosses, ceilings: Floats, deadline: Deadline
) -> Polytope | None:
    """Find the polytope, or return None if time runs out first or it is left in much doubt."""
    carver = _Carver(farthest, crossing, deadline)
    rough = Solid(ceilings)
    if not carver.finish(rough):
        return None
    # Later cuts make some of the earlier ones needless. Should one be missed, it is found again.
    normals, _ = pruned(np.array(rough.normals), rough.points, TOLERANCE / 10)
    solid = Solid(ceilings)
    for normal in normals:
        solid.cut(normal, float((rough.points @ normal).max()))
    if not carver.finish(solid):
        return None
    return solid.shrunk(carver.doubt)


class _Carver:
    """Tests corners, and remembers those that are in.

    Attributes:
        doubt: The corners that could not be cut off are proved to be in once shrunk by this share.
    """

    def __init__(self, farthest: Farthest, crossing: Crosses, deadline: Deadline) -> None:
        self._farthest, self._crossing, self._deadline = farthest, crossing, deadline
        self._inside: set[bytes] = set()
        self._known: deque[Floats] = deque(maxlen=_POINTS_RECALLED)
        self.doubt = 0.0

    def finish(self, solid: Solid) -> bool:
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
        return self._deadline.expired or self.doubt > _MOST_DOUBT

    def _first_outside(self, solid: Solid) -> Crossing | None:
        """Try the outermost corners first, whose cuts take most away."""
        outward = np.vstack([-np.eye(solid.points.shape[1]), solid.normals])
        keys = solid.points.round(11) + 0.0
        points = np.where(solid.points > SPLIT, solid.points, 0.0)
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
