"""A cut for scarce memories: each link must be tried often enough for its own types.

Split each type's gain, weight·q, into shares among its bundles. A bundle, as the *hub* of the star
of types that need it, earns its shares only in the slots when it is tried, and then at most some
e_b on average. No more than `memories` bundles are tried at once, so

    h(weights) ≤ the sum of the `memories` largest e_b.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capacity.lp.bounds import Cut
from capacity.lp.models.window.bundles import BundledGroup
from capacity.support.arrays import Floats, Ints

# How many sizes of star are tried for each hub. More give a tighter cut, more slowly.
_STAR_SIZES = 12


@dataclass(frozen=True, eq=False)
class HubWitness:
    """Proves a cut by what each hub (links that the same types use) can earn when given a memory.

    Attributes:
        shares: For each entry of the incidence matrix, the share of its type's gain that goes to
            its bundle. Those of a type add up to 1.
    """

    bundled: BundledGroup
    shares: Floats

    def entry(self) -> dict[str, Any]:
        """Return its entry in a certificate: each hub, with its types and its shares of them."""
        bundled, hubs = self.bundled, range(len(self.bundled.bundles))
        requests = np.array(bundled.group.requests)[bundled.incidence.request]
        # A hub's star is its nonzeros in the type × bundle matrix: one for each type that uses it.
        stars = [bundled.entries_of(hub) for hub in hubs]
        stars = [entries[self.shares[entries] > 0] for entries in stars]
        return {
            "kind": "hubs",
            "bundles": [bundled.in_switch(hub) for hub in hubs],
            "requests": [requests[entries].tolist() for entries in stars],
            "shares": [self.shares[entries].tolist() for entries in stars],
        }

    def bound(self, weights: Floats, distributions: Sequence[Floats]) -> float:
        """Bound h(weights) by the most that as many hubs as there are memories can earn.

        `distributions` has each bundle's chances of 0 and 1 pairs. Each type's gain, weight·q, is
        split by `shares` among the bundles (hubs) that it needs. A hub earns the lesser of two
        bounds on the mean of its shares.
        """
        bundled = self.bundled
        gains = (weights * bundled.group.q)[bundled.incidence.request] * self.shares
        stars = _StarBounds(bundled, distributions)
        earnings = []
        for hub in range(len(bundled.bundles)):
            entries = bundled.entries_of(hub)
            entries = entries[gains[entries] > 0]
            if entries.size:
                by_types = stars.gain_without_contention(entries, gains[entries])
                by_swaps = gains[entries].max() * stars.chance_of_swap(hub, entries)
                earnings.append(min(by_types, by_swaps))
        # Allow a few roundings for each bundle, so that the bound stays an upper one.
        rounded_up = 1 + len(distributions) * 2.0**-50
        return float(sum(sorted(earnings)[-stars.memories :])) * rounded_up


def hub_cut(bundled: BundledGroup, load: Floats) -> Cut:
    """Return a cut saying that the times for which bundles must be tried fit in the memories.

    Each hub gets the gains that show it to need the most time at the rates `load`. A type's weight
    is the sum of its gains at its hubs, over q. A hub is a bundle (links that the same types use),
    seen with the types that need it. `swaps` and `gains` have an entry for each use of a bundle by
    a type.
    """
    incidence, stars = bundled.incidence, _StarBounds(bundled, bundled.distributions)
    swaps = (load / bundled.group.q)[incidence.request]
    gains = np.zeros(len(swaps))
    for hub in range(len(bundled.bundles)):
        entries, gains_there = stars.most_demanding(hub, swaps)
        gains[entries] = gains_there
    totals = np.add.reduceat(gains, incidence.first_entry[:-1])
    witness = HubWitness(bundled, gains / np.where(totals > 0, totals, 1.0)[incidence.request])
    weights = totals / bundled.group.q
    return Cut(weights, witness.bound(weights, bundled.distributions), witness)


class _StarBounds:
    """Bounds on what a hub (merged links) earns from its star (types on it) when it has a memory.

    A star is given by `entries` of the incidence matrix: one for each of its types, at the hub.
    """

    def __init__(self, bundled: BundledGroup, distributions: Sequence[Floats]) -> None:
        """Note which bundles are likely to be live, that is, to hold a pair.

        `distributions` has each bundle's chances of 0 and 1 pairs. An entry is one type's use of
        one bundle.
        """
        self._bundled = bundled
        self.memories = bundled.group.memories or len(bundled.group.links)
        self._live = np.array([chances[1] for chances in distributions])
        # For each entry, the chance that all of its type's bundles are live.
        self._all_live = bundled.product_by_type(self._live)[bundled.incidence.request]

    def gain_without_contention(self, entries: Ints, gains: Floats) -> float:
        """Bound a star's mean gain by serving each type whenever all its bundles are live.

        Only the best types count, as many as can be tried together with the hub. Of types on the
        same links, only the best does. `entries` are the types' nonzeros at the hub in the type ×
        bundle matrix, with a gain for each. Live means holding a pair.
        """
        bundled = self._bundled
        requests = bundled.incidence.request[entries]
        link_sets, which = np.unique(bundled.link_set_ids[requests], return_inverse=True)
        worths = np.zeros(len(link_sets))
        np.maximum.at(worths, which, gains * self._all_live[entries])
        sizes = set(bundled.link_counts[requests].tolist())
        # A type of `size` links takes the hub's memory, and size − 1 of the others.
        together = sum(math.comb(self.memories - 1, size - 1) for size in sizes)
        return float(np.sort(worths)[::-1][: min(together, len(worths))].sum())

    def chance_of_swap(self, hub: int, entries: Ints) -> float:
        """Bound a star's chance of a swap: the hub must be live, and so must one of its partners.

        Only the likeliest partners count, as many as there are other memories. Live means holding a
        pair, and a partner is another bundle that one of the types needs. `entries` are the types'
        nonzeros at the hub in the type × bundle matrix.
        """
        bundled = self._bundled
        needs = [bundled.needs[i] for i in bundled.incidence.request[entries].tolist()]
        if min(map(len, needs)) == 1:  # Some type needs no partner.
            return float(self._live[hub])
        partners = list(set().union(*needs) - {hub})
        likeliest = np.sort(self._live[partners])[::-1][: self.memories - 1]
        # The chance that each is the first live one. Their sum is P(any is live), free of
        # cancellation.
        first_live = likeliest * np.cumprod(np.append(1.0, 1 - likeliest[:-1]))
        return float(self._live[hub] * first_live.sum())

    def most_demanding(self, hub: int, swaps: Floats) -> tuple[Ints, Floats]:
        """Return the entries and gains of the star that shows `hub` to need the most time.

        `swaps` has the swaps a slot that each entry's type wants. Every candidate's gains are
        scaled so that the hub earns at most 1 when it is tried, so swaps·gains is a share of time.
        An entry is one type's use of one bundle.
        """
        entries = self._bundled.entries_of(hub)
        # The share of slots for which each type alone would need its bundles tried.
        times = swaps[entries] / self._all_live[entries]
        entries = entries[np.argsort(-times, kind="stable")][: np.count_nonzero(times)]
        if not entries.size:
            return entries, np.empty(0)
        stars = [(entries[:0], np.empty(0))]
        for some in (entries[:1], entries):  # Gains by which each type alone earns the same.
            gains = 1 / self._all_live[some]
            stars.append((some, gains / self.gain_without_contention(some, gains)))
        sizes = np.unique(np.geomspace(1, entries.size, _STAR_SIZES).round().astype(int))
        for size in sizes:  # Equal gains on the types that need the most time.
            some = entries[:size]
            stars.append((some, np.full(size, 1 / self.chance_of_swap(hub, some))))
        return max(stars, key=lambda star: swaps[star[0]] @ star[1])
