"""The result of `margin`, and its report."""

import decimal
from dataclasses import dataclass, field

from capacity.analysis.doubt import interval, share_of, why_open
from capacity.analysis.margins.bottlenecks import bottleneck_tables, explain
from capacity.analysis.margins.inequalities import Inequality
from capacity.analysis.margins.schedules import Schedule
from capacity.analysis.wording import percent
from capacity.lp.bounds import Bracket, relative_gap
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import outward, paragraph, sections


@dataclass(frozen=True, eq=False, repr=False)
class Margin(Result):
    """How far rates can move along a direction.

    Attributes:
        scale: The largest ρ with start + ρ·direction in the closure of the region. It equals
            `lower`, so it errs on the safe side.
        lower: `schedule` serves start + lower·direction.
        upper: `bottleneck` shows that nothing serves more than start + upper·direction.
        estimate: A best guess between the two, which is not proved.
        converged: Whether the bounds are as near as was asked.
        timed_out: Whether the time limit is why they are not.
        boundary: start + scale·direction.
    """

    scale: float
    lower: float
    upper: float
    estimate: float
    converged: bool
    timed_out: bool
    boundary: Floats
    bottleneck: Inequality
    direction: Floats
    start: Floats
    method: str
    schedule: Schedule = field(repr=False)
    switch: Switch = field(repr=False)
    _bracket: Bracket | None = field(repr=False)

    def _report(self) -> str:
        if self.start.any():
            rates = {"start": self.start, "direction": self.direction, "boundary": self.boundary}
            why = explain(self.bottleneck, None)
        else:
            rates = {"given": self.direction, "boundary": self.boundary}
            why = explain(self.bottleneck, self.direction)
        return sections(
            f"{paragraph(self._headline())}\n{why}\n{self._proof()}",
            bottleneck_tables(self.bottleneck, rates, self.direction),
        )

    def _headline(self) -> str:
        size = f"{self.scale:.7g}" if self.converged else interval(self.lower, self.upper)
        if self.start.any():
            return f"Margin: the start can move by {size} times the direction."
        if not self.converged or self.scale == 0:
            return f"Margin: the rates can be scaled by {size}."
        change = f"{percent(abs(self.scale - 1))} {'more' if self.scale >= 1 else 'less'}"
        return f"Margin: the rates can be scaled by {size}, {change} than given."

    def _proof(self) -> str:
        if self._bracket is not None and self._bracket.on_edge:
            return "The start is on the boundary, so the answer holds to within rounding."
        if self.converged:
            lower = outward(self.lower, decimal.ROUND_FLOOR)
            upper = outward(self.upper, decimal.ROUND_UP)
            return f"Proved to lie between {lower} and {upper}."
        width = share_of(relative_gap(self.lower, self.upper)) if self.lower else "far"
        return paragraph(
            f"Both ends are proved: a schedule reaches the first, and none passes the second. They "
            f"are {width} apart, because {why_open(self.timed_out)}. The estimate, which is not "
            f"proved, is {self.estimate:.4g}."
        )
