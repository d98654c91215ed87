"""The pricing oracle of a group that keeps pairs in a pool of memories.

    policy:  the best that the stored model finds for the weights, over some divisions of the pool
    cut:     from `relaxation.py`

A *division* gives each link a fixed number of the memories. If there are few, all are tried.
Otherwise they come from a greedy choice and local search. The bounds need not meet either way,
since a policy that moves memories from slot to slot can beat every division.
"""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture, SingleClass
from capacity.lp.column_generation import GroupSolver
from capacity.lp.groups import Group
from capacity.lp.models.pool.divisions import DividedPolicy, Divider, by_division
from capacity.lp.models.pool.one_waiting import OneWaiting
from capacity.lp.models.pool.relaxation import Relaxation
from capacity.lp.models.stored.model import StoredModel
from capacity.lp.protocols import Oracle, Priced
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.deadlines import NEVER, Deadline

# A policy must gain this share more than those returned before, or one of them is returned again.
_WORTHWHILE = 1e-8
_POLICIES_A_DIVISION = 30

# How many of the divisions that have done best are priced: always, and in a thorough search.
_LEADERS, _FOLLOWERS = 2, 8

# Local search tries this many neighbours of the best division, while few enough are known.
_NEIGHBOURS = 6
_MOST_DIVISIONS = 300


class PoolSingleClass:
    """Each type alone: served with the pool split evenly among its links, and bounded above."""

    def __init__(self, divider: Divider, relaxation: Relaxation) -> None:
        """Solve together all the types that give each of their links the same number of batches.

        A batch is the fewest memories with which a link makes a usable pair.
        """
        self.group, self._relaxation = divider.group, relaxation
        self.ceilings, self.rates = relaxation.ceilings, np.zeros(len(relaxation.ceilings))
        # For each type: the links' buffers, the capacities under them, and its place among those.
        self._solved: dict[int, tuple[Ints, SingleClass, int]] = {}
        batches = divider.pool // (self.group.needs @ divider.least)
        for count in np.unique(batches).tolist():
            buffers, types = np.minimum(count * divider.least, divider.most), batches == count
            alone = StoredModel().oracle(divider.divided_group(buffers, types)).single_class
            self.rates[types] = alone.rates
            for place, request in enumerate(np.flatnonzero(types).tolist()):
                self._solved[request] = buffers, alone, place

    def policy(self, request: int) -> DividedPolicy:
        """Return a policy that serves only the group's type number `request`."""
        buffers, alone, place = self._solved[request]
        mixture = PolicyMixture(alone.group, (alone.policy(place),), np.ones(1))
        return DividedPolicy.of(self.group, buffers * self.group.needs[request], mixture)

    def cut(self, request: int) -> Cut:
        """Return the cut that bounds the service of the group's type number `request` alone."""
        return self._relaxation.cut_alone(request)


class Division:
    """One division of the pool, with the stored model's solver for some types that it can serve.

    Attributes:
        memories: What each of the group's links is given.
        types: Marks those of the group's types that it serves.
        policies: The latest of its policies that were worth keeping.
    """

    def __init__(self, divider: Divider, memories: Ints, types: Bools) -> None:
        self._group, self.memories, self.types = divider.group, memories, types
        self.solver: GroupSolver = StoredModel().solver(divider.divided_group(memories, types))
        self.policies: deque[DividedPolicy] = deque(maxlen=_POLICIES_A_DIVISION)
        self._cut: Cut | None = None

    def policy_of(self, mixture: PolicyMixture) -> DividedPolicy:
        """Return a mixture that its solver found as a policy of the pooled group."""
        return DividedPolicy.of(self._group, self.memories, mixture)

    def price(self, weights: Floats, tolerance: float) -> DividedPolicy:
        """Return its best policy for `weights`, which are over all the pooled group's types."""
        policy, self._cut = self.solver.oracle.price(weights[self.types], tolerance)
        return self.policy_of(PolicyMixture(self.solver.group, (policy,), np.ones(1)))

    def known_gain(self, weights: Floats) -> float:
        """Return the most weight that one of its kept policies serves."""
        return max((float(weights @ each.service) for each in self.policies), default=0.0)

    def possible_gain(self, weights: Floats) -> float:
        """Bound the weight that it can serve, from each type's ceiling and from its latest cut.

        The cut is scaled to the size of `weights`, and the ceilings pay for what it leaves.
        """
        own, ceilings = weights[self.types], self.solver.single_class.ceilings
        by_ceilings = float(own @ ceilings)
        if self._cut is None:
            return by_ceilings
        scale = by_ceilings / float(self._cut.weights @ ceilings)
        left = np.maximum(own - scale * self._cut.weights, 0.0)
        return min(by_ceilings, scale * self._cut.bound + float(left @ ceilings))


class PoolOracle(Oracle):
    """Takes policies from fixed divisions of the pool, and cuts from relaxations of it.

    Attributes:
        few_divisions: Every division, if there are few enough to try them all, and otherwise None.
        deadline: Once this has passed, pricing tries no more divisions.
    """

    single_class: PoolSingleClass
    exact = False
    iterative = True

    def __init__(self, group: Group) -> None:
        self.group, self.divider, self.relaxation = group, Divider(group), Relaxation(group)
        self.single_class = PoolSingleClass(self.divider, self.relaxation)
        self.one_waiting = OneWaiting(self.divider)
        self.few_divisions = self.divider.every_division()
        self.size = self.relaxation.solver.size
        self.microseconds = 1e3 * len(group.requests)  # A rule of thumb.
        self.deadline: Deadline = NEVER
        self._known: dict[tuple[bytes, bytes], Division] = {}

    def division(self, memories: Ints, types: Bools) -> Division:
        """Return the division that serves the marked `types` with `memories`. It is built once."""
        memories = self.divider.trimmed(memories, types)
        key = memories.tobytes(), types.tobytes()
        if key not in self._known:
            self._known[key] = Division(self.divider, memories, types)
        return self._known[key]

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Return the best policy found for `weights`, and a cut at them.

        Only a `tolerance` of 0 gets a thorough search for the one, and a tight bound in the other.
        """
        thorough = not tolerance
        ranked = sorted(self._known.values(), key=lambda each: -each.known_gain(weights))
        alone = self.single_class.policy(int((weights * self.single_class.rates).argmax()))
        earlier = [alone, *(ranked[0].policies if ranked else ())]
        best = max(earlier, key=lambda policy: float(weights @ policy.service))

        if self.few_divisions is None and (quick_policy := self._without_an_mdp(weights)):
            best = max(best, quick_policy, key=lambda policy: float(weights @ policy.service))

        candidates = self._candidates(weights, ranked) if thorough else ranked[:_LEADERS]
        for division in candidates:
            to_beat = float(weights @ best.service) * (1 + _WORTHWHILE)
            if division.possible_gain(weights) > to_beat:
                policy = division.price(weights, tolerance)
                if weights @ policy.service > to_beat:
                    best = policy
                    division.policies.append(policy)
            if self.deadline.expired:
                break
        quick = not thorough or self.deadline.expired
        return Priced(best, self.relaxation.cut(weights, quick=quick))

    def _without_an_mdp(self, weights: Floats) -> DividedPolicy | None:
        """Return the best policy with one waiting pair on a greedy division, if any type suits."""
        scores = weights * self.single_class.rates * self.one_waiting.suited
        if not scores.any():
            return None
        memories = self.divider.greedy(scores)
        types = self.divider.servable(memories) & self.one_waiting.suited
        return self.one_waiting.best(memories, types, weights)

    def _candidates(self, weights: Floats, ranked: list[Division]) -> Iterator[Division]:
        """Yield each division that a thorough search prices, once. `ranked` has the best first."""
        leaders = ranked[: _LEADERS + _FOLLOWERS]
        yield from leaders
        seen = set(leaders)
        for memories in self.few_divisions or self._proposals(weights):
            types = self.divider.servable(memories)
            if weights[types].any() and (division := self.division(memories, types)) not in seen:
                seen.add(division)
                yield division

    def _proposals(self, weights: Floats) -> Iterator[Ints]:
        """Yield greedy divisions among fewer and fewer links, and then neighbours of the best."""
        if len(self._known) >= _MOST_DIVISIONS:
            return
        scores = weights * self.single_class.rates
        for doublings in range(int(self.divider.most.max()).bit_length()):
            yield self.divider.greedy(scores, 2**doublings)
        if self._known:
            best = max(self._known.values(), key=lambda each: each.known_gain(weights))
            yield from islice(self.divider.neighbours(best.memories), _NEIGHBOURS)

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Refine the oracle of each division that has been of use, and tell whether any could."""
        useful = (each.solver.oracle for each in self._known.values() if each.policies)
        refined = [oracle.refine(deadline) for oracle in useful if not deadline.expired]
        return any(refined)

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Differentiate weights·(the mixture's service) in each link's p, a division at a time."""
        by_type, by_link = self.group.spread(weights), np.zeros(len(self.group.switch.links))
        oracles: dict[Group, Oracle] = {}
        for share, _, part in by_division(mixture):
            if (own := part.group.take(by_type)).any():
                if part.group not in oracles:
                    oracles[part.group] = StoredModel().oracle(part.group)
                by_link[list(part.group.links)] += share * oracles[part.group].slopes(own, part)
        return by_link[list(self.group.links)]
