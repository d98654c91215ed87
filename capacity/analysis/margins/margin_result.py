"""The result of `margin`, and its report."""

from dataclasses import dataclass, field

from capacity.analysis.doubt import have_met, margin_figure, share_of, why_open
from capacity.analysis.margins.bottlenecks import bottleneck_tables, explain
from capacity.analysis.margins.inequalities import Inequality
from capacity.analysis.margins.schedules import Schedule
from capacity.analysis.wording import percent
from capacity.lp.bounds import Bracket, relative_gap
from capacity.model import Switch
from capacity.model.cautions import heralding_note
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import (
    figure,
    known_digits,
    paragraph,
    rounded_down,
    rounded_up,
    sections,
)


@dataclass(frozen=True, eq=False, repr=False)
class Margin(Result):
    """How far rates can move along a direction.

    Attributes:
        scale: The largest ρ with start + ρ·direction in the closure of the region. It equals
            `lower`, so it errs on the safe side.
        lower: `schedule` serves start + lower·direction.
        upper: `bottleneck` shows that nothing serves more than start + upper·direction.
        estimate: An extrapolation between the two, which is not proved; or `lower`, if no method
            supports one.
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
        # Until the bounds meet, `boundary` is only a load that is proved servable.
        reached = "boundary" if self._met else "servable"
        if self.start.any():
            rates = {"start": self.start, "direction": self.direction, reached: self.boundary}
            why = explain(self.bottleneck, None)
        else:
            rates = {"given": self.direction, reached: self.boundary}
            why = explain(self.bottleneck, self.direction)
        return sections(
            f"{paragraph(self._headline())}\n{why}\n{self._proof()}",
            heralding_note(self.switch, None if self.start.any() else self.direction),
            bottleneck_tables(self.bottleneck, rates, self.direction, lower_bound="servable"),
        )

    @property
    def _met(self) -> bool:
        return have_met(self.lower, self.upper)

    def _headline(self) -> str:
        size = margin_figure(self.lower, self.upper)
        if self.start.any():
            return f"Margin: the start can move by {size} times the direction."
        if not self._met or self.scale in (0, 1):
            return f"Margin: the rates can be scaled by {size}."
        change = f"{percent(abs(self.scale - 1))} {'more' if self.scale >= 1 else 'less'}"
        return f"Margin: the rates can be scaled by {size}, {change} than given."

    def _proof(self) -> str:
        if self._bracket is not None and self._bracket.on_edge:
            return "The start is on the boundary, so the answer holds to within rounding."
        if self._met:
            lower, upper = rounded_down(self.lower, 10), rounded_up(self.upper, 10)
            return f"Proved to lie between {figure(lower, 10)} and {figure(upper, 10)}."
        gap = relative_gap(self.lower, self.upper)
        width = f"{share_of(gap)} apart" if gap < 10 else "far apart"
        cause = "that is as near as was asked" if self.converged else why_open(self.timed_out)
        text = (
            "Both ends are proved: a schedule reaches the first, and none passes the second. They "
            f"are {width}, because {cause}."
        )
        if self.estimate > self.lower:
            estimate = figure(self.estimate, known_digits(self.lower, self.upper))
            text += f" The estimate, which is not proved, is {estimate}."
        return paragraph(text)
