"""The result of `threshold`, and its report."""

import decimal
from dataclasses import dataclass, field
from typing import Literal

from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.inequalities import Inequality
from capacity.model import Switch
from capacity.support.results import Result
from capacity.support.text import outward, paragraph

Fits = Literal["at least", "at most", "always", "never"]


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(Result):
    """The value of a key at which `scale` reaches 1.

    Attributes:
        fits: Which values the load fits at: "at least" or "at most" `value`, "always" or "never".
        value: In `unit`, and on the side that fits. None if it always or never does.
        scale: The margin at `value`; or else at the hardest value if it always fits, and at the
            easiest if it never does.
        bottleneck: The one at that same value, unless the rates there are all zero.
    """

    key: str
    fits: Fits
    value: float | None
    unit: str | None
    scale: float
    bottleneck: Inequality | None
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        if self.value is None:
            which, end = ("Every", "worst") if self.fits == "always" else ("No", "best")
            answer = f"{which} value of {self.key} lets the load fit. At {end}, the margin is"
        else:
            rounding = decimal.ROUND_UP if self.fits == "at least" else decimal.ROUND_DOWN
            value = self.value if isinstance(self.value, int) else outward(self.value, rounding, 7)
            unit = f" {self.unit}" if self.unit else ""
            answer = f"The load fits when {self.key} is {self.fits} {value}{unit}."
            answer += " The margin there is"
        why = explain(self.bottleneck, None) if self.bottleneck else ""
        return f"{paragraph(f'{answer} {self.scale:.7g}.')}\n{why}".strip()
