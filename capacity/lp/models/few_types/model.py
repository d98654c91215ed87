"""The paper's model, for a group whose T-states are too many to visit and whose types are few."""

from capacity.lp.groups import Group
from capacity.lp.models.few_types import subsets
from capacity.lp.models.few_types.oracle import FewTypesOracle
from capacity.lp.models.one_slot.model import OneSlotModel
from capacity.lp.models.window.model import WindowModel
from capacity.lp.protocols import Oracle


class FewTypesModel(OneSlotModel):
    """Prices exactly, over the sets of types whose links all hold a pair."""

    def applies_to(self, group: Group) -> bool:
        """Take the groups that would otherwise need window policies, if their types are few."""
        return subsets.suits(group) and WindowModel().applies_to(group)

    def require_solvable(self, group: Group) -> None:
        """Accept any group that the model applies to."""

    def oracle(self, group: Group) -> Oracle:
        return FewTypesOracle(group)
