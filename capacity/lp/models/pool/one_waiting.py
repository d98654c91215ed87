"""Policies for a division of the pool that need no MDP: those under which only one pair waits.

Their rates are in closed form (`stored/waiting.py`), so a division costs milliseconds to try. That
matters where there are many, since each would otherwise have MDPs of its own to solve.
"""

from itertools import islice

import numpy as np

from capacity.lp.bounds import PolicyMixture
from capacity.lp.models.pool.divisions import DividedPolicy, Divider
from capacity.lp.models.stored.decomposition import Decomposition
from capacity.lp.models.stored.waiting import WaitingPolicies, WaitingPolicy, can_wait_for
from capacity.support.arrays import Bools, Floats, Ints

# The stages of multiplicative weights that aim a mixture at some rates. It omits the first.
_STAGES = 7


class OneWaiting:
    """Makes a pooled group's policies with one waiting pair.

    Attributes:
        suited: Marks the types that they can serve: those of two links, of which one keeps pairs.
    """

    def __init__(self, divider: Divider) -> None:
        self._divider, self._group = divider, divider.group
        # Under a division every buffer is finite, so the question is put to such a switch.
        divided = divider.divided_group(divider.least, np.ones(len(self._group.requests), bool))
        self.suited: Bools = np.array([can_wait_for(divided.switch, i) for i in divided.requests])

    def best(self, memories: Ints, types: Bools, weights: Floats) -> DividedPolicy:
        """Return the best policy for `weights` that serves the marked `types` with `memories`."""
        family = self._family(memories, types)
        policy = family.best((weights * self._group.q)[types])
        return self._mixed(memories, types, [policy], np.ones(1))

    def toward(self, memories: Ints, types: Bools, wanted: Floats) -> DividedPolicy | None:
        """Return a policy that serves the marked `types` a large multiple of the rates `wanted`."""
        stages = self._family(memories, types).toward((wanted / self._group.q)[types])
        if not (kept := list(islice(stages, 1, _STAGES))):
            return None
        rounds = np.array([length for length, _ in kept])
        return self._mixed(memories, types, [policy for _, policy in kept], rounds / rounds.sum())

    def _family(self, memories: Ints, types: Bools) -> WaitingPolicies:
        """Return all such policies for the marked `types`, with `memories` as the buffers."""
        divided = self._divider.divided_group(memories, types)
        return WaitingPolicies(divided.switch, divided.requests)

    def _mixed(
        self, memories: Ints, types: Bools, policies: list[WaitingPolicy], shares: Floats
    ) -> DividedPolicy:
        """Return the pooled group's policy that runs `policies` for `shares` of the time."""
        divided = self._divider.divided_group(memories, types)
        columns = tuple(map(Decomposition(divided).policy_of, [(each,) for each in policies]))
        mixture = PolicyMixture(divided, columns, shares)
        return DividedPolicy.of(self._group, self._divider.trimmed(memories, types), mixture)
