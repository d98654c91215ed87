"""Links that keep pairs in a pool of memories that can run short."""

import numpy as np

from capacity.lp.bounds import PolicyMixture
from capacity.lp.column_generation import GroupSolver
from capacity.lp.formulation import RegionLP
from capacity.lp.groups import Group
from capacity.lp.models.base import Model
from capacity.lp.models.pool.divisions import by_division
from capacity.lp.models.pool.exact import ExactPoolOracle, ListedPolicy, NotWritten
from capacity.lp.models.pool.occupation import occupation_lp
from capacity.lp.models.pool.oracle import PoolOracle
from capacity.lp.models.pool.search import PoolSolver
from capacity.lp.models.pool.stages import PoolMDP
from capacity.lp.models.stored.model import StoredModel
from capacity.lp.protocols import Method
from capacity.model import StoredPlan, hardware_of
from capacity.support.arrays import frozen
from capacity.support.errors import LimitError

# A share this small only mends rounding, and gets no phase of its own.
_NO_PHASE = 1e-9


class PoolModel(Model):
    """Bounds the region by switches with no pool, or for a small group lists its whole MDP."""

    def applies_to(self, group: Group) -> bool:
        """Take a group that keeps pairs, if it could occupy more memories than there are."""
        return group.memories is not None and StoredModel().applies_to(group)

    def distinction(self, group: Group) -> str:
        """Finish the sentence "These links …" with what sets this model's groups apart."""
        return "keep pairs between slots in a pool of memories"

    def require_solvable(self, group: Group) -> None:
        """Accept any size, but refuse a type that no fixed division of the pool can serve.

        That is one whose links can purify only by taking turns with the same memories.
        """
        hardware = hardware_of(group.switch)
        for request in group.requests:
            if (at_once := hardware.memories_at_once(request)) > (group.memories or at_once):
                raise LimitError(
                    f"with memories = {group.memories}, the links of "
                    f"{group.switch.request_names[request]} could purify only by taking turns, "
                    f"which the LP cannot solve. It needs memories = {at_once} or more."
                )

    def oracle(self, group: Group) -> PoolOracle:
        """Return the oracle whose policies divide the pool among the links in fixed ways."""
        self.require_solvable(group)
        return PoolOracle(group)

    def solver(self, group: Group) -> GroupSolver:
        """Return column generation, with a first cut and first columns that suit each ray."""
        return PoolSolver(self.oracle(group))

    def require_enumerable(self, group: Group) -> None:
        """Raise LimitError if the MDP is too large. Listing it finds that out within a second."""
        self.require_solvable(group)
        PoolMDP(group)

    def enumeration(self, group: Group) -> Method:
        """Return column generation over the policies of the MDP with every state listed."""
        return GroupSolver(ExactPoolOracle(group))

    def region_lp(self, group: Group) -> RegionLP:
        """Return the occupation-measure LP of the MDP that `enumeration` solves by iteration."""
        return occupation_lp(PoolMDP(group), self.oracle(group).single_class.rates)

    def export(self, mixture: PolicyMixture) -> StoredPlan:
        """Write a mixture out as one cycle: the stored model's phases for each division in turn."""
        if any(isinstance(policy, ListedPolicy) for policy in mixture.policies):
            NotWritten().entry()
        parts = [part for part in by_division(mixture) if part[0] > _NO_PHASE]
        plans = [StoredModel().export(divided) for _, _, divided in parts]
        shares, divisions = [], []
        for (share, memories, _), plan in zip(parts, plans, strict=True):
            shares += (share * plan.shares).tolist()
            divisions += [memories] * len(plan.phases)
        fills = tuple(rule for plan in plans for rule in plan.fills or [None] * len(plan.phases))
        return StoredPlan(
            links=mixture.group.links,
            requests=mixture.group.requests,
            phases=tuple(phase for plan in plans for phase in plan.phases),
            shares=frozen(np.array(shares) / sum(shares)),
            # Each plan's cycle is long enough for its own phases to settle.
            cycle=min(sum(plan.cycle for plan in plans), 10**15),
            pooled=(),
            swap_rates=frozen(mixture.service / mixture.group.q),
            divisions=frozen(np.array(divisions)),
            fills=fills if any(fills) else (),
        )
