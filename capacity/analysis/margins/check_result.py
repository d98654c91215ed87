"""The results of `check` and `margin`, and their reports."""

import decimal
from dataclasses import dataclass, field
from typing import Literal

from capacity.analysis.description import hardware_note, request_table
from capacity.analysis.margins.bottlenecks import Inequality, explain, weight_column
from capacity.analysis.margins.bracket import Bracket
from capacity.analysis.margins.schedules import Schedule
from capacity.analysis.margins.table_b import Table, strict_table
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.errors import InputError
from capacity.support.results import Result
from capacity.support.text import columns, outward, paragraph, sections

Status = Literal["inside", "boundary", "outside", "undecided"]

_VERDICTS = {True: "Feasible", False: "Not feasible", None: "Undecided"}


@dataclass(frozen=True, eq=False, repr=False)
class Margin(Result):
    """How far rates can move along a direction.

    Attributes:
        scale: The largest ρ with start + ρ·direction in the closure of the region. It equals
            `lower`, so it errs on the safe side.
        lower: `schedule` serves start + lower·direction.
        upper: `bottleneck` shows that nothing serves more than start + upper·direction.
        converged: Whether the bounds are as near as was asked.
        timed_out: Whether the time limit is why they are not.
        boundary: start + scale·direction.
    """

    scale: float
    lower: float
    upper: float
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
        moved = self.start.any()
        size = f"{self.scale:.7g}" if self.converged else f"{self.lower:.7g} to {self.upper:.7g}"
        if moved:
            answer = f"Margin: the start can move by {size} times the direction."
        else:
            answer = f"Margin: the rates can be scaled by {size}"
            if self.converged and self.scale > 0:
                change = _percent(abs(self.scale - 1))
                answer += f", {change} {'more' if self.scale >= 1 else 'less'} than given"
            answer += "."
        if self.converged:
            lower = outward(self.lower, decimal.ROUND_FLOOR)
            proof = f"Proved to lie between {lower} and {outward(self.upper, decimal.ROUND_UP)}."
        elif self.timed_out:
            proof = "The time limit stopped the search. These are the bounds proved by then."
        else:
            proof = "The arithmetic can bring the bounds no nearer."
        if self._bracket is not None and self._bracket.on_edge:
            proof = "The start is on the boundary, so the answer holds to within rounding."
        rates = {"start": self.start} if moved else {}
        rates |= {"direction" if moved else "given": self.direction, "boundary": self.boundary}
        why = explain(self.bottleneck, None if moved else self.direction)
        return sections(
            f"{paragraph(answer)}\n{why}\n{proof}",
            request_table(self.switch, weight_column(self.bottleneck), rates),
            hardware_note(self.switch),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Check(Result):
    """Whether some scheduler can keep up with a load.

    Attributes:
        feasible: True if scale·(1 − ε) ≥ 1 is proved, False if it is disproved, and None if the
            bounds reached do neither.
        status: "boundary" is in the closure of the region but without the slack ε.
        scale: The largest multiple of the rates in the closure. It equals `lower`.
        load: 1/scale.
        converged: Whether `lower` and `upper` have met, so that `scale` is more than a bound.
        bottleneck: None if the rates are all zero.
    """

    feasible: bool | None
    status: Status
    scale: float
    load: float
    lower: float
    upper: float
    converged: bool
    bottleneck: Inequality | None
    rates: Floats
    epsilon: float
    method: str
    schedule: Schedule = field(repr=False)
    switch: Switch = field(repr=False)
    _bracket: Bracket | None = field(repr=False)

    def __bool__(self) -> bool:
        """Let `if check(...)` mean feasible, and not merely that there is a result."""
        return self.feasible is True

    def table(self) -> Table:
        """Return a table b[a,π] that puts the rates in the region by the paper's definition."""
        if not self.feasible:
            raise InputError(f"only feasible rates have a table b, and these are {self.status}.")
        return strict_table(self.schedule, self.epsilon)

    def _report(self) -> str:
        if self.bottleneck is None:
            return "Feasible: every rate is zero."
        answer = f"{_VERDICTS[self.feasible]}: the load is {self._load_in_words()}."
        if self.status == "boundary":
            answer += f" That is on the boundary: it leaves less than the slack {self.epsilon:g}."
        elif self.status == "undecided":
            answer += " The bounds reached do not settle the question."
        rates = {"rate": self.rates}
        if self.converged:
            rates["at capacity"] = self.rates * self.scale
        why = explain(self.bottleneck, self.rates) if self.converged or self.upper < 1 else ""
        return sections(
            f"{paragraph(answer)}\n{why}".strip(),
            request_table(self.switch, weight_column(self.bottleneck), rates),
            hardware_note(self.switch),
        )

    def _load_in_words(self) -> str:
        if self.upper == 0:
            return "beyond any multiple of capacity"
        if self.converged:
            return f"{_percent(self.load, near=self.status != 'boundary')} of capacity"
        return f"between {_percent(1 / self.upper)} and {_percent(self.load)} of capacity"


@dataclass(frozen=True, eq=False, repr=False)
class Checks(Result):
    """A `Check` for each row of a table. `feasible` speaks for all of them together."""

    feasible: bool | None
    labels: tuple[str, ...]
    results: tuple[Check, ...]

    def __bool__(self) -> bool:
        return self.feasible is True

    def _report(self) -> str:
        rows = [
            (label, _VERDICTS[check.feasible].lower(), check._load_in_words())
            for label, check in zip(self.labels, self.results, strict=True)
        ]
        answer = f"Feasible: {sum(map(bool, self.results)):,} of {len(rows):,} rows."
        return sections(answer, columns(["row", "answer", "load"], rows, most=len(rows)))


def _percent(share: float, *, near: bool = True) -> str:
    """Write a percentage, with enough digits to tell it from 100% if it is `near` but not equal."""
    if not 1e-3 <= share < 1e4:
        return f"{100 * share:.3g}%"
    places = next((n for n in range(1, 12) if round(100 * share, n) != 100), 1) if near else 1
    return f"{100 * share:,.{places}f}%"
