"""The heaviest matching in each slot, found from the set of types that are up.

A type is *up* if each of its links holds a pair. Where no link holds two, a matching is a set of
types that are up and share no link. So a slot's T-state matters only through the set S of types
that are up, and with f(S) the gain of the heaviest matching within S,

    h = Σ_S P(S)·f(S),      f(S) = max(f(S − i), gain_i + f(S − those that share a link with i)),

where i is the last type in S. That takes 2^types steps, however many links there are. A set of
types is a whole number, whose bit i stands for type i.
"""

from collections import defaultdict

import numpy as np

from capacity.lp.groups import Group
from capacity.support.arrays import Bools, Floats, Ints

# At these limits the sets' chances take about a second, once, and pricing about 50 ms.
MAX_TYPES = 20
_MAX_WORK = 2**29


def suits(group: Group) -> bool:
    """Tell whether a group has few enough types, one pair a link at most, and no limits."""
    types = len(group.requests)
    if types > MAX_TYPES or group.memories or group.max_swaps or max(group.shape) > 2:
        return False
    return int(np.unique(group.needs, axis=1).sum()) * (1 << types) <= _MAX_WORK


class Subsets:
    """One group's sets of types, with the chance that exactly each is up.

    Attributes:
        users: For each link, the set of types that need it.
    """

    def __init__(self, group: Group) -> None:
        self.group, bits = group, 1 << np.arange(len(group.requests))
        self.users: list[int] = (bits @ group.needs).tolist()
        shares_a_link = group.needs @ group.needs.T
        self._rivals: list[int] = (shares_a_link @ bits).tolist()
        self._sets = np.arange(2 ** len(bits))
        self.chances = self._chances()

    def heaviest(self, gains: Floats) -> tuple[Floats, Bools]:
        """Return f(S) for every set S, and whether its heaviest matching has its last type."""
        values, takes_last = np.zeros(len(self._sets)), np.zeros(len(self._sets), dtype=bool)
        for i, rivals in enumerate(self._rivals):
            size = 1 << i  # The sets from `size` up to twice that have i as their last type.
            with_last = gains[i] + values[self._sets[:size] & ~rivals]
            takes_last[size : 2 * size] = with_last > values[:size]
            values[size : 2 * size] = np.maximum(with_last, values[:size])
        return values, takes_last

    def support(self, weights: Floats) -> float:
        """Return h(weights), the largest weights·λ in the capacity region."""
        return float((self.chances * self.heaviest(weights * self.group.q)[0]).sum())

    def service(self, gains: Floats) -> Floats:
        """Return each type's rate under the heaviest matchings, by following every set's chance."""
        _, takes_last = self.heaviest(gains)
        chances, swaps = self.chances.copy(), np.zeros(len(gains))
        for i in reversed(range(len(gains))):
            size = 1 << i
            with_last, takes = chances[size : 2 * size], takes_last[size : 2 * size]
            taken = with_last * takes
            swaps[i] = taken.sum()
            chances[:size] += with_last * ~takes + _without(taken, self._rivals[i] % size)
        return self.group.q * swaps

    def matchings(self, gains: Floats, states: Ints) -> Ints:
        """Return the heaviest matching of each T-state: a row of `states`, with a link's pairs."""
        _, takes_last = self.heaviest(gains)
        left = np.full(len(states), self._sets[-1])
        for pairs, users in zip(states.T, self.users, strict=True):
            left[pairs == 0] &= ~users
        matchings = np.zeros((len(states), len(gains)), dtype=np.int64)
        for i in reversed(range(len(gains))):
            matchings[:, i] = takes = (left >> i == 1) & takes_last[left]
            left &= ~np.where(takes, self._rivals[i], 1 << i)
        return matchings

    def worth_of_links(self, weights: Floats) -> Floats:
        """Return, for each link, how much lower h(weights) would be if it never held a pair."""
        values, _ = self.heaviest(weights * self.group.q)
        worths = {
            users: (self.chances * (values - values[self._sets & ~users])).sum()
            for users in set(self.users)
        }
        return np.array([worths[users] for users in self.users])

    def _chances(self) -> Floats:
        """Start with every type up, and let each link that has no pair take its users down."""
        # Links with the same users act as one. Both chances are kept, so that none is a difference.
        merged: dict[int, tuple[float, float]] = defaultdict(lambda: (0.0, 1.0))
        for users, (none, one) in zip(self.users, self.group.distributions, strict=True):
            down, up = merged[users]
            merged[users] = down + up * none, up * one
        chances = np.zeros(len(self._sets))
        chances[-1] = 1.0
        for users, (down, up) in merged.items():
            chances = up * chances + _without(down * chances, users)
        return chances


def _without(chances: Floats, types: int) -> Floats:
    """Move each set's chance to the set that is left once `types` are removed, in place."""
    for i in range(types.bit_length()):
        if types >> i & 1:
            by_bit = chances.reshape(-1, 2, 1 << i)
            by_bit[:, 0] += by_bit[:, 1]
            by_bit[:, 1] = 0.0
    return chances
