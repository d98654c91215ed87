"""The result of `project`, and its report."""

from dataclasses import dataclass, field

from capacity.analysis.wording import request_table
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import sections


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Result):
    """A load, split into the part that Max-Weight serves and the part that piles up.

    Attributes:
        rates: The point in the closure of the region that is nearest to the load.
        growth: The load minus `rates`: each queue's rise a slot. All zero for a servable load.
    """

    rates: Floats
    growth: Floats
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        answer = "The load is servable, so no queue grows."
        if self.growth.any():
            answer = f"Overloaded: the queues grow by {self.growth.sum():.4g} requests a slot."
        rates = {"served": self.rates, "growth": self.growth}
        return sections(answer, request_table(self.switch, {}, rates))
