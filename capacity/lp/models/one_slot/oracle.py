"""Exact pricing for the paper's model.

For weights w, the policy that maximises w·λ over Λ attempts the heaviest matching in each T-state:

    h(w) = Σ_a P(a) max_π Σ_i w_i r_i(a,π)

A swap's *gain* is w_i·q_i. With too few `memories`, the policy also chooses which links to try.
"""

import math
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture
from capacity.lp.groups import Group
from capacity.lp.models.one_slot.matcher import Matcher
from capacity.lp.protocols import Oracle, Priced
from capacity.lp.tables import Decisions
from capacity.model import hardware_of
from capacity.support.arrays import Bools, Floats

# A group of up to this many states (11 links) is certified as a table, which verifies exactly.
TABLE_STATES = 2**11


class OneSlotOracle(Oracle):
    """Prices by weighing every matching of every T-state, so its policies and cuts both reach h."""

    exact = True

    def __init__(self, group: Group) -> None:
        """Set up the dynamic program. `microseconds` is a rough cost of pricing once."""
        self.group = group
        self._matcher = Matcher(group)
        self.single_class = OneSlotSingleClass(group)
        self.size = self._matcher.size
        self.microseconds = 50 + self.size / 120

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Return the policy that maximises weights·λ, and the cut that it reaches.

        The weights are scaled so that the largest *gain*, weight·q, is 1. `tried` marks the links
        that get a memory. Pricing is exact, so `tolerance` is not used.
        """
        gains = weights * self.group.q
        gains /= gains.max() or 1.0
        tried, service = self._matcher.best(gains)
        scaled_weights = gains / self.group.q
        cut = Cut(scaled_weights, float(scaled_weights @ service))
        return Priced(MatchingPolicy(tried, gains, service), cut)

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Return dh/dp for each link, with the links that `mixture` tries held fixed.

        h is linear in one link's distribution of pairs, so this is the chain rule: the worth of
        each count of pairs, times the derivative of that count's chance.

        Here h is the support function at `weights`, and to *try* a link is to give it a memory.
        """
        links, hardware = self.group.links, hardware_of(self.group.switch)
        chance_slopes = [hardware.slope(link) for link in links]
        every_link = np.ones(len(links), dtype=bool)
        tried_by = np.array([getattr(policy, "tried", every_link) for policy in mixture.policies])
        slopes = np.zeros(len(links))
        for tried in np.unique(tried_by, axis=0):
            share = mixture.shares[(tried_by == tried).all(axis=1)].sum()
            for link, worth in enumerate(self._matcher.worth_of_pairs(weights, tried)):
                # The chances' derivatives sum to 0, so taking off worth[0] only reduces rounding.
                slopes[link] += share * (worth - worth[0]) @ chance_slopes[link]
        return slopes


@dataclass(frozen=True, eq=False)
class MatchingPolicy:
    """Try the links `tried`, then attempt the matching with the largest total of `gains`.

    Ties are broken as `kernels.choose_moves` breaks them, which certificates rely on.
    """

    tried: Bools
    gains: Floats
    service: Floats

    def rows(self, group: Group) -> int:
        """Count the T-states that can occur: those of the links tried (given a memory)."""
        return math.prod(compress(group.shape, self.tried))

    def decisions(self, group: Group) -> Decisions:
        """List every T-state of the links tried, with the matching that is attempted there."""
        shape = np.where(self.tried, group.shape, 1).tolist()
        states = np.indices(shape).reshape(len(shape), -1).T
        matchings = Matcher(group).matchings(self.gains, states)
        return Decisions(self.tried, states, matchings, np.ones(len(states)))

    def turn(self, group: Group) -> dict[str, Any] | None:
        """Return its entry in a certificate: the links given a memory, and each type's gain.

        None means that the group is small enough for the certificate to list it state by state.
        """
        if group.state_count <= TABLE_STATES:
            return None
        return {"tried": list(compress(group.links, self.tried)), "gains": self.gains.tolist()}


class OneSlotSingleClass:
    """Exact single-class capacities: a type alone swaps as many pairs as its poorest link has."""

    def __init__(self, group: Group) -> None:
        """Each capacity is q times the type's mean swaps alone. Both bounds equal it."""
        self.group = group
        self.rates = self.ceilings = group.q * group.swaps_alone
        group.require_not_too_rare(self.rates)

    def policy(self, request: int) -> MatchingPolicy:
        """Return the policy that serves only the group's type number `request`."""
        group, gains = self.group, self.group.unit_vector(request)
        every_link = np.ones(len(group.links), dtype=bool)
        tried = every_link if group.memories is None else group.needs[request]
        return MatchingPolicy(tried, gains, gains * self.rates)

    def cut(self, request: int) -> Cut:
        """Return the cut that says that this type's rate is at most its capacity alone."""
        return Cut(self.group.unit_vector(request), float(self.ceilings[request]))
