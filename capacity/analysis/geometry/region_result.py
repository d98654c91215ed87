"""The result of `region`, and its report."""

import math
from dataclasses import dataclass, field, replace

from capacity.analysis.doubt import share_of, why_open
from capacity.analysis.margins.inequalities import Inequality
from capacity.model import Switch
from capacity.model.cautions import heralding_note
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, count, figure, listing, paragraph, rounded_down, sections

_FACETS_SHOWN = 40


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
            return paragraph(f"The {self._what} is empty: {self.note}")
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
            heralding_note(self.switch),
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
        corners = f"{len(self.vertices):,} {'vertex' if len(self.vertices) == 1 else 'vertices'}"
        sentences = [
            f"{subject} has {count(len(self.facets), 'facet')}, {corners} and {self._size()}."
        ]
        if self._is_slice:
            sentences.append("The other rates are held as given.")
        if not self.converged:
            extent = "by an unknown amount"
            if math.isfinite(self.gap):
                extent = f"by up to {share_of(self.gap)}"
            sentences.append(
                f"The whole may reach further {extent}, because {why_open(self.timed_out)}."
            )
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
