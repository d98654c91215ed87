"""The result of `boundary`, and its report."""

import math
from dataclasses import dataclass, field

from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, paragraph
from simulate.evidence.verdicts import unservable
from simulate.wording import percent, time_unit


@dataclass(frozen=True, eq=False, repr=False)
class Boundary(Result):
    """The largest multiple of a direction that a policy keeps stable.

    Attributes:
        scale: The estimate; NaN if time ran out before there was one.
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
        if math.isnan(self.scale):
            return f"No estimate: time ran out first. Raise --time-limit. Seed {self.seed}."
        if self.upper == 0:
            return paragraph(f"The scale is 0: {unservable(self.switch, self.direction)}.")
        slot, per, _ = time_unit(self.switch)
        width = f"{100 * (self.upper - self.lower) / self.scale:.2g}% wide"
        shortfall = "" if self.precise else " The search stopped short of the precision asked for."
        rows = zip(self.requests, self.direction / slot, self.boundary / slot, strict=True)
        return "\n".join(
            [
                f"Under {self.policy}, the rates can be scaled by about {self.scale:.4g}.",
                paragraph(
                    f"With {percent(self.confidence)} confidence the scale is between "
                    f"{self.lower:.4g} and {self.upper:.4g} ({width}). Seed {self.seed}.{shortfall}"
                ),
                "",
                columns(["Request", f"Rate {per}", "At the boundary"], rows, most=12),
            ]
        )
