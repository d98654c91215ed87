"""Ray shooting for a pooled group, with a first cut and first columns that are made for the ray.

The oracle's policies and cuts come from different problems, so the master's duals need not be good
weights for a cut. The best cut on a ray is found by shooting the same ray with no pool. And where
there are many ways to divide the pool, the first columns come from a greedy set cover of the types.
"""

from dataclasses import replace

import numpy as np

from capacity.lp.bounds import Cut, Outcome, PolicyMixture, single_class_cut
from capacity.lp.column_generation import ColumnGeneration, GroupSolver
from capacity.lp.models.pool.divisions import DividedPolicy
from capacity.lp.models.pool.oracle import PoolOracle
from capacity.lp.protocols import Priced
from capacity.lp.step_length import Incumbent
from capacity.lp.stopping import StoppingRule
from capacity.support import progress
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.deadlines import NEVER, Deadline

# The master LP is dense in the types. With more than these it gains nothing in a minute.
_MASTER_TYPES = 1_000

# The relative gap to which each division of a cover is solved.
_COVER_GAP = 0.02

# A division gets at least this share of the time left, since with less it would achieve nothing.
_LEAST_SHARE = 1 / 8


class _Part:
    """One division of a cover: its `memories`, the `types` it serves, and their rates `wanted`.

    Attributes:
        policy: The best that it has been offered, or None if its types do better one at a time.
        time: The slots in which that serves one slot's worth of `wanted`.
    """

    def __init__(self, memories: Ints, types: Bools, wanted: Floats, rates_alone: Floats) -> None:
        self.memories, self.types, self.wanted = memories, types, wanted
        self.policy: DividedPolicy | None = None
        self.time = float((wanted / rates_alone).sum())

    def offer(self, policy: DividedPolicy | None) -> None:
        """Take the policy if it serves the rates `wanted` in less time."""
        if policy is None:
            return
        multiple = float((policy.service[self.types] / self.wanted[self.types]).min())
        if multiple * self.time > 1:
            self.policy, self.time = policy, 1 / multiple


class PoolSolver(GroupSolver):
    """Column generation over divisions of the pool. A division fixes each link's memories."""

    oracle: PoolOracle

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Maximise objective·x with the search's base + demands·x in the region."""
        base, is_ray = search.base, objective.tolist() == [1.0]
        # For several demands, aim at each in proportion to its objective for its time alone.
        time_alone = search.demands.T @ (1 / self.single_class.rates)
        direction = search.demands @ (objective if is_ray else objective / time_alone)

        # The cover comes before the cut, so that a short time limit still gets a fair lower bound.
        needs_cover = self.oracle.few_divisions is None and self.warm.last_mixture is None
        wanted = base + self._memory_time.step_length(base, direction) / 2 * direction
        parts = self._cover(wanted, stopping.deadline) if needs_cover else []
        cut = self._memory_time
        covered = None
        if needs_cover and is_ray and not base.any():
            covered = self._outcome_of(parts, direction, cut)
        if is_ray:
            cut = self._cut_on_ray(base, direction, stopping, covered.lower if covered else 0.0)
        self.warm.cuts.append(cut)

        if covered and stopping.stops_at(covered.lower, cut.step_length(base, direction)):
            return replace(covered, cut=cut)
        if covered and len(base) > _MASTER_TYPES:
            self._improve(parts, stopping.deadline)
            return self._outcome_of(parts, direction, cut)
        self._improve(parts, stopping.deadline.share(1 / 2))
        for policy in filter(None, (part.policy for part in parts)):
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

    def _cut_on_ray(
        self, base: Floats, direction: Floats, stopping: StoppingRule, proved: float
    ) -> Cut:
        """Return the first cut that a ray meets: of one type, of memory time, or with no pool.

        `proved` is a step along the ray that the pool can serve. It may settle `stopping`.
        """

        def step_to(cut: Cut) -> float:
            return cut.step_length(base, direction)

        alone = single_class_cut(self.single_class, base, direction)
        cheap, relaxation = min(alone, self._memory_time, key=step_to), self.oracle.relaxation

        def settled(lower: float, upper: float) -> bool:
            return lower >= step_to(cheap) or stopping.settled(proved, upper)

        own = replace(stopping, deadline=stopping.deadline.share(1 / 4), settled=settled)
        unpooled = relaxation.solver.shoot_ray(base, direction, own).cut
        return min(cheap, relaxation.combined(0.0, unpooled), key=step_to)

    def _cover(self, wanted: Floats, deadline: Deadline) -> list[_Part]:
        """Split the types among divisions, each of which is to serve its own at the rates `wanted`.

        Each division in turn covers most of the memory time that is left. Types that one waiting
        pair can serve are kept apart from the others, and get such a policy at once. The types
        that are left at the `deadline`, or that would be alone in a division, are in no part.
        """
        divider, one_waiting, parts = self.oracle.divider, self.oracle.one_waiting, []
        for kind in (one_waiting.suited, ~one_waiting.suited):
            left = kind * wanted * self.oracle.relaxation.costs
            while left.any() and not deadline.expired:
                progress.report("Dividing the pool", 1 - np.count_nonzero(left) / len(left))
                memories = divider.greedy(left)
                types = divider.servable(memories) & (left > 0)
                if np.count_nonzero(types) == 1:
                    break
                part = _Part(memories, types, wanted * types, self.single_class.rates)
                if kind is one_waiting.suited:
                    part.offer(one_waiting.toward(memories, types, wanted))
                parts.append(part)
                left[types] = 0
        return parts

    def _improve(self, parts: list[_Part], deadline: Deadline) -> None:
        """Let the stored model's solver try each part of a cover, until the `deadline`.

        The parts go in order of the time that they take beyond what memory time alone demands.
        """
        memory_time = self._memory_time
        least_time = memory_time.weights / memory_time.bound
        ranked = sorted(parts, key=lambda part: float(least_time @ part.wanted) - part.time)
        for done, part in enumerate(ranked):
            if deadline.expired:
                return
            progress.report("Solving each division", done / len(ranked))
            division = self.oracle.division(part.memories, part.types)
            share = max(1 / (len(ranked) - done), _LEAST_SHARE)
            stopping, rates = (
                StoppingRule(_COVER_GAP, deadline.share(share)),
                part.wanted[part.types],
            )
            with progress.watch(None):
                mixture = division.solver.shoot_ray(0 * rates, rates, stopping).mixture
            division.policies.append(division.policy_of(mixture))
            part.offer(division.policies[-1])

    def _outcome_of(self, parts: list[_Part], direction: Floats, cut: Cut) -> Outcome:
        """Return the step from zero that a cover proves, with any missed types served alone."""
        best = Incumbent(self.single_class, 0 * direction, direction, None)
        if policies := [part.policy for part in parts if part.policy]:
            times = np.array([part.time for part in parts if part.policy])
            shares = times / times.sum()
            best.offer(policies, shares, PolicyMixture(self.group, tuple(policies), shares).service)
        return best.outcome(cut)
