"""`region`: the facets, vertices and volume of the region, whole or in a slice.

The region is the product of its groups' regions, each of which `sections.py` finds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.geometry.inner import MAX_DIMENSION
from capacity.analysis.geometry.polytopes import HullTooLargeError
from capacity.analysis.geometry.sections import GroupSection, section_of
from capacity.analysis.margins.bracket import OutsideError, find_interior_point, require_servable
from capacity.analysis.margins.evidence import Inequality
from capacity.analysis.wording import gap_figure, why_not_converged
from capacity.lp.bounds import Cut
from capacity.lp.methods import Methods, solver_for
from capacity.model import Rates, Switch, values
from capacity.model.cautions import notes_on, scope_note
from capacity.model.vectors import by_request, rate_vector, require_switch
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError, located
from capacity.support.results import Result
from capacity.support.text import (
    columns,
    count,
    figure,
    listing,
    paragraph,
    quote,
    rounded_down,
    sections,
)

_FACETS_SHOWN = 40

MAX_VERTICES = 100_000

# A hull that is proved to be this near the region is the region.
_CONVERGED = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Region(Result):
    """The closure of the region, or a slice of it, in rates a slot.

    Attributes:
        axes: The request types that the weights and the vertices are over.
        facets: Every inequality that bounds it, other than λ ≥ 0.
        vertices: One to a row. An empty slice has none.
        note: Why it is flat or empty, if it is.
        rates: The operating point, for every type of the switch; NaN where there is none. A slice
            holds the types that are not axes at these rates.
        converged: If False, the facets, vertices and volume are those of the part that is proved
            servable, and rates just past a facet may be servable too.
        timed_out: Whether the time limit is why it is False.
        gap: All the servable rates fit in the part given, enlarged by this share.
    """

    axes: tuple[str, ...]
    facets: tuple[Inequality, ...]
    vertices: Floats
    volume: float
    note: str | None
    rates: Floats
    converged: bool
    timed_out: bool
    gap: float
    switch: Switch = field(repr=False)

    def latex(self) -> str:
        """Return the facets as a LaTeX `align*` environment, in rates a slot."""
        lines = (facet.latex().replace(r" \le ", r" &\le ") for facet in self.facets)
        caveat = [] if self.converged else ["% Only the part that is proved servable."]
        return "\n".join([*caveat, r"\begin{align*}", " \\\\\n".join(lines), r"\end{align*}"])

    def _report(self) -> str:
        if not len(self.vertices):
            empty = paragraph(f"The {self._what} is empty: {self.note}")
            return sections(empty, scope_note(self.switch))
        seconds = self.switch.slot_seconds or 1.0
        unit = "in Hz" if self.switch.slot_seconds else "a slot"
        shown = (replace(f, bound=f.bound / seconds) for f in self.facets[:_FACETS_SHOWN])
        lines = [f"Facets, where [name] is that type's rate {unit}:", *(f"  {f}" for f in shown)]
        if len(self.facets) > _FACETS_SHOWN:
            more = len(self.facets) - _FACETS_SHOWN
            lines.append(f"... and {more:,} more; --json or to_dict() has them all.")
        titles = [f"{axis} (Hz)" if self.switch.slot_seconds else axis for axis in self.axes]
        vertices = (self.vertices / seconds).tolist()
        rows = ([number, *vertex] for number, vertex in enumerate(vertices, 1))
        return sections(
            paragraph(self._headline()),
            notes_on(self.switch),
            "\n".join(lines),
            columns(["vertex", *titles], rows),
        )

    @property
    def _is_slice(self) -> bool:
        return len(self.axes) < len(self.rates)

    @property
    def _what(self) -> str:
        return f"slice through {listing(self.axes)}" if self._is_slice else "region"

    def _headline(self) -> str:
        subject = f"The {self._what}"
        if not self.converged:
            subject = f"The part of the {self._what} that is proved servable"
        vertices = f"{len(self.vertices):,} {'vertex' if len(self.vertices) == 1 else 'vertices'}"
        sentences = [
            f"{subject} has {count(len(self.facets), 'facet')}, {vertices} and {self._size()}."
        ]
        if self._is_slice:
            sentences.append("The other rates are held as given.")
        if not self.converged:
            extent = "by an unknown amount"
            if math.isfinite(self.gap):
                extent = f"by up to {gap_figure(self.gap)}"
            cause = why_not_converged(self.timed_out)
            sentences.append(f"The whole may reach further {extent}, because {cause}.")
        if self.note:
            sentences.append(f"It is flat: {self.note}")
        return " ".join(sentences)

    def _size(self) -> str:
        dimension, seconds = len(self.axes), self.switch.slot_seconds
        name = {1: "length", 2: "area"}.get(dimension, "volume")
        size = math.prod([self.volume, *[1 / (seconds or 1.0)] * dimension])
        written = figure(size, 6) if self.converged else figure(rounded_down(size, 3))
        if seconds is None:
            return f"{name} {written}"
        return f"{name} {written} {'Hz' if dimension == 1 else f'Hz^{dimension}'}"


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
        parts = _group_sections(switch, free, held, budget)
    except OutsideError as error:
        why = f"the other rates are outside the region by themselves: {error}"
        nowhere = np.empty((0, len(free)))
        return Region(names, (), nowhere, 0.0, why, point, True, False, 0.0, switch)
    except HullTooLargeError as error:
        raise LimitError(
            f"the region is too large to write out: {error}. Take a slice through two or three "
            "request types with --axes."
        ) from None
    flat = sorted(set(free).difference(*(part.requests for part in parts)))
    parts += [GroupSection([i], [Cut(np.ones(1), 0.0)], np.zeros((1, 1)), 0.0) for i in flat]
    facets, vertices = _facets(switch, free, parts), _vertices(free, parts)
    volume = math.prod(part.volume for part in parts)
    gap = max(part.gap for part in parts)
    converged = gap <= _CONVERGED
    timed_out = not converged and budget.ran_out
    note = _why_flat(switch, flat, proved=math.isfinite(gap))
    return Region(names, facets, vertices, volume, note, point, converged, timed_out, gap, switch)


def _positions(switch: Switch, axes: Sequence[str | int]) -> list[int]:
    """Read `axes` as the positions of two or three different request types."""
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


def _group_sections(
    switch: Switch, free: list[int], held: Floats, budget: Budget
) -> list[GroupSection]:
    """Return the section of each group that has some `free` types, and check the others' `held`."""
    methods, parts = Methods(switch), []
    require_servable(methods, held)
    live = {i for i in free if not switch.why_unservable(i)}
    groups = methods.groups([*live, *np.flatnonzero(held)])
    free_by_group = [(group, sorted(live.intersection(group.requests))) for group in groups]
    most = max((len(own) for _, own in free_by_group), default=0)
    if most > MAX_DIMENSION:
        raise HullTooLargeError(f"{most:,} request types compete, and the limit is {MAX_DIMENSION}")
    for done, (group, own) in enumerate(free_by_group):
        with budget.enforced():
            solver = solver_for(group)
        own_budget = budget.part(1 / (len(groups) - done))
        if own:
            parts.append(section_of(solver, own, group.take(held), own_budget))
        else:
            with own_budget.spending(solver.exact) as deadline:
                find_interior_point(solver, group.take(held), deadline)
        if math.prod(len(part.vertices) for part in parts) > MAX_VERTICES:
            raise HullTooLargeError(f"it passes the limit of {MAX_VERTICES:,} vertices")
    return parts


def _facets(switch: Switch, free: list[int], parts: list[GroupSection]) -> tuple[Inequality, ...]:
    """Return every group's facets, over all the free types, with the fewest terms first."""
    facets = [
        Inequality(np.equal.outer(free, part.requests) @ cut.weights, cut.bound, switch, (*free,))
        for part in parts
        for cut in part.facets
    ]
    facets.sort(key=lambda f: (np.count_nonzero(f.weights), (f.weights == 0).tolist(), f.bound))
    return tuple(facets)


def _vertices(free: list[int], parts: list[GroupSection]) -> Floats:
    """Combine a vertex of each group in every way, and sort the result."""
    order = [request for part in parts for request in part.requests]
    combined = np.array([np.concatenate(each) for each in product(*(s.vertices for s in parts))])
    vertices = combined[:, [order.index(request) for request in free]]
    # Rounding keeps coordinates that differ only by noise from deciding the order.
    keys = (vertices / np.maximum(vertices.max(axis=0), np.finfo(float).tiny)).round(9)
    return vertices[np.lexsort(keys.T[::-1])]


def _why_flat(switch: Switch, flat: list[int], proved: bool) -> str | None:
    """Say why the types `flat` can have no rate. Unless `proved`, a longer search might differ."""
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
