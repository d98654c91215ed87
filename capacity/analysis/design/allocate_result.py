"""The result of `allocate`, and its report."""

import math
from dataclasses import dataclass, field

import numpy as np

from capacity.analysis.doubt import share_of, why_open
from capacity.analysis.margins.schedules import Schedule
from capacity.analysis.wording import least_first, request_table
from capacity.model import Switch
from capacity.model.cautions import heralding_note
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import amount, figure, listing, paragraph, rounded_down, sections

_TITLES = {
    "proportional": "The proportionally fair rates",
    "max-min": "The max-min fair rates",
    "throughput": "The rates of greatest throughput",
}
_VALUES = {"proportional": "geometric mean", "max-min": "least rate", "throughput": "total"}


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Result):
    """The best rates for a goal. `schedule` serves them.

    Attributes:
        converged: Whether they are proved to be the best. If not, they are the best found.
        timed_out: Whether the time limit is why they are not.
        gap: No servable rates beat the goal's value by more than this share. That value is the
            weighted total, the weighted geometric mean, or the least λ/weight.
    """

    goal: str
    rates: Floats
    total: float
    weights: Floats
    minimum: Floats
    converged: bool
    timed_out: bool
    gap: float
    schedule: Schedule = field(repr=False)
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        rates = {"rate": self.rates} | ({"minimum": self.minimum} if self.minimum.any() else {})
        weights = {"weight": self.weights} if (self.weights != 1).any() else {}
        shown = least_first(np.where(self.weights > 0, self.rates, math.inf))
        lower_bound = None if self.converged else "rate"
        table = request_table(self.switch, weights, rates, shown, lower_bound=lower_bound)
        return sections(
            paragraph(self._headline()),
            heralding_note(self.switch, self.rates),
            table if shown is None else f"The types that get least:\n{table}",
            "\n".join(self._notes()[:5]),
        )

    def _headline(self) -> str:
        seconds = self.switch.slot_seconds
        short = float if self.converged else rounded_down
        hertz = f" ({figure(short(self.total / seconds))} Hz)" if seconds else ""
        total = f"add up to {amount(short(self.total), 'request')} a slot{hertz}"
        if self.converged:
            return (
                f"{_TITLES[self.goal]} {total}. They are on the boundary, so offer a little less "
                "to keep the queues short."
            )
        value = f"{'weighted ' if (self.weights != 1).any() else ''}{_VALUES[self.goal]}"
        doubt = f"Their {value} is within {share_of(self.gap)} of the best"
        if math.isinf(self.gap):
            doubt = f"How near their {value} is to the best is unknown"
        if self.goal == "max-min":
            doubt += ", and the larger rates are not settled"
        return (
            f'The best rates found for the goal "{self.goal}" {total}. They are proved servable, '
            f"but not proved the best: {why_open(self.timed_out)}. {doubt}."
        )

    def _notes(self) -> list[str]:
        switch, notes, starved = self.switch, [], []
        for i in np.flatnonzero((self.rates == 0) & (self.weights > 0)).tolist():
            if why := switch.why_unservable(i):
                notes.append(f"Note: {switch.request_names[i]} can never be served: {why}.")
            elif self.converged and self.goal != "throughput":
                starved.append(switch.request_names[i])
        if starved:
            notes.insert(0, f"Note: the minimum rates leave nothing for {listing(starved)}.")
        return [paragraph(note) for note in notes]
