"""One-slot pairs, where channels share too few memories or swaps are purified afterwards."""

from capacity.lp.bounds import PolicyMixture
from capacity.lp.formulation import RegionLP
from capacity.lp.groups import Group
from capacity.lp.models.base import Model
from capacity.lp.models.multiplexed import sizing
from capacity.lp.models.multiplexed.oracle import MultiplexedOracle, MultiplexedSingleClass
from capacity.lp.models.multiplexed.policies import q_elasticities
from capacity.lp.models.one_slot import enumerated
from capacity.lp.protocols import Oracle
from capacity.model import hardware_of
from capacity.support.arrays import Floats


class MultiplexedModel(Model):
    """Prices exactly, over every allocation of the memories and every number of swaps."""

    def applies_to(self, group: Group) -> bool:
        """Take a group whose channels share too few memories, or that purifies after the swap."""
        return group.shares_memories or _purifies_swaps(group)

    def distinction(self, group: Group) -> str:
        """Finish an error message's "These links …" with why the group needs this model."""
        purified = _purifies_swaps(group)
        return "purify after the swap" if purified else "share memories among channels"

    def require_solvable(self, group: Group) -> None:
        """Raise LimitError if the dynamic program that prices the group would not fit in memory."""
        sizing.require_reachable(group)

    def oracle(self, group: Group) -> Oracle:
        return MultiplexedOracle(group)

    def require_enumerable(self, group: Group) -> None:
        """Raise LimitError if the LP over every state and matching would be too large."""
        enumerated.require_enumerable(group)

    def enumeration(self, group: Group) -> enumerated.Enumeration:
        """Return the paper's LP over b[a,π], with a table for each allocation of the memories."""
        return enumerated.Enumeration(MultiplexedSingleClass(group))

    def region_lp(self, group: Group) -> RegionLP:
        return self.enumeration(group).region_lp()

    def q_elasticities(self, mixture: PolicyMixture) -> Floats:
        """Return d log(service)/d log(q) for each type: 1, unless swaps are purified afterwards."""
        if _purifies_swaps(mixture.group):
            return q_elasticities(mixture)
        return super().q_elasticities(mixture)


def _purifies_swaps(group: Group) -> bool:
    """Tell whether any of the group's types is purified after the swap."""
    return hardware_of(group.switch).purifies_swaps_of(group.requests)
