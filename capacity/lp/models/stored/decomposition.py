"""A group's links, split into clusters that share nothing but links with unlimited storage.

Pairs pile up on a link with unlimited storage, so it needs no state. It only asks that

    Σ swaps of its types ≤ the pairs that it makes in a slot.

These are the coupling constraints of a Dantzig–Wolfe decomposition (Dantzig and Wolfe 1960). Given
a price for each, every cluster is an MDP of its own. The single-class capacities are the same
decomposition with one type at a time.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from capacity.lp.bounds import Cut, Policy
from capacity.lp.groups import Group, connected_components
from capacity.lp.highs import SparseRow, solve_packing_lp
from capacity.lp.models.one_slot.oracle import OneSlotSingleClass
from capacity.lp.models.stored.clusters import Cluster, finite_links
from capacity.lp.models.stored.inequalities import (
    ROUNDED_UP,
    Inequality,
    SumOfInequalities,
    overlap_inequality,
    supply_inequalities,
)
from capacity.lp.models.stored.link_chain import most_in_a_slot
from capacity.lp.models.stored.policies import Phase, StoredPolicy, swaps_of
from capacity.lp.models.stored.policy_iteration import MDPSolver
from capacity.model import hardware_of
from capacity.support import progress
from capacity.support.arrays import Bools, Floats

# The size, as `MDPSpec.work`, of the MDP of one type alone: at most, for all types together, and
# at least. Larger MDPs give tighter single-class capacities, but delay every answer.
_MOST_WORK_ALONE = 1e5
_WORK_ALONE_IN_ALL = 2e6
_LEAST_WORK_ALONE = 500.0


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
                offered[list(policy.block.requests)] += shares[k] * policy.occupation.swaps
        offered = self.group.take(offered) / (ROUNDED_UP + 2.0**-52 * len(used))
        swaps = np.where(self.stateless, wanted, np.minimum(wanted, offered))

        swapped = np.flatnonzero(swaps)
        overloaded = self.loads[:, swapped] @ swaps[swapped] > 1
        for constraint in np.flatnonzero(overloaded).tolist():
            users = self._users[constraint]
            swaps[users] /= max(1.0, swaps[users].sum() / self._supplies[constraint])
        service = self.group.q * swaps
        return StoredPolicy(tuple(phases[k] for k in used), tuple(shares[used].tolist()), service)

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


class StoredSingleClass:
    """Bounds on what each type can be served alone, from small MDPs on that type's own links.

    Attributes:
        inequalities: For each type, the tightest bound found on its swaps alone.
        phases: For each type, the phase that serves it. That is empty for a stateless type, and
            None if no MDP fits, so that the type is served by keeping nothing.
    """

    def __init__(self, decomposition: Decomposition, solver: MDPSolver) -> None:
        """Solve each type alone, for its achievable service (`rates`) and a bound (`ceilings`)."""
        self.group = group = decomposition.group
        self.decomposition, self.solver = decomposition, solver
        types = len(group.requests)
        self._work = float(np.clip(_WORK_ALONE_IN_ALL / types, _LEAST_WORK_ALONE, _MOST_WORK_ALONE))
        # By link, with `max_swaps` under None if there is one.
        keys = (*group.links, None)
        self._supply = dict(zip(keys, supply_inequalities(group, group.links), strict=False))
        self.phases: list[Phase | None] = []
        self.inequalities: list[Inequality] = []
        swaps = []
        for i in range(types):
            progress.report("Serving each type alone", i / types)
            phase, inequality = self._solve_alone(i)
            self.phases.append(phase)
            self.inequalities.append(inequality)
            if phase is None:
                swaps.append(float(self._one_slot.rates[i] / group.q[i]))
            else:
                offered = [float(policy.occupation.swaps[0]) for policy in phase]
                # The bound was rounded up. Three factors go below it with room for later rounding.
                swaps.append(min([inequality.bound, *offered]) / ROUNDED_UP**3)
        self.ceilings = group.q * np.array([each.bound for each in self.inequalities])
        self.rates: Floats = group.q * np.array(swaps)
        group.require_not_too_rare(self.rates)

    def policy(self, request: int) -> Policy:
        """Return a policy that serves only the group's type number `request`."""
        phase = self.phases[request]
        if phase is None:
            return self._one_slot.policy(request)
        only_this = np.eye(1, len(self.rates), request).ravel()
        return self.decomposition.policy([phase], np.ones(1), only_this * self.rates / self.group.q)

    def cut(self, request: int) -> Cut:
        """Return the cut that bounds the service of the group's type number `request` alone."""
        weights = np.eye(1, len(self.rates), request).ravel()
        term = float(self.group.q[request]), self.inequalities[request]
        return Cut(weights, float(self.ceilings[request]), SumOfInequalities((term,)))

    @cached_property
    def _one_slot(self) -> OneSlotSingleClass:
        """Serves the types that have too many links for any MDP, by keeping nothing."""
        return OneSlotSingleClass(self.group)

    def _solve_alone(self, i: int) -> tuple[Phase | None, Inequality]:
        """Return policies that serve the group's type number `i` alone, and a bound on its swaps.

        The policies are a tuple of one; or empty if the type needs no MDP, its links having
        unlimited storage; or None if no MDP that fits serves it. The bound is the least of those
        from each link's supply, `max_swaps`, the chance that its links hold pairs together, and a
        relaxed MDP.
        """
        switch, request, one = self.group.switch, self.group.requests[i], np.ones(1)
        # `_supply` has an inequality for each link, and that of `max_swaps` under None.
        keys = (*switch.request_links[request], None)
        supplies = [self._supply[key] for key in keys if key in self._supply]
        candidates = [Inequality((request,), one, each.bound, each.reason) for each in supplies]
        candidates.append(overlap_inequality(switch, request))
        phase: Phase | None = ()
        if not self.decomposition.stateless[i]:
            cluster = Cluster(switch, [request], self.decomposition.max_swaps)
            restriction = cluster.quick_restriction(self._work)
            policy = restriction and self.solver.policy(cluster.block(restriction), one)
            phase = (policy,) if policy and policy.occupation.swaps[0] else None
            exact = cluster.exact_relaxation()
            fits = exact.work <= self._work
            if relaxation := exact if fits else cluster.ageless_relaxation(self._work):
                candidates.append(self.solver.inequality(cluster.block(relaxation), one))
        return phase, min(candidates, key=lambda each: each.bound)
