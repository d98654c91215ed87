"""The result of `threshold`, and its report."""

from dataclasses import dataclass, field
from typing import Literal

from capacity.analysis.design.dial import ENDS
from capacity.analysis.doubt import margin_figure, why_open
from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.inequalities import Inequality
from capacity.model import Switch
from capacity.model.settings import find_key
from capacity.support.results import Result
from capacity.support.text import figure, known_digits, paragraph, rounded_down, rounded_up

Fits = Literal["at least", "at most", "always", "never", "undecided"]

_KEYS_OF_ROUNDS = ("fidelity", "target", "channels", "buffer", "memories", "min_fidelity")


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(Result):
    """The value of a key at which `scale` reaches 1.

    Attributes:
        fits: Which values the load fits at: "at least" or "at most" `value`, "always" or "never".
            "undecided" if no value was proved to fit, and not all were proved not to.
        value: In `unit`, and proved to fit. None unless `fits` is "at least" or "at most".
        fails_at: The nearest value that was proved not to fit. The threshold lies between the two.
        scale, upper: Bounds on the margin at `value`; or else at the hardest value if it always
            fits, and otherwise at the easiest that was tried.
        converged: Whether the threshold is found, and not merely bounded.
        timed_out: Whether the time limit is why it is not.
        bottleneck: The one at that same value, unless the rates there are all zero.
    """

    key: str
    fits: Fits
    value: float | None
    fails_at: float | None
    unit: str | None
    scale: float
    upper: float
    converged: bool
    timed_out: bool
    bottleneck: Inequality | None
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        return f"{self._answer()}\n{self._caveat()}".strip()

    def _caveat(self) -> str:
        if not _shifts_rounds(self.switch, self.key):
            return ""
        return paragraph(
            f"Note: {self.key} has a say in which links are purified, so the margin may fall as "
            "well as rise with it, and only the values that were tried are proved. Sweep it to see."
        )

    def _answer(self) -> str:
        if not self.converged:
            return paragraph(self._bounds())
        margin = margin_figure(self.scale, self.upper)
        if self.value is not None:
            answer = f"{self._where_it_fits(self.value)} The margin there is {margin}."
        else:
            which, end = ("Every", "worst") if self.fits == "always" else ("No", "best")
            answer = (
                f"{which} value of {self.key} lets the load fit. At {end}, the margin is {margin}."
            )
        why = explain(self.bottleneck, None) if self.bottleneck else ""
        return f"{paragraph(answer)}\n{why}".strip()

    def _bounds(self) -> str:
        sentences = [f"Undecided: no value of {self.key} was proved to let the load fit."]
        if self.value is not None:
            sentences = [self._where_it_fits(self.value), "That rests on a lower bound."]
        if self.fails_at is not None:
            failing = self._written(self.fails_at, up=self._more_is_worse)
            sentences.append(f"It is proved not to fit at {failing}.")
        which = "between" if self.value is not None and self.fails_at is not None else "left"
        sentences.append(f"The values {which} are in doubt, because {why_open(self.timed_out)}.")
        return " ".join(sentences)

    def _where_it_fits(self, value: float) -> str:
        fitting = self._written(value, up=not self._more_is_worse)
        return f"The load fits when {self.key} is {self.fits} {fitting}."

    @property
    def _more_is_worse(self) -> bool:
        hardest, easiest = ENDS[find_key(self.switch, self.key).field]
        return hardest > easiest

    def _written(self, value: float, *, up: bool) -> str:
        """Write a value as a switch file takes it, rounded away from the values in doubt."""
        digits = 7
        if not self.converged and self.value is not None and self.fails_at is not None:
            digits = min(known_digits(self.value, self.fails_at), digits)
        unit = self.unit
        if unit == "s" and value < 1:
            value, unit = (value * 1e3, "ms") if value >= 1e-3 else (value * 1e6, "us")
        number = str(value)
        if not isinstance(value, int):
            short = rounded_up(value, digits) if up else rounded_down(value, digits)
            number = figure(short, digits, commas=False)
        if unit == "slots" and number == "1":
            unit = "slot"
        return f"{number} {unit}" if unit else number


def _shifts_rounds(switch: Switch, text: str) -> bool:
    """Tell whether a key can move a round of purification from one link to another."""
    key, purification = find_key(switch, text), switch.purification
    if purification is None or purification.stage == "after" or key.field not in _KEYS_OF_ROUNDS:
        return False
    if all(link.rounds is not None for link in switch.links):
        return False
    kinds = {(link.fidelity, link.most_pairs, link.rounds) for link in switch.links}
    limited = key.field == "memories" or switch.memories is not None
    return len(kinds) > 1 or key.position is not None or limited
