"""A polytope that is proved to lie under given points, where Qhull cannot find their hull.

The hull of joggled points will not do: it has thousands of facets for each true one, and nothing
tells which of them may be dropped. So cut the worst corners off a box, and then shrink what is left
until a mixture of the points covers every corner.
"""

import numpy as np

from capacity.analysis.geometry.polytopes import Polytope
from capacity.analysis.geometry.solids import TOLERANCE, Crossing, Solid
from capacity.lp.highs import LinearProgram
from capacity.support.arrays import Floats

# Time has usually run out already, so the cutting stops at either of these.
_MOST_CUTS, _MOST_CORNERS_TESTED = 100, 2_000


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
