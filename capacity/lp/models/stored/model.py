"""Links that keep pairs from slot to slot, which makes pricing a Markov decision process."""

from dataclasses import replace

from capacity.lp.bounds import PolicyMixture
from capacity.lp.column_generation import GroupSolver
from capacity.lp.formulation import RegionLP
from capacity.lp.groups import Group
from capacity.lp.models.base import Model
from capacity.lp.models.stored import enumerated
from capacity.lp.models.stored.export import export_mixture
from capacity.lp.models.stored.oracle import StoredOracle
from capacity.lp.models.stored.searches import solver_for
from capacity.lp.models.window.model import WindowModel
from capacity.lp.protocols import Oracle
from capacity.model import StoredPlan, hardware_of
from capacity.support.errors import LimitError


class StoredModel(Model):
    """Prices by policy iteration: exactly if the states fit, and otherwise with proved bounds."""

    def applies_to(self, group: Group) -> bool:
        """Tell whether any of the group's links keeps pairs past the end of a slot."""
        hardware = hardware_of(group.switch)
        return hardware.keeps_pairs and any(hardware.storages[j].keeps for j in group.links)

    def distinction(self, group: Group) -> str:
        """Finish the sentence "These links …" with what sets this model's groups apart."""
        return "keep pairs between slots"

    def require_solvable(self, group: Group) -> None:
        """Accept any size: a group whose MDP does not fit gets bounds from smaller ones."""

    def oracle(self, group: Group) -> StoredOracle:
        """Return the oracle that prices by policy iteration.

        Where its MDPs are approximate it also tries policies that keep nothing, built on first use.
        """
        return StoredOracle.of(group, lambda: _keeping_nothing(group))

    def solver(self, group: Group) -> GroupSolver:
        """Return column generation, or a search that suits unlimited storage or many links."""
        return solver_for(self.oracle(group))

    def require_enumerable(self, group: Group) -> None:
        """Raise LimitError if the LP over occupation measures would be too large."""
        enumerated.require_enumerable(group)

    def enumeration(self, group: Group) -> enumerated.StoredEnumeration:
        """Return the LP over occupation measures, with a variable for each state and action."""
        return enumerated.StoredEnumeration(group)

    def region_lp(self, group: Group) -> RegionLP:
        return self.enumeration(group).region_lp()

    def export(self, mixture: PolicyMixture) -> StoredPlan:
        """Write a mixture out as tables of actions by state, which run in a cycle of phases."""
        return export_mixture(mixture)


def _keeping_nothing(group: Group) -> Oracle | None:
    """Return the oracle of the same links with every pair dropped at the end of its slot.

    Returns None if the group is too large for that oracle.
    """
    # min_fidelity has a say in the rounds of purification, so those are first fixed as they are.
    switch = replace(group.switch, links=hardware_of(group.switch).links)
    switch = switch.with_settings(cutoff="0 slots", min_fidelity=None)
    try:
        return WindowModel().oracle(replace(group, switch=switch))
    except LimitError:
        return None
