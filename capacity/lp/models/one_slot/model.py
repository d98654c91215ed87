"""The paper's model: a pair that is not swapped in its own slot is lost."""

from capacity.lp.formulation import RegionLP
from capacity.lp.groups import Group
from capacity.lp.models.base import Model
from capacity.lp.models.one_slot import enumerated, matcher
from capacity.lp.models.one_slot.oracle import OneSlotOracle, OneSlotSingleClass
from capacity.lp.protocols import Oracle


class OneSlotModel(Model):
    """Prices exactly, by finding the heaviest matching in every T-state."""

    def applies_to(self, group: Group) -> bool:
        """Take any group: this is the registry's last model, and gets what the others leave."""
        return True

    def distinction(self, group: Group) -> str:
        """Finish an error message's "These links …" with what marks this model."""
        return "hold each pair for one slot"

    def require_solvable(self, group: Group) -> None:
        """Raise LimitError if the group has too many T-states or types to price exactly."""
        matcher.require_reachable(group)

    def oracle(self, group: Group) -> Oracle:
        return OneSlotOracle(group)

    def require_enumerable(self, group: Group) -> None:
        """Raise LimitError if the LP over every state and matching would be too large."""
        enumerated.require_enumerable(group)

    def enumeration(self, group: Group) -> enumerated.Enumeration:
        """Return the paper's LP over b[a,π], written out in full."""
        return enumerated.Enumeration(OneSlotSingleClass(group))

    def region_lp(self, group: Group) -> RegionLP:
        return self.enumeration(group).region_lp()
