"""A cut for scarce memories: each link must be tried often enough for its own types.

Share each type's gain among its bundles. A bundle earns its shares only in the slots when it is
tried, and then no more than a star can. So h is at most what the best `memories` bundles can earn.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capacity.lp.bounds import Cut
from capacity.lp.models.window.layout import Layout
from capacity.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Hubs:
    """The witness. `shares` has a number for each entry, and those of a type add up to 1."""

    layout: Layout
    shares: Floats

    def entry(self) -> dict[str, Any]:
        """Write each hub into a certificate, with its types and its shares of them."""
        layout, bundles = self.layout, range(len(self.layout.bundles))
        requests = np.array(layout.group.requests)[layout.incidence.request]
        stars = [_entries_of(layout, bundle) for bundle in bundles]
        stars = [entries[self.shares[entries] > 0] for entries in stars]
        return {
            "kind": "hubs",
            "bundles": [layout.in_switch(bundle) for bundle in bundles],
            "requests": [requests[entries].tolist() for entries in stars],
            "shares": [self.shares[entries].tolist() for entries in stars],
        }

    def bound(self, weights: Floats, distributions: Sequence[Floats]) -> float:
        """Bound h(weights), given each bundle's distribution."""
        layout = self.layout
        gains = (weights * layout.group.q)[layout.incidence.request] * self.shares
        stars = _Stars(layout, distributions)
        earnings = []
        for hub in range(len(layout.bundles)):
            entries = _entries_of(layout, hub)
            entries = entries[gains[entries] > 0]
            if entries.size:
                by_types = stars.by_types(entries, gains[entries])
                earnings.append(min(by_types, gains[entries].max() * stars.swaps(hub, entries)))
        return float(sum(sorted(earnings)[-stars.memories :])) * (1 + len(distributions) * 2.0**-50)


def hubs_cut(layout: Layout, load: Floats) -> Cut:
    """Give each bundle the star that shows it to need the most time, at this load."""
    incidence, stars = layout.incidence, _Stars(layout, layout.distributions)
    swaps = (load / layout.group.q)[incidence.request]
    gains = np.zeros(len(swaps))
    for hub in range(len(layout.bundles)):
        entries = _entries_of(layout, hub)
        times = swaps[entries] / stars.alone[entries]
        entries = entries[np.argsort(-times, kind="stable")][: np.count_nonzero(times)]
        options = [(entries[:0], np.empty(0))]
        for some in (entries[:1], entries) if entries.size else ():
            even = 1 / stars.alone[some]
            options.append((some, even / stars.by_types(some, even)))
        for size in np.unique(np.geomspace(1, entries.size or 1, 12).round().astype(int)):
            if (some := entries[:size]).size:
                options.append((some, np.full(size, 1 / stars.swaps(hub, some))))
        chosen, gains_there = max(options, key=lambda option: swaps[option[0]] @ option[1])
        gains[chosen] = gains_there
    totals = np.add.reduceat(gains, incidence.first_entry[:-1])
    witness = Hubs(layout, gains / np.where(totals > 0, totals, 1.0)[incidence.request])
    weights = totals / layout.group.q
    return Cut(weights, witness.bound(weights, layout.distributions), witness)


class _Stars:
    """Two bounds on what a hub earns in a slot in which it is tried."""

    def __init__(self, layout: Layout, distributions: Sequence[Floats]) -> None:
        self._layout, incidence = layout, layout.incidence
        self.memories = layout.group.memories or len(layout.group.links)
        self._live = np.array([chances[1] for chances in distributions])
        alone = np.multiply.reduceat(self._live[incidence.bundle], incidence.first_entry[:-1])
        self.alone = alone[incidence.request]

    def by_types(self, entries: Ints, gains: Floats) -> float:
        """Serve as many of the types as can be tried together, each as if it were alone."""
        layout = self._layout
        requests = layout.incidence.request[entries]
        twins, which = np.unique(layout.twins[requests], return_inverse=True)
        worths = np.zeros(len(twins))
        np.maximum.at(worths, which, gains * self.alone[entries])
        sizes = set(layout.link_counts[requests].tolist())
        together = sum(math.comb(self.memories - 1, size - 1) for size in sizes)
        return float(np.sort(worths)[::-1][: min(together, len(worths))].sum())

    def swaps(self, hub: int, entries: Ints) -> float:
        """Swap whenever the hub and any of the best partners that can be tried are live."""
        layout = self._layout
        needs = [layout.needs[i] for i in layout.incidence.request[entries].tolist()]
        if min(map(len, needs)) == 1:
            return float(self._live[hub])
        partners = np.sort(self._live[list(set().union(*needs) - {hub})])[::-1][: self.memories - 1]
        first_live = partners * np.cumprod(np.append(1.0, 1 - partners[:-1]))
        return float(self._live[hub] * first_live.sum())


def _entries_of(layout: Layout, bundle: int) -> Ints:
    incidence = layout.incidence
    return incidence.uses[incidence.first_use[bundle] : incidence.first_use[bundle + 1]]
