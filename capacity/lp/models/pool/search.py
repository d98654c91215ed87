"""Ray shooting for a pooled group, with a first cut and first columns that are made for the ray.

The oracle's policies and cuts come from different problems, so the master's duals need not be good
weights for a cut. The best cut on a ray is found by shooting the same ray with no pool. And where
there are many ways to divide the pool, the first columns come from a greedy set cover of the types.
"""

from dataclasses import replace

import numpy as np

from capacity.lp.bounds import Cut, Outcome, single_class_cut
from capacity.lp.column_generation import ColumnGeneration, GroupSolver
from capacity.lp.models.pool.divisions import DividedPolicy
from capacity.lp.models.pool.oracle import PoolOracle
from capacity.lp.protocols import Priced
from capacity.lp.step_length import Incumbent
from capacity.lp.stopping import StoppingRule
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.deadlines import NEVER, Deadline

# The master LP is dense in the types. With more than these it gains nothing in a minute.
_MASTER_TYPES = 1_000

# The relative gap to which each division of a cover is solved.
_COVER_GAP = 0.02


class PoolSolver(GroupSolver):
    """Column generation over divisions of the pool, each of which gives every link its share."""

    oracle: PoolOracle

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Maximise objective·x with the search's base + demands·x in the region."""
        base, is_ray = search.base, objective.tolist() == [1.0]
        # For several demands, aim at each in proportion to its objective for its time alone.
        time_alone = search.demands.T @ (1 / self.single_class.rates)
        direction = search.demands @ (objective if is_ray else objective / time_alone)
        cut = self._cut_on_ray(base, direction, stopping) if is_ray else self._memory_time
        self.warm.cuts.append(cut)

        if self.oracle.few_divisions is None and self.warm.last_mixture is None:
            only_cover = is_ray and not base.any() and len(base) > _MASTER_TYPES
            wanted = base + cut.step_length(base, direction) / 2 * direction
            policies, times = self._cover(wanted, stopping.deadline.share(1 if only_cover else 0.5))
            if only_cover:
                return self._outcome_of(policies, times, direction, cut)
            for policy in policies:
                self.warm.keep(Priced(policy, cut))

        self.oracle.deadline = stopping.deadline
        try:
            return search.run(objective, stopping)
        finally:
            self.oracle.deadline = NEVER

    @property
    def _memory_time(self) -> Cut:
        """The cut which says that making the pairs takes no more memory-slots than there are."""
        return self.oracle.relaxation.combined(1.0)

    def _cut_on_ray(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Cut:
        """Return the first cut that a ray meets: of one type, of memory time, or with no pool."""

        def step_to(cut: Cut) -> float:
            return cut.step_length(base, direction)

        alone = single_class_cut(self.single_class, base, direction)
        cheap, relaxation = min(alone, self._memory_time, key=step_to), self.oracle.relaxation

        def settled(lower: float, upper: float) -> bool:
            return lower >= step_to(cheap) or stopping.settled(lower, upper)

        own = replace(stopping, deadline=stopping.deadline.share(1 / 4), settled=settled)
        unpooled = relaxation.solver.shoot_ray(base, direction, own).cut
        return min(cheap, relaxation.combined(0.0, unpooled), key=step_to)

    def _cover(self, wanted: Floats, deadline: Deadline) -> tuple[list[DividedPolicy], Floats]:
        """Return policies, and the time for each, that together serve the rates `wanted`.

        Each takes the division that covers most of the memory time still wanted, and serves in full
        the types that it covers. At the `deadline`, the types that are left are not served.
        """
        left, divider = wanted * self.oracle.relaxation.costs, self.oracle.divider
        policies, times = [], []
        while left.any() and not deadline.expired:
            progress.report("Dividing the pool", 1 - np.count_nonzero(left) / len(left))
            memories = divider.greedy(left)
            types = divider.servable(memories) & (left > 0)
            division = self.oracle.division(memories, types)
            stopping = StoppingRule(
                _COVER_GAP, deadline.share(types.sum() / np.count_nonzero(left))
            )
            with progress.watch(None):
                outcome = division.solver.shoot_ray(0 * wanted[types], wanted[types], stopping)
            if outcome.lower > 0:
                policies.append(division.policy_of(outcome.mixture))
                division.policies.append(policies[-1])
                times.append(1 / outcome.lower)
            left[types] = 0
        return policies, np.array(times)

    def _outcome_of(
        self, policies: list[DividedPolicy], times: Floats, direction: Floats, cut: Cut
    ) -> Outcome:
        """Return the step from zero that a cover proves, with any missed types served alone."""
        best = Incumbent(self.single_class, 0 * direction, direction, None)
        if policies:
            shares = times / times.sum()
            best.offer(policies, shares, shares @ np.array([each.service for each in policies]))
        return best.outcome(cut)
