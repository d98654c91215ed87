"""The result of `region`, and its report."""

from dataclasses import dataclass, field

from capacity.analysis.margins.inequalities import Inequality
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, count, listing, paragraph, sections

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
    """

    axes: tuple[str, ...]
    facets: tuple[Inequality, ...]
    vertices: Floats
    volume: float
    note: str | None
    rates: Floats
    switch: Switch = field(repr=False)

    def latex(self) -> str:
        """Return the facets as a LaTeX `align*` environment."""
        lines = (facet.latex().replace(r" \le ", r" &\le ") for facet in self.facets)
        return "\n".join([r"\begin{align*}", " \\\\\n".join(lines), r"\end{align*}"])

    def _report(self) -> str:
        whole = len(self.axes) == len(self.rates)
        what = "The region" if whole else f"The slice through {listing(self.axes)}"
        if not len(self.vertices):
            return paragraph(f"{what} is empty: {self.note}")
        size = {1: "length", 2: "area"}.get(len(self.axes), "volume")
        corners = f"{len(self.vertices):,} {'vertex' if len(self.vertices) == 1 else 'vertices'}"
        answer = f"{what} has {count(len(self.facets), 'facet')}, {corners} and {size} "
        answer += f"{self.volume:.6g}."
        if not whole:
            answer += " The other rates are held as given."
        if self.note:
            answer += f" It is flat: {self.note}"
        lines = [f"  {facet}" for facet in self.facets[:_FACETS_SHOWN]]
        if (more := len(self.facets) - _FACETS_SHOWN) > 0:
            lines.append(f"... and {more:,} more; --json or to_dict() has them all.")
        rows = ([number, *vertex] for number, vertex in enumerate(self.vertices.tolist(), 1))
        return sections(
            paragraph(answer),
            "\n".join(["Facets, where [name] is that type's rate a slot:", *lines]),
            columns(["vertex", *self.axes], rows),
        )
