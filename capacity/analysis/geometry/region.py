"""The shape of the region: its facets, vertices and volume, whole or in a slice."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from capacity.analysis.geometry.hulls import MAX_DIMENSION, HullTooLargeError
from capacity.analysis.geometry.region_result import Region
from capacity.analysis.geometry.sections import Shape, shape_of
from capacity.analysis.margins.anchors import OutsideError, find_anchor, require_servable
from capacity.analysis.margins.inequalities import Inequality
from capacity.lp.bounds import Cut
from capacity.lp.methods import Methods, generator_for
from capacity.model import Rates, Switch, values
from capacity.model.vectors import by_request, rate_vector, require_switch
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError, located
from capacity.support.text import listing, quote

MAX_VERTICES = 100_000


def region(
    switch: Switch, axes: Sequence[str] | None = None, *, rates: Rates | None = None
) -> Region:
    """Find the facets, vertices and volume of the closure of the region.

    With `axes`, the names of two or three request types, find the slice in which every other type
    keeps its rate in `rates`, or the switch's own. Features smaller than about 1e-11 of an axis,
    or 1e-9 in a slice, are left out.

    >>> region(Switch.from_arrays(p=[0.5, 1, 1], requests=[(0, 1), (0, 2)], q=[1, 0.8])).facets
    ([u1-u2] + [u1-u3]/0.8 <= 0.5,)
    """
    require_switch(switch)
    free = list(range(len(switch.requests))) if axes is None else _positions(switch, axes)
    point = switch.rates
    if rates is not None:
        point = by_request(switch, rates, "rates", switch.per_slot, math.nan)
    names = tuple(switch.request_names[i] for i in free)
    known = {n: r for n, r in zip(switch.request_names, point, strict=True) if not math.isnan(r)}
    held = rate_vector(switch, known | dict.fromkeys(names, 0.0))
    try:
        shapes = _shapes(switch, free, held)
    except OutsideError as error:
        note = f"the other rates are outside the region by themselves: {error}"
        return Region(names, (), np.empty((0, len(free))), 0.0, note, point, switch)
    except HullTooLargeError as error:
        raise LimitError(
            f"the region is too large to write out: {error}. Take a slice through two or three "
            "request types with --axes."
        ) from None
    flat = sorted(set(free).difference(*(shape.requests for shape in shapes)))
    shapes += [Shape([i], [Cut(np.ones(1), 0.0)], np.zeros((1, 1)), 0.0) for i in flat]
    facets, vertices = _facets(switch, free, shapes), _vertices(free, shapes)
    volume = math.prod(shape.volume for shape in shapes)
    return Region(names, facets, vertices, volume, _why_flat(switch, flat), point, switch)


def _positions(switch: Switch, axes: Sequence[str]) -> list[int]:
    names = values.sequence(axes, "axes", '["alice-bob", "bob-carol"]')
    if len(names) not in (2, 3):
        raise InputError(f"axes must name two or three request types, not {len(names)}.")
    with located("axes"):
        positions = [switch.request_index(values.name(name, "each")) for name in names]
    if len(set(positions)) < len(positions):
        repeated = switch.request_names[max(positions, key=positions.count)]
        raise InputError(f"axes names {quote(repeated)} twice.")
    return positions


def _shapes(switch: Switch, free: list[int], held: Floats) -> list[Shape]:
    """Return a shape for each group in which some of the free types have room."""
    methods, shapes = Methods(switch), []
    require_servable(methods, held)
    live = {i for i in free if not switch.why_unservable(i)}
    groups = methods.groups([*live, *np.flatnonzero(held)])
    parts = [(group, sorted(live.intersection(group.requests))) for group in groups]
    if (most := max((len(own) for _, own in parts), default=0)) > MAX_DIMENSION:
        raise HullTooLargeError(f"{most:,} request types compete, and the limit is {MAX_DIMENSION}")
    for group, own in parts:
        if not own:
            find_anchor(generator_for(group), group.take(held))
        elif shape := shape_of(generator_for(group), own, group.take(held)):
            shapes.append(shape)
        if math.prod(len(shape.vertices) for shape in shapes) > MAX_VERTICES:
            raise HullTooLargeError(f"it passes the limit of {MAX_VERTICES:,} vertices")
    return shapes


def _facets(switch: Switch, free: list[int], shapes: list[Shape]) -> tuple[Inequality, ...]:
    """Groups compete for nothing, so the region's facets are theirs. The shortest come first."""
    facets = [
        Inequality(np.equal.outer(free, shape.requests) @ cut.weights, cut.bound, switch, (*free,))
        for shape in shapes
        for cut in shape.facets
    ]
    facets.sort(key=lambda f: (np.count_nonzero(f.weights), (f.weights == 0).tolist(), f.bound))
    return tuple(facets)


def _vertices(free: list[int], shapes: list[Shape]) -> Floats:
    """Combine a vertex of each group in every way, and sort the result."""
    order = [request for shape in shapes for request in shape.requests]
    corners = np.array([np.concatenate(each) for each in product(*(s.vertices for s in shapes))])
    vertices = corners[:, [order.index(request) for request in free]]
    # Rounding keeps coordinates that differ only by noise from deciding the order.
    keys = (vertices / np.maximum(vertices.max(axis=0), np.finfo(float).tiny)).round(9)
    return vertices[np.lexsort(keys.T[::-1])]


def _why_flat(switch: Switch, flat: list[int]) -> str | None:
    if not flat:
        return None
    if why := switch.why_unservable(flat[0]):
        return f"{switch.request_names[flat[0]]} can never be served: {why}."
    return f"the other rates leave no room for {listing([switch.request_names[i] for i in flat])}."
