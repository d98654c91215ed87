"""The schedule behind a lower bound, as a public object."""

from collections.abc import Sequence

from capacity.lp.bounds import PolicyMixture, service_of
from capacity.lp.models.registry import model_of
from capacity.model import DecisionTable, StoredPlan, Switch
from capacity.support.arrays import Floats, frozen
from capacity.support.text import amount, count


class Schedule:
    """A randomised schedule that looks at the links but never at the queues.

    Attributes:
        switch: The switch that it is for.
        rates: The mean rate at which it serves each request type, given a request to serve.
    """

    def __init__(self, switch: Switch, mixtures: Sequence[PolicyMixture]) -> None:
        self.switch = switch
        self._mixtures = tuple(mixtures)
        self.rates: Floats = frozen(service_of(switch, mixtures))

    def tables(self) -> tuple[DecisionTable | StoredPlan, ...]:
        """Write the schedule out state by state, a table for each independent group of links.

        A group that keeps pairs has a plan for the simulator. Its layout may change.
        """
        return tuple(model_of(mixture.group).export(mixture) for mixture in self._mixtures)

    def __repr__(self) -> str:
        groups = count(len(self._mixtures), "group")
        served = amount(self.rates.sum(), "request")
        return f"<Schedule for {groups} of links, serving {served} a slot>"
