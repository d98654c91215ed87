"""The result of `boundary`, and its report."""

import math
from dataclasses import dataclass, field

from capacity.model import Switch
from capacity.model.cautions import max_weight_note
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, figure, paragraph, rounded_up, sections
from simulate.evidence.verdicts import unservable
from simulate.wording import between, is_too_wide, percent, point_estimate, time_unit

_MOST_ROWS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Boundary(Result):
    """The largest multiple of a direction that a policy keeps stable.

    Attributes:
        scale: The estimate, always within the interval; NaN if time ran out before there was one.
        lower, upper: An interval that holds the true value with chance `confidence`, or more.
        precise: Whether the interval is as narrow as was asked for.
        boundary: `scale` times the direction.
    """

    scale: float
    lower: float
    upper: float
    confidence: float
    precise: bool
    policy: str
    seed: int
    requests: tuple[str, ...]
    boundary: Floats
    direction: Floats = field(repr=False)
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        if self.upper == 0:
            return paragraph(f"The scale is 0: {unservable(self.switch, self.direction)}.")
        if math.isnan(self.scale):
            return paragraph(
                "No estimate: time ran out first. No policy passes a scale of "
                f"{figure(rounded_up(self.upper, 3))}. Raise --time-limit. Seed {self.seed}."
            )
        interval = between(self.lower, self.upper)
        known = f"With {percent(self.confidence)} confidence the scale is {interval}"
        if is_too_wide(self.lower, self.upper):
            return paragraph(
                f"No estimate under {self.policy}: the search stopped while its interval was too "
                f"wide to name a figure. {known}. Raise --time-limit. Seed {self.seed}."
            )
        width = f"{figure(100 * (self.upper - self.lower) / self.scale, 2)}% wide"
        notes = [f"{known} ({width}).", f"Seed {self.seed}."]
        if not self.precise:
            notes.append("The search stopped short of the precision asked for.")
        scale = point_estimate(self.scale, self.lower, self.upper)
        headline = f"Under {self.policy}, the rates can be scaled by about {scale}."
        return sections(
            f"{headline}\n{paragraph(' '.join(notes))}",
            max_weight_note(self.switch, self.direction) if self.policy == "max-weight" else "",
            self._table(),
        )

    def _table(self) -> str:
        """Every type is scaled alike, so a long table starts with the busiest."""
        slot, per, _ = time_unit(self.switch)

        def row(name: str, rate: float) -> tuple[str, float, str]:
            scales = (self.scale, self.lower, self.upper)
            return name, rate, point_estimate(*(rate * scale for scale in scales))

        rates = self.direction / slot
        rows = list(map(row, self.requests, rates.tolist()))
        if len(rows) > _MOST_ROWS:
            rows.sort(key=lambda each: -each[1])
        total = row(f"All {len(rows):,} types", float(rates.sum()))
        header = ["Request", f"Rate {per}", "At the boundary"]
        return columns(header, rows, most=_MOST_ROWS, total=total)
