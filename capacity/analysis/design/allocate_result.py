"""The result of `allocate`, and its report."""

from dataclasses import dataclass, field

from capacity.analysis.margins.schedules import Schedule
from capacity.analysis.wording import request_table
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import paragraph, sections

_TITLES = {
    "proportional": "The proportionally fair rates",
    "max-min": "The max-min fair rates",
    "throughput": "The rates of greatest throughput",
}


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Result):
    """The best rates for a goal. They are on the boundary, and `schedule` serves them."""

    goal: str
    rates: Floats
    total: float
    weights: Floats
    minimum: Floats
    schedule: Schedule = field(repr=False)
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        switch = self.switch
        hertz = f" ({self.total / switch.slot_seconds:.4g} Hz)" if switch.slot_seconds else ""
        answer = (
            f"{_TITLES[self.goal]} add up to {self.total:.4g} requests a slot{hertz}. They are "
            "on the boundary, so offer a little less to keep the queues short."
        )
        rates = {"rate": self.rates} | ({"minimum": self.minimum} if self.minimum.any() else {})
        weights = {"weight": self.weights} if (self.weights != 1).any() else {}
        notes = [
            paragraph(f"Note: {name} can never be served: {why}.")
            for i, name in enumerate(switch.request_names)
            if (why := switch.why_unservable(i))
        ]
        table = request_table(switch, weights, rates)
        return sections(paragraph(answer), table, "\n".join(notes[:5]))
