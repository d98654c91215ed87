"""Fixed divisions of the pool, whose policies give the lower bound.

A *division* gives link j the memories m_j, with Σ m_j ≤ M, and leaves them there. The links then
form an ordinary switch with the buffers m_j, and the pooled switch can run any of its policies. So
Λ contains the convex hull of the divisions' regions, which is reached by sharing the time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import islice, permutations
from typing import Any

import numpy as np

from capacity.lp.bounds import PolicyMixture
from capacity.lp.groups import Group, group_of
from capacity.lp.models.pool.relaxation import memory_slots_a_pair
from capacity.model import hardware_of
from capacity.model.link import MAX_BUFFER
from capacity.model.pool import without_pool
from capacity.support.arrays import Bools, Floats, Ints

# With no more ways than this to share the pool out, pricing tries them all.
_FEW_DIVISIONS = 60


@dataclass(frozen=True, eq=False)
class DividedPolicy:
    """A policy of the switch with no pool, run while the pool is divided in one way.

    Attributes:
        memories: What each link of the pooled group is given.
        mixture: The policy, on a switch whose buffers are those memories. It serves only types
            whose links are all given some.
        pooled: The pooled group.
    """

    memories: Ints
    mixture: PolicyMixture
    pooled: Group

    @classmethod
    def of(cls, group: Group, memories: Ints, mixture: PolicyMixture) -> "DividedPolicy":
        """Return `mixture`, which has some of the types of the pooled `group`, as its policy."""
        return cls(memories, mixture, group)

    @cached_property
    def service(self) -> Floats:
        """What it serves of each of the pooled group's types."""
        return self.pooled.take(self.mixture.group.spread(self.mixture.service))

    def turn(self, group: Group) -> dict[str, Any]:
        """Return its entry in a certificate: the links given memories, their number, the policy."""
        return {
            "kind": "divided",
            "tried": np.array(group.links)[self.memories > 0].tolist(),
            "buffers": [link.buffer for link in self.mixture.group.switch.links],
            "schedule": self.mixture,
        }


class Divider:
    """Proposes divisions of one group's pool, each as the memories of every link of the group.

    Attributes:
        least: For each link, the fewest memories that make a usable pair: 2^rounds of purification.
        most: For each link, the most that it can use.
    """

    def __init__(self, group: Group) -> None:
        from scipy import sparse

        self.group, self.pool = group, group.memories or 0
        hardware, limit = hardware_of(group.switch), min(self.pool, MAX_BUFFER)
        self.least = np.array([2 ** len(hardware.supplies[j].successes) for j in group.links])
        self.most = np.array([min(hardware.most_occupied(j), limit) for j in group.links])
        self._sparse_needs = sparse.csr_array(1.0 * group.needs)
        slots = group.needs * memory_slots_a_pair(group)
        # For each type and link, the link's share of the memory time that a swap takes.
        self._time_shares = slots / slots.sum(axis=1, keepdims=True)
        self._switch_with = lru_cache(maxsize=16)(partial(without_pool, group.switch))

    def servable(self, memories: Ints) -> Bools:
        """Mark the types whose links all have enough of these memories to make a pair."""
        return np.asarray(self._sparse_needs @ (memories < self.least) == 0)

    def trimmed(self, memories: Ints, types: Bools) -> Ints:
        """Return the division less the memories of the links that no marked type needs."""
        return np.asarray(memories * self.group.needs[types].any(axis=0))

    def divided_group(self, memories: Ints, types: Bools) -> Group:
        """Return the marked types as a group of the switch whose buffers are `memories`.

        A link that is given none is in none of the types. It is left a buffer of 1, so that many
        divisions share one switch.
        """
        buffers = np.ones(len(self.group.switch.links), dtype=np.int64)
        buffers[list(self.group.links)] = np.maximum(memories, 1)
        requests = np.array(self.group.requests)[types].tolist()
        return group_of(self._switch_with(tuple(buffers.tolist())), requests)

    def every_division(self) -> list[Ints] | None:
        """List the divisions that give out all that they can and serve a type. None if too many."""
        total = min(self.pool, int(self.most.sum()))
        room_after = self.most.sum() - np.cumsum(self.most)
        starts: list[tuple[int, ...]] = [()]  # Each is the first few links' part of some division.
        for most, room in zip(self.most.tolist(), room_after.tolist(), strict=True):
            longer = (
                (*start, given)
                for start in starts
                for left in [total - sum(start)]
                for given in range(max(0, left - room), min(most, left) + 1)
            )
            starts = list(islice(longer, _FEW_DIVISIONS + 1))
            if len(starts) > _FEW_DIVISIONS:
                return None
        return [each for each in map(np.array, starts) if self.servable(each).any()]

    def greedy(self, scores: Floats, multiple: int = 1) -> Ints:
        """Choose links whose types have a large total of `scores`, and share the pool among them.

        A chosen link first gets `multiple` times the least that it needs, if it can use so many.
        Returns all zeros if no type with a score then fits.
        """
        sizes, needs = np.minimum(multiple * self.least, self.most), self._sparse_needs
        memories = np.zeros(len(sizes), dtype=np.int64)
        while True:
            unchosen = memories == 0
            costs = needs @ (sizes * unchosen)
            fits = np.flatnonzero(
                (scores > 0) & (costs > 0) & (costs <= self.pool - memories.sum())
            )
            if not fits.size:
                return self._with_the_rest(memories, scores)
            # A type that lacks one link brings with it every other type that lacks only that link.
            lacks_one = needs @ unchosen == 1
            by_link = (scores * lacks_one) @ needs * unchosen
            gains = np.where(lacks_one, needs @ by_link, scores)
            chosen = self.group.needs[fits[(gains[fits] / costs[fits]).argmax()]]
            memories[chosen] = sizes[chosen]

    def _with_the_rest(self, memories: Ints, scores: Floats) -> Ints:
        """Give the spare memories to the links that have some, by the method of highest averages.

        A link's claim is its share of the `scores` of the types that can be served.
        """
        claims = (scores * self.servable(memories)) @ self._time_shares
        while spare := self.pool - int(memories.sum()):
            takers = np.flatnonzero((memories > 0) & (memories < self.most))
            if not takers.size:
                break
            link = takers[(claims[takers] / memories[takers]).argmax()]
            batch = max(1, spare // (4 * len(takers)))  # A large pool goes in few steps.
            memories[link] = min(memories[link] + batch, self.most[link])
        return memories

    def neighbours(self, memories: Ints) -> Iterator[Ints]:
        """Yield the divisions in which one link passes a quarter of its memories, or 1, to another.

        Both links have some already. The first that are yielded take from the link that has most.
        """
        given = np.argsort(-memories, kind="stable")[: np.count_nonzero(memories)]
        for giver, taker in permutations(given.tolist(), 2):
            moved = min(max(1, memories[giver] // 4), self.most[taker] - memories[taker])
            if moved:
                neighbour = memories.copy()
                neighbour[[giver, taker]] += [-moved, moved]
                yield neighbour


def by_division(mixture: PolicyMixture) -> list[tuple[float, Ints, PolicyMixture]]:
    """Gather a mixture of `DividedPolicy` by division, so that the stored model can take each part.

    Returns each division's share of the time, its memories, and the mixture that runs under it.
    """
    parts: dict[tuple[Group, bytes], list[tuple[float, DividedPolicy]]] = {}
    for share, policy in zip(mixture.shares.tolist(), mixture.policies, strict=True):
        assert isinstance(policy, DividedPolicy)
        if share > 0:
            key = policy.mixture.group, policy.memories.tobytes()
            parts.setdefault(key, []).append((share, policy))
    gathered = []
    for (group, _), members in parts.items():
        policies = tuple(each for _, member in members for each in member.mixture.policies)
        shares = np.concatenate([share * member.mixture.shares for share, member in members])
        total, memories = float(shares.sum()), members[0][1].memories
        gathered.append((total, memories, PolicyMixture(group, policies, shares / total)))
    return gathered
