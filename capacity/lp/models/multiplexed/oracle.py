"""Exact pricing where channels share too few memories, or swaps are purified afterwards.

    h(w) = max over allocations m of  Σ_a P(a | m) max_π Σ_i w_i·served_i(π_i)

An allocation m gives each link some memories, before the slot's pairs are known. A matching π gives
each type a number of swaps, and with purification what they serve is not in proportion to that.
"""

from functools import cached_property

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture
from capacity.lp.groups import Group, group_of
from capacity.lp.models.multiplexed import sizing
from capacity.lp.models.multiplexed.packer import Packer
from capacity.lp.models.multiplexed.policies import AllocationPolicy, packer_within, policy_of
from capacity.lp.protocols import Oracle, Priced
from capacity.model import hardware_of
from capacity.model.supply import folded
from capacity.support.arrays import Floats, Ints


class MultiplexedOracle(Oracle):
    """The exact oracle of a group that shares memories among channels, or purifies its swaps."""

    exact = True

    def __init__(self, group: Group) -> None:
        """Refuse a group that is too large, and estimate the memory and time that pricing takes.

        Both grow with the dynamic program's states and its *moves*: the choices of a state, a type
        and a number of swaps. `microseconds` is a rough cost of pricing once.
        """
        sizing.require_reachable(group)
        self.group = group
        self.single_class = MultiplexedSingleClass(group)
        moves = sizing.moves_of(group)
        self.size = int(sizing.states_of(group) + moves)
        self.microseconds = 200 + 30 * len(group.requests) + self.size / 50
        self._allocator = MemoryAllocator(group)

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Return the policy that maximises weights·λ, and the cut that it reaches.

        The weights are scaled so that the largest weight·q is 1. Pricing is exact, so `tolerance`
        is not used.
        """
        weights = weights / ((weights * self.group.q).max() or 1.0)
        policy = self._allocator.best(weights)
        return Priced(policy, Cut(weights, float(weights @ policy.service)))

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Return dh/dp for each link, with each of the mixture's allocations held fixed.

        h is the support function at `weights`, which `mixture` reaches. A policy with no `memories`
        gives each link all that it can use.
        """
        slopes = np.zeros(len(self.group.links))
        for policy, share in zip(mixture.policies, mixture.shares.tolist(), strict=True):
            slopes += share * self._slopes_given(weights, getattr(policy, "memories", None))
        return slopes

    def _slopes_given(self, weights: Floats, memories: Ints | None) -> Floats:
        """Return dh/dp for each link under one allocation of the memories.

        By the chain rule it is the mean worth of each count of pairs on the link, times the
        derivative of that count's chance.

        The worth of a state is the weight that its best matching serves. `memories` has a count for
        each link, or is None if they are not short.
        """
        group, hardware = self.group, hardware_of(self.group.switch)
        packer = self._allocator.packer if memories is None else packer_within(group, memories)
        values, counts = packer.pack(weights).values, packer.counts
        distributions = group.given_memories(memories)
        slopes = np.zeros(len(group.links))
        for column, link in enumerate(group.links):
            others = list(distributions)
            others[column] = np.ones(len(others[column]))  # Condition on this link's count.
            worth = np.bincount(counts.rows[:, column], values * counts.chances(others))
            chance_slopes = hardware.slope(
                link, None if memories is None else int(memories[column])
            )
            # The chances' derivatives sum to 0, so taking off worth[0] only reduces rounding.
            slopes[column] = (worth - worth[0]) @ folded(chance_slopes, len(worth) - 1)
        return slopes


class MemoryAllocator:
    """Finds the best allocation of memories, and the best matchings, for any weights."""

    def __init__(self, group: Group) -> None:
        self.group = group

    @cached_property
    def packer(self) -> Packer:
        """The dynamic program over every T-state that some allocation of the memories allows."""
        return Packer(self.group, *sizing.extent_of(self.group))

    def best(self, weights: Floats) -> AllocationPolicy:
        """Return a policy whose service maximises weights·λ over the capacity region.

        It finds the best matching in every T-state (the *packing*), and then the allocation of
        memories under which those are worth most on average.
        """
        packing = self.packer.pack(weights)
        return policy_of(self.packer, packing, weights, self._best_memories(packing.values))

    def _best_memories(self, values: Floats) -> Ints | None:
        """Return the allocation with the largest mean of the T-states' `values`; None if ample.

        Averaging over one link at a time turns its count of pairs into a count of memories.
        """
        if self.group.memories is None:
            return None
        counts = self.packer.counts
        for link, chances in enumerate(self._chances):
            values = counts.averaged(values, link, chances)
        # Break ties toward the last row. It gives out every memory, for one more never hurts.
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
    """Exact single-class capacities: a type that is alone has all the memories for its links."""

    def __init__(self, group: Group) -> None:
        """Find each type's best policy alone. It is exact, so both bounds are what it serves."""
        self.group = group
        self._policies = [self._alone(request) for request in range(len(group.requests))]
        self.rates = self.ceilings = np.array([policy.service.sum() for policy in self._policies])
        group.require_not_too_rare(self.rates)

    def policy(self, request: int) -> AllocationPolicy:
        """Return the policy that serves only the group's type number `request`."""
        return self._policies[request]

    def cut(self, request: int) -> Cut:
        """Return the cut that says that this type's rate is at most its capacity alone."""
        return Cut(self._policies[request].weights, float(self.ceilings[request]))

    def _alone(self, request: int) -> AllocationPolicy:
        """Return the best policy that serves only the group's type number `request`.

        The type is priced as a group of its own links. Its memories and service are then written as
        vectors over the whole group, with zeros for the other links and types.
        """
        group, only = self.group, self.group.unit_vector(request)
        columns = np.flatnonzero(group.needs[request])
        own = group_of(group.switch, [group.requests[request]], [group.links[j] for j in columns])
        policy, memories = MemoryAllocator(own).best(np.ones(1)), None
        if group.memories is not None:
            memories = np.zeros(len(group.links), dtype=np.int64)
            memories[columns] = own.widths if policy.memories is None else policy.memories
        return AllocationPolicy(memories, only, only * policy.service, only * policy.q_slopes)
