"""The oracle whose rule shares out the memories and packs the swaps as well as can be."""

from functools import cached_property

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture
from capacity.lp.groups import Group, group_of
from capacity.lp.models.multiplexed import sizing
from capacity.lp.models.multiplexed.packer import Packer
from capacity.lp.models.multiplexed.policies import PackingPolicy, packer_within, policy_of
from capacity.lp.protocols import Oracle, Priced
from capacity.model import hardware_of
from capacity.model.supply import folded
from capacity.support.arrays import Floats, Ints


class MultiplexedOracle(Oracle):
    """The exact oracle of a group that shares memories among channels, or purifies its swaps."""

    exact = True

    def __init__(self, group: Group) -> None:
        sizing.require_reachable(group)
        self.group = group
        self.single_class = MultiplexedSingleClass(group)
        moves = sizing.moves_of(group)
        self.size = int(sizing.states_of(group) + moves)
        self.microseconds = 200 + 30 * len(group.requests) + self.size / 50
        self._chooser = Chooser(group)

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Answer exactly."""
        weights = weights / ((weights * self.group.q).max() or 1.0)
        policy = self._chooser.best(weights)
        return Priced(policy, Cut(weights, float(weights @ policy.service)))

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Differentiate the mean worth of the best matching, with the memories of `plan`."""
        slopes = np.zeros(len(self.group.links))
        for policy, share in zip(mixture.policies, mixture.shares.tolist(), strict=True):
            slopes += share * self._slopes_given(weights, getattr(policy, "memories", None))
        return slopes

    def _slopes_given(self, weights: Floats, memories: Ints | None) -> Floats:
        group, hardware = self.group, hardware_of(self.group.switch)
        packer = self._chooser.packer if memories is None else packer_within(group, memories)
        values, counts = packer.pack(weights).values, packer.counts
        distributions = group.given_memories(memories)
        slopes = np.zeros(len(group.links))
        for column, link in enumerate(group.links):
            others = list(distributions)
            others[column] = np.ones(len(others[column]))
            worth = np.bincount(counts.rows[:, column], values * counts.chances(others))
            rise = hardware.slope(link, None if memories is None else int(memories[column]))
            slopes[column] = (worth - worth[0]) @ folded(rise, len(worth) - 1)
        return slopes


class Chooser:
    """Finds a group's best rule for any weights."""

    def __init__(self, group: Group) -> None:
        self.group = group

    @cached_property
    def packer(self) -> Packer:
        """The packer of every state that any way of giving the memories allows."""
        return Packer(self.group, *sizing.extent_of(self.group))

    def best(self, weights: Floats) -> PackingPolicy:
        """Return a rule that reaches h(weights)."""
        packing = self.packer.pack(weights)
        return policy_of(self.packer, packing, weights, self._best_memories(packing.values))

    def _best_memories(self, values: Floats) -> Ints | None:
        """Turn the worth of each count of pairs into that of each count of memories."""
        if self.group.memories is None:
            return None
        counts = self.packer.counts
        for link, chances in enumerate(self._chances):
            values = counts.averaged(values, link, chances)
        # The last of the best gives out every memory, for one more never hurts.
        memories: Ints = counts.rows[::-1][values[::-1].argmax()].astype(np.int64)
        return memories

    @cached_property
    def _chances(self) -> list[Floats]:
        """For each link, at [m, k], the chance that m memories give k usable pairs."""
        hardware, (most, _) = hardware_of(self.group.switch), sizing.extent_of(self.group)
        return [
            np.array([folded(hardware.chances(link, given), width) for given in range(width + 1)])
            for link, width in zip(self.group.links, most.tolist(), strict=True)
        ]


class MultiplexedSingleClass:
    """A type that is alone has all the memories for its own links."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self._policies = [self._alone(request) for request in range(len(group.requests))]
        self.rates = self.ceilings = np.array([policy.service.sum() for policy in self._policies])
        group.require_not_too_rare(self.rates)

    def policy(self, request: int) -> PackingPolicy:
        """Return the rule that gains only by this type."""
        return self._policies[request]

    def cut(self, request: int) -> Cut:
        """Return the cut that the type's own rule reaches."""
        return Cut(self._policies[request].weights, float(self.ceilings[request]))

    def _alone(self, request: int) -> PackingPolicy:
        group, only = self.group, np.eye(1, len(self.group.requests), request).ravel()
        columns = np.flatnonzero(group.needs[request])
        own = group_of(group.switch, [group.requests[request]], [group.links[j] for j in columns])
        policy, memories = Chooser(own).best(np.ones(1)), None
        if group.memories is not None:
            memories = np.zeros(len(group.links), dtype=np.int64)
            memories[columns] = own.widths if policy.memories is None else policy.memories
        return PackingPolicy(memories, only, only * policy.service, only * policy.rises)
