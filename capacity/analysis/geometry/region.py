"""The shape of the region: its facets, vertices and volume, whole or in a slice."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.geometry.hulls import MAX_DIMENSION
from capacity.analysis.geometry.polytopes import HullTooLargeError
from capacity.analysis.geometry.region_result import Region
from capacity.analysis.geometry.sections import Shape, shape_of
from capacity.analysis.margins.anchors import OutsideError, find_anchor, require_servable
from capacity.analysis.margins.inequalities import Inequality
from capacity.lp.bounds import Cut
from capacity.lp.methods import Methods, solver_for
from capacity.model import Rates, Switch, values
from capacity.model.vectors import by_request, rate_vector, require_switch
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError, located
from capacity.support.text import listing, quote

MAX_VERTICES = 100_000

# A hull that is proved to be this near the region is the region.
_CONVERGED = 1e-6


def region(
    switch: Switch,
    axes: Sequence[str | int] | None = None,
    *,
    rates: Rates | None = None,
    time_limit: float | None = None,
) -> Region:
    """Find the facets, vertices and volume of the closure of the region.

    With `axes`, the names or positions of two or three request types, find the slice in which
    every other type keeps its rate in `rates`, or the switch's own. Features smaller than about
    1e-9 of an axis may be left out. After `time_limit` seconds, return the part found so far.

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
    budget = Budget(time_limit)
    try:
        shapes = _shapes(switch, free, held, budget)
    except OutsideError as error:
        why = f"the other rates are outside the region by themselves: {error}"
        nowhere = np.empty((0, len(free)))
        return Region(names, (), nowhere, 0.0, why, point, True, False, 0.0, switch)
    except HullTooLargeError as error:
        raise LimitError(
            f"the region is too large to write out: {error}. Take a slice through two or three "
            "request types with --axes."
        ) from None
    flat = sorted(set(free).difference(*(shape.requests for shape in shapes)))
    shapes += [Shape([i], [Cut(np.ones(1), 0.0)], np.zeros((1, 1)), 0.0) for i in flat]
    facets, vertices = _facets(switch, free, shapes), _vertices(free, shapes)
    volume = math.prod(shape.volume for shape in shapes)
    gap = max(shape.gap for shape in shapes)
    converged = gap <= _CONVERGED
    timed_out = not converged and budget.ran_out
    note = _why_flat(switch, flat, proved=math.isfinite(gap))
    return Region(names, facets, vertices, volume, note, point, converged, timed_out, gap, switch)


def _positions(switch: Switch, axes: Sequence[str | int]) -> list[int]:
    names = values.sequence(axes, "axes", '["alice-bob", "bob-carol"]')
    if len(names) not in (2, 3):
        raise InputError(f"axes must name two or three request types, not {len(names)}.")
    with located("axes"):
        positions = [_position(switch, name) for name in names]
    if len(set(positions)) < len(positions):
        repeated = switch.request_names[max(positions, key=positions.count)]
        raise InputError(f"axes names {quote(repeated)} twice.")
    return positions


def _position(switch: Switch, axis: object) -> int:
    """Find a type by its name or, if no type has that name, by its position counted from 0."""
    name = values.name(axis, "each")
    if name in switch.request_names or not name.isdecimal():
        return switch.request_index(name)
    if int(name) >= len(switch.requests):
        last = len(switch.requests) - 1
        raise InputError(f"there is no request type {name}. Positions run from 0 to {last}.")
    return int(name)


def _shapes(switch: Switch, free: list[int], held: Floats, budget: Budget) -> list[Shape]:
    """Return a shape for each group that has some of the free types."""
    methods, shapes = Methods(switch), []
    require_servable(methods, held)
    live = {i for i in free if not switch.why_unservable(i)}
    groups = methods.groups([*live, *np.flatnonzero(held)])
    parts = [(group, sorted(live.intersection(group.requests))) for group in groups]
    most = max((len(own) for _, own in parts), default=0)
    if most > MAX_DIMENSION:
        raise HullTooLargeError(f"{most:,} request types compete, and the limit is {MAX_DIMENSION}")
    for done, (group, own) in enumerate(parts):
        solver, time = solver_for(group), budget.part(1 / (len(parts) - done))
        if own:
            shapes.append(shape_of(solver, own, group.take(held), time))
        else:
            with time.spending(solver.exact) as deadline:
                find_anchor(solver, group.take(held), deadline)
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


def _why_flat(switch: Switch, flat: list[int], proved: bool) -> str | None:
    if not flat:
        return None
    if why := switch.why_unservable(flat[0]):
        return f"{switch.request_names[flat[0]]} can never be served: {why}."
    names = listing([switch.request_names[i] for i in flat])
    return (
        f"the other rates leave no room for {names}."
        if proved
        else f"no room was found for {names}."
    )
