"""The result of `project`, and its report."""

from dataclasses import dataclass, field

from capacity.analysis.doubt import why_open
from capacity.analysis.wording import foremost, request_table
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import amount, paragraph, sections


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Result):
    """A load, split into the part that Max-Weight serves and the part that piles up.

    With stored pairs, Max-Weight may serve less than this.

    Attributes:
        rates: The point in the closure of the region that is nearest to the load.
        growth: The load minus `rates`: each queue's rise a slot. All zero for a servable load.
        converged: If False, `rates` are servable but not proved the nearest.
        timed_out: Whether the time limit is why.
    """

    rates: Floats
    growth: Floats
    converged: bool
    timed_out: bool
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        short = f"{amount(self.growth.sum(), 'request')} a slot"
        answer = "The load is servable, so no queue need grow."
        if self.growth.any():
            answer = f"Overloaded: the queues grow by {short}."
        if not self.converged:
            answer = paragraph(
                f"The nearest servable rates found fall short by {short}. That is an estimate, "
                f"because {why_open(self.timed_out)}."
            )
        rates, shown = {"served": self.rates, "growth": self.growth}, foremost(self.growth)
        table = request_table(self.switch, {}, rates, shown)
        return sections(answer, f"The queues that grow fastest:\n{table}" if shown else table)
