"""The policy that allocates the memories, and then attempts the matching of most weight."""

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

# A policy with up to so many states, and pairs on a link, is certified as a table, which verifies
# exactly.
TABLE_STATES, TABLE_PAIRS = 2**11, 64


@dataclass(frozen=True, eq=False)
class AllocationPolicy:
    """Give each link its `memories`, then attempt what serves most of `weights`.

    Attributes:
        memories: None where there are enough for every channel.
        q_slopes: The derivative of each type's service in its q.
    """

    memories: Ints | None
    weights: Floats
    service: Floats
    q_slopes: Floats

    def rows(self, group: Group) -> int:
        """Count the T-states that can occur with its allocation of memories."""
        return math.prod((group.most_usable(self.memories) + 1).tolist())

    def decisions(self, group: Group) -> Decisions:
        """List every T-state that can occur, with the matching that is attempted there."""
        packer = packer_within(group, self.memories)
        states = packer.counts.rows.astype(np.int64)
        matchings = packer.matchings(packer.pack(self.weights))
        return Decisions(self._tried(group), states, matchings, np.ones(len(states)), self.memories)

    def turn(self, group: Group) -> dict[str, Any] | None:
        """Return its entry in a certificate: the links given memories, how many, and the weights.

        None means that the states are few enough for the certificate to list them instead.
        """
        if self.rows(group) <= TABLE_STATES and max(group.shape) <= TABLE_PAIRS + 1:
            return None
        tried = list(compress(group.links, self._tried(group)))
        memories = {} if self.memories is None else {"memories": self.memories.tolist()}
        return {"tried": tried, **memories, "weights": self.weights.tolist()}

    def _tried(self, group: Group) -> Bools:
        """Mark the links that get at least one memory."""
        return np.ones(len(group.links), bool) if self.memories is None else self.memories > 0


def packer_within(group: Group, memories: Ints | None) -> Packer:
    """Set up the dynamic program over just the T-states that these memories allow."""
    most = group.most_usable(memories)
    return Packer(group, most, int(most.sum()))


def policy_of(
    packer: Packer, packing: Packing, weights: Floats, memories: Ints | None
) -> AllocationPolicy:
    """Return the policy that allocates `memories` and then attempts the matchings in `packing`.

    `packing` is `packer`'s best matching in every state for `weights`. Each type's service, and its
    derivative in q, are means over the states. `memories` is None if they are not short.
    """
    group = packer.group
    chances = packer.counts.chances(group.given_memories(memories))
    service, q_slopes = np.zeros((2, len(weights)))
    for request, swaps, mass in packer.attempts(packing, chances):
        # These sums are pairwise, and so stay accurate over a million states.
        service[request] = (mass * group.served[request][swaps]).sum()
        q_slopes[request] = (mass * group.served_slopes[request][swaps]).sum()
    return AllocationPolicy(memories, weights, service, q_slopes)


def policy_for(group: Group, weights: Floats, memories: Ints | None) -> AllocationPolicy:
    """Find and evaluate the best matchings for `weights`, under a given allocation of memories."""
    packer = packer_within(group, memories)
    return policy_of(packer, packer.pack(weights), weights, memories)


def q_elasticities(mixture: PolicyMixture) -> Floats:
    """Return d log(service)/d log(q) for each type under a mixture; 1 if it is not served."""
    q_slopes = mixture.shares @ np.array(
        [cast(AllocationPolicy, policy).q_slopes for policy in mixture.policies]
    )
    served, ratios = mixture.service > 0, np.ones(len(q_slopes))
    ratios[served] = (q_slopes * mixture.group.q)[served] / mixture.service[served]
    return ratios
