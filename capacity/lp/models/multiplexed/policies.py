"""The rule that shares out the memories, and then attempts the matching that serves most weight."""

import math
from dataclasses import dataclass
from itertools import compress
from typing import Any, cast

import numpy as np

from capacity.lp.bounds import PolicyMixture
from capacity.lp.groups import Group
from capacity.lp.models.multiplexed.packer import Packer, Packing
from capacity.lp.tables import Decisions
from capacity.support.arrays import Bools, Floats, Ints

# A rule with up to so many states, and pairs on a link, is certified as a table, which verifies
# exactly.
TABLE_STATES, TABLE_PAIRS = 2**11, 64


@dataclass(frozen=True, eq=False)
class PackingPolicy:
    """Give each link its `memories`, then attempt what serves most of `weights`.

    Attributes:
        memories: None where there are enough for every channel.
        rises: The derivative of each type's service in its q.
    """

    memories: Ints | None
    weights: Floats
    service: Floats
    rises: Floats

    def rows(self, group: Group) -> int:
        """Count the states that its memories allow."""
        return math.prod((most_pairs(group, self.memories) + 1).tolist())

    def decisions(self, group: Group) -> Decisions:
        """List the matching of every state."""
        packer = packer_within(group, self.memories)
        states = packer.counts.rows.astype(np.int64)
        matchings = packer.matchings(packer.pack(self.weights))
        return Decisions(self._tried(group), states, matchings, np.ones(len(states)), self.memories)

    def turn(self, group: Group) -> dict[str, Any] | None:
        """Give the weights, unless the rule is small enough for a table."""
        if self.rows(group) <= TABLE_STATES and max(group.shape) <= TABLE_PAIRS + 1:
            return None
        tried = list(compress(group.links, self._tried(group)))
        memories = {} if self.memories is None else {"memories": self.memories.tolist()}
        return {"tried": tried, **memories, "weights": self.weights.tolist()}

    def _tried(self, group: Group) -> Bools:
        return np.ones(len(group.links), bool) if self.memories is None else self.memories > 0


def most_pairs(group: Group, memories: Ints | None) -> Ints:
    """Return the most usable pairs that each link can hold, given its memories."""
    return np.array([len(chances) - 1 for chances in group.given_memories(memories)])


def packer_within(group: Group, memories: Ints | None) -> Packer:
    """Return a packer of just the states that these memories allow."""
    most = most_pairs(group, memories)
    return Packer(group, most, int(most.sum()))


def policy_of(
    packer: Packer, packing: Packing, weights: Floats, memories: Ints | None
) -> PackingPolicy:
    """Work out what a packing serves when the links have these memories."""
    group = packer.group
    chances = packer.counts.chances(group.given_memories(memories))
    service, rises = np.zeros((2, len(weights)))
    for request, swaps, mass in packer.attempts(packing, chances):
        # These sums are pairwise, and so stay accurate over a million states.
        service[request] = (mass * group.served[request][swaps]).sum()
        rises[request] = (mass * group.served_slopes[request][swaps]).sum()
    return PackingPolicy(memories, weights, service, rises)


def policy_for(group: Group, weights: Floats, memories: Ints | None) -> PackingPolicy:
    """Return the rule with these weights and memories."""
    packer = packer_within(group, memories)
    return policy_of(packer, packer.pack(weights), weights, memories)


def elasticities(mixture: PolicyMixture) -> Floats:
    """Return d log(service)/d log(q) for each type under a plan of such rules; 1 if it has none."""
    rises = mixture.shares @ np.array(
        [cast(PackingPolicy, policy).rises for policy in mixture.policies]
    )
    served, ratios = mixture.service > 0, np.ones(len(rises))
    ratios[served] = (rises * mixture.group.q)[served] / mixture.service[served]
    return ratios
