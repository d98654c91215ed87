"""A switch under a policy, made ready to simulate."""

from collections.abc import Sequence
from functools import cached_property

from capacity.model import Switch
from simulate.engine import lookup
from simulate.engine.arrivals import Arrivals, Independent
from simulate.engine.layout import layout_of
from simulate.engine.pacing import Pacer
from simulate.engine.policies import Policy, chooser_for
from simulate.engine.slots import JUMP_BELOW
from simulate.engine.states import finder_for


class Engine:
    """A switch under a policy: what all its replications share."""

    def __init__(
        self, switch: Switch, policy: Policy = "max-weight", priority: Sequence[str] | None = None
    ) -> None:
        self.switch = switch
        self.layout = layout_of(switch)
        self.finder = finder_for(self.layout)
        self.chooser = chooser_for(switch, self.layout, policy, priority)
        self.is_max_weight = self.chooser.name == "max-weight"
        self.jump_below = JUMP_BELOW

    @cached_property
    def table(self) -> lookup.Table | None:
        """The table for the faster loop, if this switch and policy can have one."""
        tabled = self.is_max_weight or self.chooser.ranking is not None
        return lookup.table_for(self.layout) if tabled else None

    @cached_property
    def candidate_chance(self) -> float:
        """The share of slots that must be looked at when every type is waiting."""
        chance = float(self.layout.chances.sum())
        return chance if chance < self.jump_below else 1.0

    def pacer(self, workers: int | None) -> Pacer:
        """Return a pacer with as many of these workers as the policy can safely use."""
        pacer = Pacer(workers)
        return pacer if self.chooser.thread_safe else Pacer(1)

    def is_flooded(self, arrivals: Arrivals) -> bool:
        """Tell whether requests so outnumber chances to serve them that they come in bulk."""
        many = arrivals.rates.sum() > 20 * len(arrivals.rates) * self.candidate_chance
        return bool(many) and isinstance(arrivals, Independent)

    def event_rate(self, arrivals: Arrivals) -> float:
        """Return the entries of a timetable a slot, on average: the pace of the simulation."""
        if self.is_flooded(arrivals):
            return len(arrivals.rates) * self.candidate_chance
        return float(arrivals.rates.sum())
