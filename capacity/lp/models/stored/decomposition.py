"""A group's links, split into clusters that share nothing but links with unlimited storage.

Pairs pile up on a link with unlimited storage, so it needs no state. It only asks that

    Σ swaps of its types ≤ the pairs that it makes in a slot.

These are the coupling constraints of a Dantzig–Wolfe decomposition (Dantzig and Wolfe 1960). Given
a price for each, every cluster is an MDP of its own.
"""

import math
from collections.abc import Sequence

import numpy as np

from capacity.lp.groups import Group, connected_components
from capacity.lp.highs import SparseRow, solve_packing_lp
from capacity.lp.models.stored.clusters import Cluster, finite_links
from capacity.lp.models.stored.inequalities import ROUNDED_UP, supply_inequalities
from capacity.lp.models.stored.link_chain import most_in_a_slot
from capacity.lp.models.stored.policies import Phase, StoredPolicy, swaps_of
from capacity.model import hardware_of
from capacity.support.arrays import Bools, Floats


class Decomposition:
    """A group's coupling constraints, and the clusters that are left once those are priced.

    Attributes:
        unlimited_links: The links with unlimited storage, as positions in the switch.
        max_swaps: The limit that the clusters must keep to, if it can bind.
        stateless: Which types are in no cluster: they swap whenever the coupling constraints allow.
        coupling: A constraint for each unlimited link, and for `max_swaps` if there is no cluster.
        loads: For each of those and each type, the share of it that one swap in a slot takes.
    """

    def __init__(self, group: Group) -> None:
        """Write the constraints that each link with unlimited storage spends only what it makes."""
        self.group, switch = group, group.switch
        storages = hardware_of(switch).storages
        self.unlimited_links = [link for link in group.links if storages[link].unlimited]
        self.max_swaps = group.max_swaps if _max_swaps_binds_clusters(group) else None
        self.stateless: Bools = np.array(
            [self.max_swaps is None and not finite_links(switch, i) for i in group.requests]
        )
        self.coupling = supply_inequalities(group, self.unlimited_links)
        if not self.stateless.all():
            # Drop the last row, for `max_swaps`, if there is one: the MDPs keep to it if it binds.
            self.coupling = self.coupling[: len(self.unlimited_links)]
        place = {request: k for k, request in enumerate(group.requests)}
        self._users = [np.array([place[i] for i in each.requests]) for each in self.coupling]
        # The bounds were rounded up for cuts. One factor undoes that, and a second rounds down.
        self._supplies = np.array([each.bound for each in self.coupling]) / ROUNDED_UP**2
        self.loads = np.zeros((len(self.coupling), len(group.requests)))
        for row, users, supply in zip(self.loads, self._users, self._supplies, strict=True):
            row[users] = 1 / supply

    def clusters(self) -> list[Cluster]:
        """Split the types that need an MDP into sets that share no link of finite storage."""
        switch = self.group.switch
        requests = np.array(self.group.requests)[~self.stateless].tolist()
        if self.max_swaps is not None:  # It ties all the types together.
            return [Cluster(switch, requests, self.max_swaps)]
        needs = [finite_links(switch, request) for request in requests]
        return [Cluster(switch, part, None) for part in connected_components(requests, needs)]

    def policy(self, phases: Sequence[Phase], shares: Floats, wanted: Floats) -> StoredPolicy:
        """Return the policy that runs `phases` (sets of simultaneous policies) for their `shares`.

        It makes as many of the `wanted` swaps of each type in a slot as the phases offer and the
        links with unlimited storage can supply. A stateless type is in no MDP, so only those links
        limit it. Everything is rounded down, so that the service is proved.
        """
        used = np.flatnonzero(shares > 0).tolist()
        shares = shares / max(1.0, math.fsum(shares)) / ROUNDED_UP
        offered = np.zeros(len(self.group.switch.requests))
        for k in used:
            for policy in phases[k]:
                offered[list(policy.requests)] += shares[k] * policy.swaps
        offered = self.group.take(offered) / (ROUNDED_UP + 2.0**-52 * len(used))
        swaps = np.where(self.stateless, wanted, np.minimum(wanted, offered))

        swapped = np.flatnonzero(swaps)
        overloaded = self.loads[:, swapped] @ swaps[swapped] > 1
        for constraint in np.flatnonzero(overloaded).tolist():
            users = self._users[constraint]
            swaps[users] /= max(1.0, swaps[users].sum() / self._supplies[constraint])
        service = self.group.q * swaps
        return StoredPolicy(tuple(phases[k] for k in used), tuple(shares[used].tolist()), service)

    def policy_of(self, phase: Phase) -> StoredPolicy:
        """Return the policy that always runs one phase, with all the swaps that it offers."""
        return self.policy([phase], np.ones(1), np.where(self.stateless, 0.0, np.inf))

    def solve_master(
        self, rewards: Floats, phases: Sequence[Phase], ceilings: Floats
    ) -> tuple[StoredPolicy, Floats]:
        """Return the best mixture of `phases`, and the dual price of each coupling constraint.

            maximise rewards·swaps  such that  the coupling constraints hold,  Σ shares ≤ 1,
                                               swaps ≤ Σ_k shares[k]·(the swaps of phase k)

        The last does not apply to stateless types. `ceilings` bounds each type's swaps, and is the
        unit in which the LP is written. A phase is a set of policies that run side by side. The
        coupling constraints limit the swaps on links with unlimited storage, and a stateless type
        has only such links.
        """
        types = len(rewards)
        offered = np.array([swaps_of(self.group, phase) for phase in phases])
        share_columns = types + np.arange(len(phases))
        rows: list[SparseRow] = [
            (users, ceilings[users] / supply)
            for users, supply in zip(self._users, self._supplies, strict=True)
        ]
        rows.append((share_columns, np.ones(len(phases))))
        right_sides = [1.0] * len(rows)
        for i in np.flatnonzero(~self.stateless):
            rows.append((np.append(i, share_columns), np.append(1.0, -offered[:, i] / ceilings[i])))
            right_sides.append(0.0)
        objective = np.append(rewards * ceilings, np.zeros(len(phases)))
        # x has the scaled swaps, then the shares. None need pass 1, so a cap of 2 takes no price.
        x, prices = solve_packing_lp(objective, rows, np.array(right_sides), most=2.0)

        # A type in no coupling constraint takes all the swaps that the phases offer.
        coupled = self.loads.any(axis=0)
        wanted = np.where(coupled, x[:types] * ceilings, np.inf)
        return self.policy(phases, x[types:], wanted), prices[: len(self.coupling)] / self._supplies

    def costs(self, prices: Floats) -> Floats:
        """Return what a swap of each type pays, given a price for each coupling constraint."""
        costs: Floats = prices @ (self.loads > 0)
        return costs

    def net_rewards(self, rewards: Floats, prices: Floats) -> Floats:
        """Return each type's reward for a swap, less the dual `prices` of the constraints it uses.

        These are the rewards of the Lagrangian subproblems. A negative one is raised to 0.
        """
        return np.maximum(rewards - self.costs(prices), 0.0)


def _max_swaps_binds_clusters(group: Group) -> bool:
    """Tell whether full buffers, with one slot's pairs on unlimited links, could pass `max_swaps`.

    If every link is unlimited there are no clusters, and the limit is a coupling constraint.
    """
    storages = [hardware_of(group.switch).storages[link] for link in group.links]
    if group.max_swaps is None or all(storage.unlimited for storage in storages):
        return False
    pairs = [most_in_a_slot(each) if each.unlimited else each.buffer for each in storages]
    # None is a buffer with no limit.
    return None in pairs or sum(filter(None, pairs)) > group.max_swaps
