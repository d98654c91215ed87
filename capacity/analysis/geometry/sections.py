"""One group's part of the region, or of a slice through it, as a polytope in rates."""

from dataclasses import dataclass

import numpy as np

from capacity.analysis.geometry.hulls import refine
from capacity.analysis.margins.anchors import find_anchor
from capacity.lp.bounds import ROUNDING, Cut, Goal, simple_weights
from capacity.lp.generation import Generator, Search
from capacity.support import progress
from capacity.support.arrays import Floats

# Each is a share of an axis's extent. The oracle is good to about 1e-13, and a search to its gap.
_ORACLE_TOLERANCE, _SEARCH_TOLERANCE, _GAP = 1e-11, 1e-9, 1e-10


@dataclass(frozen=True, eq=False)
class Shape:
    """A polytope over some request types. `requests` gives the position of each in the switch."""

    requests: list[int]
    facets: list[Cut]
    vertices: Floats
    volume: float


def shape_of(generator: Generator, free: list[int], held: Floats) -> Shape | None:
    """Find the rates that the types `free` can have beside the rates `held` of the group's others.

    Types that have no room are left out of the shape, and if none has any there is no shape.
    Raises OutsideError if `held` cannot be served.
    """
    section = _Section(generator, free, held)
    roomy = section.extent > _SEARCH_TOLERANCE * section.solo
    if not roomy.any():
        return None
    if not roomy.all():
        return shape_of(generator, np.array(free)[roomy].tolist(), held)
    extent = section.extent
    tolerance = _ORACLE_TOLERANCE
    if held.any():
        tolerance = max(_SEARCH_TOLERANCE, 10 * ROUNDING * float((section.solo / extent).max()))
    polytope = refine(lambda w: section.best(w / extent) / extent, len(free), tolerance)
    vertices = polytope.vertices * extent
    facets = [section.facet(normal / extent, vertices, tolerance) for normal in polytope.normals]
    return Shape(free, facets, vertices, polytope.volume * float(extent.prod()))


class _Section:
    """The support function of a group's region, with the rates of some of its types held."""

    def __init__(self, generator: Generator, free: list[int], held: Floats) -> None:
        group = generator.group
        self._oracle = generator.oracle
        self._axes = np.equal.outer(group.requests, free).astype(float)
        self.q, self.solo = group.q @ self._axes, generator.solos.rates @ self._axes
        self._search = None
        if held.any():
            with progress.watch(None):
                held = held * min(1.0, find_anchor(generator, held).room)
            self._search = Search(generator, held, self._axes)
        self.extent = np.array([self.best(axis) @ axis for axis in np.eye(len(free))])

    def best(self, weights: Floats) -> Floats:
        """Return the free rates that maximise weights·λ."""
        if self._search is None:
            rates: Floats = self._oracle.reply(self._axes @ weights).rule.service @ self._axes
            return rates
        with progress.watch(None):
            return self._search.maximise(weights, Goal(_GAP)).amounts

    def facet(self, weights: Floats, vertices: Floats, tolerance: float) -> Cut:
        """Return the facet with this normal, in whole numbers if they touch the same vertices."""
        weights = np.where(weights * self.extent > ROUNDING, weights, 0.0)
        if (simple := simple_weights(weights, self.q, self.extent)) is not None:
            rough, tidy = vertices @ weights, vertices @ simple
            if tidy[rough >= rough.max() - tolerance].min() >= tidy.max() * (1 - 4 * tolerance):
                weights = simple
        weights = weights / (weights * self.q).max()
        return Cut(weights, float((vertices @ weights).max()))
