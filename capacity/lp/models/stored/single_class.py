"""What each type can have alone on a switch that keeps pairs."""

from functools import cached_property

import numpy as np

from capacity.lp.bounds import Cut, Policy
from capacity.lp.models.one_slot.oracle import OneSlotSingleClass
from capacity.lp.models.stored.limits import ROUNDED_UP, Limit, Sum, overlap_limit, shared_limits
from capacity.lp.models.stored.policies import Phase
from capacity.lp.models.stored.pools import Pools
from capacity.lp.models.stored.sizing import Cluster
from capacity.lp.models.stored.solvers import Solvers
from capacity.lp.models.stored.teams import quick_design
from capacity.support import progress
from capacity.support.arrays import Floats

# The work that one type alone may take, and that all of them may take together.
_WORK = 1e5
_WORK_IN_ALL = 2e6
_LEAST_WORK = 500.0


class StoredSingleClass:
    """Each type's best policy on its own links, if that is quick to find, and its least limit.

    Attributes:
        limits: For each type, a limit on its swaps alone.
        phases: For each type, its policy; none if it has only pools, and None if no chain fits.
    """

    def __init__(self, pools: Pools, solvers: Solvers) -> None:
        self.group = group = pools.group
        self.pools, self.solvers = pools, solvers
        self._work = float(np.clip(_WORK_IN_ALL / len(group.requests), _LEAST_WORK, _WORK))
        self._shared = dict(
            zip((*group.links, None), shared_limits(group, group.links), strict=False)
        )
        self.phases: list[Phase | None] = []
        self.limits: list[Limit] = []
        swaps = []
        for i in range(len(group.requests)):
            progress.report("Serving each type alone", i / len(group.requests))
            swaps.append(self._solve(i))
        self.ceilings = group.q * np.array([limit.bound for limit in self.limits])
        self.rates: Floats = group.q * np.array(swaps)
        group.require_not_too_rare(self.rates)

    def policy(self, request: int) -> Policy:
        """Return the rule that serves only this type."""
        phase = self.phases[request]
        if phase is None:
            return self._unstored.policy(request)
        wanted = np.eye(1, len(self.rates), request).ravel() * self.rates / self.group.q
        return self.pools.policy([phase], np.ones(1), wanted)

    def cut(self, request: int) -> Cut:
        """Return the cut of the type's own limit."""
        weights = np.eye(1, len(self.rates), request).ravel()
        witness = Sum(((float(self.group.q[request]), self.limits[request]),))
        return Cut(weights, float(self.ceilings[request]), witness)

    @cached_property
    def _unstored(self) -> OneSlotSingleClass:
        """Serves the types that have too many links for any chain, by keeping nothing."""
        return OneSlotSingleClass(self.group)

    def _solve(self, i: int) -> float:
        """Find a type's policy and its limit, and return its swaps in a slot."""
        switch, request, one = self.group.switch, self.group.requests[i], np.ones(1)
        shared = [
            self._shared[key]
            for key in (*switch.request_links[request], None)
            if key in self._shared
        ]
        limits = [Limit((request,), one, each.bound, each.reason) for each in shared]
        limits.append(overlap_limit(switch, request))
        phase: Phase | None = ()
        if not self.pools.free[i]:
            cluster = Cluster(switch, [request], self.pools.max_swaps)
            lower, upper = quick_design(cluster, self._work), cluster.at_least_itself()
            phase = lower and (self.solvers.block_policy(cluster.block(lower), one),)
            if relaxed := upper if upper.work <= self._work else cluster.ageless(self._work):
                limits.append(self.solvers.limit(cluster.block(relaxed), one))
        self.limits.append(min(limits, key=lambda limit: limit.bound))
        if phase is None or any(block_policy.stationary.swaps[0] == 0 for block_policy in phase):
            self.phases.append(None)
            return float(self._unstored.rates[i] / self.group.q[i])
        self.phases.append(phase)
        offered = [float(block_policy.stationary.swaps[0]) for block_policy in phase]
        return min(self.limits[i].bound, *offered, np.inf) / ROUNDED_UP**3
