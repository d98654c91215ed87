"""A switch under a policy, made ready to simulate."""

import math
from collections.abc import Sequence
from functools import cached_property

from capacity.model import StoredPlan, Switch, hardware_of
from simulate.engine import lookup
from simulate.engine.arrivals import Arrivals, Independent
from simulate.engine.link_states import finder_for
from simulate.engine.pacing import Pacer
from simulate.engine.pair_store import Rack, rack_of
from simulate.engine.policies import Policy, chooser_for
from simulate.engine.schedule_arrays import Programme, programme_of
from simulate.engine.switch_arrays import switch_arrays_of

# Above this chance that a slot is of any use, a jump costs more than it saves.
JUMP_BELOW = 0.25


class Engine:
    """A switch under a policy: what all its replications share.

    Attributes:
        stores: Whether the switch, or the schedule, keeps pairs from slot to slot.
        is_optimal: Whether the policy reaches the edge of the capacity region in every direction.
        programme: The schedule, if the policy is one and `stores` is true.
        cycle: The slots in which such a schedule goes through all its phases; else 0.
    """

    def __init__(
        self, switch: Switch, policy: Policy = "max-weight", priority: Sequence[str] | None = None
    ) -> None:
        self.switch = switch
        self.arrays = switch_arrays_of(switch)
        self.finder = finder_for(self.arrays)
        self.chooser = chooser_for(switch, self.arrays, policy, priority)
        self.is_max_weight = self.chooser.name == "max-weight"
        self.jump_below = JUMP_BELOW
        plans = self.chooser.schedule_tables
        self.stores = hardware_of(switch).keeps_pairs or any(
            isinstance(p, StoredPlan) for p in plans or ()
        )
        self.is_optimal = self.is_max_weight and not self.stores
        self.schedule: Programme | None = None
        if self.stores and plans is not None:
            self.schedule = programme_of(switch, self.arrays, plans)
        self.cycle = self.schedule.cycle if self.schedule else 0

    @cached_property
    def rack(self) -> Rack:
        """The links' storage."""
        parts = self.schedule.parts if self.schedule else []
        return rack_of(self.switch, max((part.buffers.max(initial=0) for part in parts), default=0))

    @cached_property
    def pair_rate(self) -> float:
        """The most stored pairs that links make in a slot, on average, if none is spent."""
        if not self.stores:
            return 0.0
        total = 0.0
        for storage, supply in zip(
            hardware_of(self.switch).storages, self.switch.supplies, strict=True
        ):
            life = min(storage.lifetime, math.inf if storage.cutoff is None else storage.cutoff)
            if storage.keeps:
                total += min(supply.mean, storage.buffer / life if storage.buffer else math.inf)
        return total

    @cached_property
    def table(self) -> lookup.MatchingTable | None:
        """The table for the faster loop, if this switch and policy can have one."""
        tabled = self.is_max_weight or self.chooser.ranking is not None
        return lookup.table_for(self.arrays) if tabled and not self.stores else None

    @cached_property
    def candidate_chance(self) -> float:
        """The share of slots that must be looked at when every type is waiting."""
        chance = float(self.arrays.chances.sum())
        return chance if chance < self.jump_below and not self.stores else 1.0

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
