"""Links that keep pairs from slot to slot, which makes pricing a Markov decision process."""

from dataclasses import replace

from capacity.lp.bounds import PolicyMixture
from capacity.lp.column_generation import GroupSolver
from capacity.lp.groups import Group
from capacity.lp.models.base import Model
from capacity.lp.models.stored import enumerated
from capacity.lp.models.stored.oracle import StoredOracle
from capacity.lp.models.stored.plans import stored_plan
from capacity.lp.models.stored.searches import stored_generator
from capacity.lp.models.window.model import WindowModel
from capacity.lp.protocols import Method, Oracle
from capacity.model import StoredPlan, hardware_of
from capacity.support.errors import LimitError


class StoredModel(Model):
    """Prices by policy iteration: exactly if the states fit, and otherwise with proved bounds."""

    def applies_to(self, group: Group) -> bool:
        hardware = hardware_of(group.switch)
        return hardware.keeps_pairs and any(hardware.storages[j].keeps for j in group.links)

    def distinction(self, group: Group) -> str:
        return "keep pairs between slots"

    def require_solvable(self, group: Group) -> None:
        """Accept any size."""

    def oracle(self, group: Group) -> StoredOracle:
        return StoredOracle(group, lambda: _keeping_nothing(group))

    def solver(self, group: Group) -> GroupSolver:
        return stored_generator(self.oracle(group))

    def require_enumerable(self, group: Group) -> None:
        enumerated.require_enumerable(group)

    def enumeration(self, group: Group) -> Method:
        return enumerated.StoredEnumeration(group)

    def export(self, mixture: PolicyMixture) -> StoredPlan:
        return stored_plan(mixture)


def _keeping_nothing(group: Group) -> Oracle | None:
    """Return the oracle of the same links with every pair dropped at the end of its slot."""
    # min_fidelity has a say in the rounds of purification, so those are first fixed as they are.
    switch = replace(group.switch, links=hardware_of(group.switch).links)
    switch = switch.with_settings(cutoff="0 slots", min_fidelity=None)
    try:
        return WindowModel().oracle(replace(group, switch=switch))
    except LimitError:
        return None
