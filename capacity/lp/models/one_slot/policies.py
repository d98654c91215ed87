"""The rule that attempts the heaviest matching, and each type served alone by such a rule."""

import math
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from capacity.lp.bounds import Cut
from capacity.lp.groups import Group
from capacity.lp.models.one_slot.matcher import Matcher
from capacity.lp.tables import Decisions
from capacity.support.arrays import Bools, Floats

# A group of up to this many states (11 links) is certified as a table, which verifies exactly.
TABLE_STATES = 2**11


@dataclass(frozen=True, eq=False)
class MatchingPolicy:
    """Try the links `tried`, then attempt the matching with the largest total of `gains`.

    Ties are broken as `kernels.choose` breaks them, which certificates rely on.
    """

    tried: Bools
    gains: Floats
    service: Floats

    def rows(self, group: Group) -> int:
        """Count the states of the links tried."""
        return math.prod(compress(group.shape, self.tried))

    def decisions(self, group: Group) -> Decisions:
        """List the matching of every state."""
        shape = np.where(self.tried, group.shape, 1).tolist()
        states = np.indices(shape).reshape(len(shape), -1).T
        matchings = Matcher(group).matchings(self.gains, states)
        return Decisions(self.tried, states, matchings, np.ones(len(states)))

    def turn(self, group: Group) -> dict[str, Any] | None:
        """Give the gains, unless the group is small enough for a table."""
        if group.state_count <= TABLE_STATES:
            return None
        return {"tried": list(compress(group.links, self.tried)), "gains": self.gains.tolist()}


class OneSlotSingleClass:
    """A type that is alone swaps as many pairs as the poorest of its links has."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.rates = self.ceilings = group.q * _swaps_alone(group)
        group.require_not_too_rare(self.rates)

    def policy(self, request: int) -> MatchingPolicy:
        """Return the rule that gains only by this type."""
        group, gains = self.group, self._only(request)
        everything = np.ones(len(group.links), dtype=bool)
        tried = everything if group.memories is None else group.needs[request]
        return MatchingPolicy(tried, gains, gains * self.rates)

    def cut(self, request: int) -> Cut:
        """Return the cut that the type's own rule reaches."""
        return Cut(self._only(request), float(self.ceilings[request]))

    def _only(self, request: int) -> Floats:
        return np.eye(1, len(self.rates), request).ravel()


def _swaps_alone(group: Group) -> Floats:
    depth = min(max(group.shape) - 1, group.max_swaps or max(group.shape))
    swaps = np.ones((len(group.requests), depth))  # The chance of at least 1, 2, … swaps.
    for needed, chances in zip(group.needs.T, group.distributions, strict=True):
        at_least = np.cumsum(chances[::-1])[::-1][1 : depth + 1]
        swaps[needed, : len(at_least)] *= at_least
        swaps[needed, len(at_least) :] = 0
    mean: Floats = swaps.sum(axis=1)
    return mean
