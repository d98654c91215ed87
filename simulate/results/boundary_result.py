"""The result of `boundary`, and its report."""

import math
from dataclasses import dataclass, field

from capacity.model import Switch, hardware_of
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, paragraph, sections
from simulate.evidence.verdicts import unservable
from simulate.wording import is_too_wide, percent, time_unit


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
                f"No estimate: time ran out first. No policy passes a scale of {self.upper:.4g}. "
                f"Raise --time-limit. Seed {self.seed}."
            )
        known = (
            f"With {percent(self.confidence)} confidence the scale is between {self.lower:.4g} and "
            f"{self.upper:.4g}"
        )
        if is_too_wide(self.lower, self.upper):
            return paragraph(
                f"No estimate under {self.policy}: the search stopped while its interval was too "
                f"wide to name a figure. {known}. Raise --time-limit. Seed {self.seed}."
            )
        slot, per, _ = time_unit(self.switch)
        width = f"{100 * (self.upper - self.lower) / self.scale:.2g}% wide"
        notes = [f"{known} ({width}).", f"Seed {self.seed}."]
        if not self.precise:
            notes.append("The search stopped short of the precision asked for.")
        if hardware_of(self.switch).keeps_pairs and self.policy == "max-weight":
            notes.append("Links keep pairs, so another policy may reach further: try schedule.")
        headline = f"Under {self.policy}, the rates can be scaled by about {self.scale:.4g}."
        rows = zip(self.requests, self.direction / slot, self.boundary / slot, strict=True)
        return sections(
            f"{headline}\n{paragraph(' '.join(notes))}",
            columns(["Request", f"Rate {per}", "At the boundary"], rows, most=12),
        )
