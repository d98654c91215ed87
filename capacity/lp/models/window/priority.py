"""Priority policies, for types that need more links than a window can hold, such as long routes.

A type is *up* in a slot if each of its links holds a pair. The policy lists some types in order,
and swaps all it can of each one that is up, unless an earlier one that shares a link is up too.

Given that type i is up, an earlier type k is down if any link of k outside i has no pair. Those are
decreasing events of independent links, so by Harris's inequality (Harris 1960)

    service_i ≥ (its capacity alone)·Π_k P(k is down | i is up).

Where links are seldom up, every factor is near 1, and all the types are served almost as if alone.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from capacity.lp.groups import Group
from capacity.lp.models.window.bundles import BundledGroup, Incidence
from capacity.lp.tables import Decisions
from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel

# A type is left out if it would keep less than this share of its capacity alone.
_LEAST_SHARE = 1e-3

# The relative rounding error of one factor is under this for each link of the earlier type.
_LINK_ERROR = 2.0**-50


@dataclass(frozen=True, eq=False)
class PriorityPolicy:
    """Serve each of the types in `order` that is up, unless an earlier one on its links is too."""

    order: Ints
    service: Floats

    def rows(self, group: Group) -> int:
        """Count the rows of `decisions`: the group's T-states."""
        return group.state_count

    def decisions(self, group: Group) -> Decisions:
        """List each T-state's matching."""
        states = np.indices(group.shape).reshape(len(group.shape), -1).T
        matchings = np.zeros((len(states), len(group.requests)), dtype=np.int64)
        claimed = np.zeros(states.shape, dtype=bool)  # The links of earlier types that are up.
        for i in self.order:
            needs = group.needs[i]
            swaps = states[:, needs].min(axis=1)
            matchings[:, i] = swaps * ~claimed[:, needs].any(axis=1)
            claimed |= np.outer(swaps > 0, needs)
        tried = np.ones(len(group.links), dtype=bool)
        return Decisions(tried, states, matchings, np.ones(len(states)))

    def turn(self, group: Group) -> dict[str, Any]:
        """Return its entry in a certificate."""
        return {"kind": "priority", "requests": [group.requests[i] for i in self.order]}


def greedy_priority(bundled: BundledGroup, rates_alone: Floats, weights: Floats) -> PriorityPolicy:
    """List the types one by one, each time the one that would add most to weights·service.

    The group must have no limit on memories or swaps.
    """
    # −log P(the bundle has a pair), from whichever of the two chances is known more exactly.
    rarities = [
        -math.log1p(-chances[0]) if chances[0] < 0.5 else -math.log(live)
        for chances, live in zip(bundled.distributions, bundled.live, strict=True)
    ]
    order, shares = _greedy_order(bundled.incidence, np.array(rarities), weights * rates_alone)
    service = np.zeros(len(weights))
    service[order] = rates_alone[order] * shares[order]
    # A type has at most one factor for each earlier type.
    links_before = np.cumsum(bundled.link_counts[order])
    service[order] *= 1 - _LINK_ERROR * links_before
    return PriorityPolicy(order, service)


@kernel
def _greedy_order(incidence: Incidence, rarities: Floats, worths: Floats) -> tuple[Ints, Floats]:
    """Return the types in order, and for each the share of its capacity alone that it keeps.

    worths[i] is what type i would earn alone. rarities[b] is −log P(bundle b has a pair), where a
    bundle is a set of links that the same types use.
    """
    types = len(worths)
    shares, waiting = np.ones(types), worths > 0
    order, listed = np.empty(types, np.int64), 0
    last_met_by, needed_by = np.full(types, -1), np.full(len(rarities), -1)
    while waiting.any():
        best = np.argmax(np.where(waiting, worths * shares, -1.0))
        order[listed], waiting[best] = best, False
        listed += 1
        own = incidence.bundle[incidence.first_entry[best] : incidence.first_entry[best + 1]]
        for bundle in own:
            for use in range(incidence.first_use[bundle], incidence.first_use[bundle + 1]):
                i = incidence.request[incidence.uses[use]]
                if not waiting[i] or last_met_by[i] == best:
                    continue
                last_met_by[i] = best
                for entry in range(incidence.first_entry[i], incidence.first_entry[i + 1]):
                    needed_by[incidence.bundle[entry]] = i
                rarity = 0.0  # −log P(`best` is up | i is up).
                for other in own:
                    if needed_by[other] != i:
                        rarity += rarities[other]
                shares[i] *= -math.expm1(-rarity)
                waiting[i] = shares[i] >= _LEAST_SHARE
    return order[:listed], shares
