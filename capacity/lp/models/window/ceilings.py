"""Bounds on h at any weights, from the windows' own tables.

Each is exact when the window holds every pair, and nearly so when links are seldom live.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capacity.lp.models.window import kernels
from capacity.lp.models.window.layout import Layout
from capacity.lp.models.window.passes import STEP_ERROR, Visits
from capacity.lp.models.window.states import WIDEST, States, move_count, states_of, window_count
from capacity.support.arrays import Floats, Ints

MOST_ENTRIES = 2**24


@dataclass(frozen=True, eq=False)
class Apart:
    """The witness that no type is served more than it would be alone."""

    layout: Layout

    def entry(self) -> dict[str, Any]:
        """Write the kind into a certificate."""
        return {"kind": "apart"}

    def bound(self, weights: Floats, distributions: Sequence[Floats]) -> float:
        """Bound h(weights), given each bundle's distribution."""
        layout, incidence = self.layout, self.layout.incidence
        tails = np.zeros((max(map(len, distributions)) - 1, len(distributions)))
        for bundle, chances in enumerate(distributions):
            tails[: len(chances) - 1, bundle] = np.cumsum(chances[:0:-1])[::-1]
        swaps = sum(
            np.multiply.reduceat(tail[incidence.bundle], incidence.first_entry[:-1])
            for tail in tails[: layout.group.max_swaps]
        )
        return float((weights * layout.group.q * swaps).sum())


@dataclass(frozen=True, eq=False)
class Overflow:
    """The witness of a window that is refunded for each pair that it has no room for.

    Taking a pair away costs the best matching no more than the largest gain on its bundle. So h is
    at most the mean of those refunds plus the best matching of the pairs that are kept, whichever
    they are.
    """

    layout: Layout
    order: Ints
    width: int

    def entry(self) -> dict[str, Any]:
        """Write the order and the width into a certificate."""
        bundles = [self.layout.in_switch(bundle) for bundle in self.order.tolist()]
        return {"kind": "overflow", "width": self.width, "bundles": bundles}

    def bound(self, weights: Floats, distributions: Sequence[Floats]) -> float:
        """Bound h(weights), given each bundle's distribution."""
        gains = weights * self.layout.group.q
        route = Visits([[chances] for chances in distributions]).route(self.order, 0)
        states, values = _heaviest(self.layout, self.order, self.width, gains)
        refunds = np.append(0.0, _refunds(self.layout, gains)[self.order])
        steps = int(route.most.sum()) + len(self.layout.group.links)
        return kernels.overflow(states, route, refunds, values) * (1 + STEP_ERROR * steps)


@dataclass(frozen=True, eq=False)
class Trials:
    """The witness that every way to assign the memories was weighed."""

    layout: Layout
    order: Ints
    width: int

    def entry(self) -> dict[str, Any]:
        """Write the bundles into a certificate."""
        bundles = [self.layout.in_switch(bundle) for bundle in self.order.tolist()]
        return {"kind": "trials", "bundles": bundles}

    def bound(self, weights: Floats, distributions: Sequence[Floats]) -> float:
        """Bound h(weights), given each bundle's distribution."""
        return self.best(weights * self.layout.group.q, distributions)[0]

    def best(self, gains: Floats, distributions: Sequence[Floats]) -> tuple[float, Ints]:
        """Return the most that a trial gains, and its bundles."""
        states, values = _heaviest(self.layout, self.order, self.width, gains)
        live = np.array([0.0, *(distributions[bundle][1] for bundle in self.order)])
        costs = np.append(0, self.layout.memories_used[self.order])
        memories = self.layout.group.memories or 0
        value, rank = kernels.best_trial(states, live, costs, memories, values)
        labels = states.labels[rank].astype(np.int64)
        return value, self.order[labels[labels > 0] - 1]


def ceilings_for(layout: Layout, weights: Floats, work: float) -> list[Overflow | Trials]:
    """Return the best witnesses that weigh about `work` moves at most."""
    refunds = _refunds(layout, weights * layout.group.q)
    order = np.argsort(-refunds, kind="stable")[: np.count_nonzero(refunds)]
    pairs = sum(len(layout.distributions[bundle]) - 1 for bundle in order)

    def fits(width: int, passes: int) -> bool:
        windows = window_count(len(order), width)
        entries = windows * move_count(width, _sizes(layout, width))
        return width <= WIDEST and entries <= MOST_ENTRIES and entries + windows * passes <= work

    found: list[Overflow | Trials] = []
    if widths := [width for width in range(1, min(pairs, WIDEST) + 1) if fits(width, pairs)]:
        found.append(Overflow(layout, order, widths[-1]))
    memories = min(layout.group.memories or 0, len(order))
    if memories and fits(memories, memories**2):
        found.append(Trials(layout, order, memories))
    return found


def _sizes(layout: Layout, width: int) -> tuple[int, ...]:
    return tuple(size for size in layout.distinct_sizes if size <= width)


def _refunds(layout: Layout, gains: Floats) -> Floats:
    refunds = np.zeros(len(layout.bundles))
    np.maximum.at(refunds, layout.incidence.bundle, gains[layout.incidence.request])
    return refunds


def _heaviest(layout: Layout, order: Ints, width: int, gains: Floats) -> tuple[States, Floats]:
    states = states_of(len(order), width, _sizes(layout, width))
    labels = np.zeros(len(layout.bundles), dtype=np.int64)
    labels[order] = np.arange(1, len(order) + 1)
    menu = kernels.menu_of(states, layout.incidence, labels, gains)
    swaps = min(width // layout.distinct_sizes[0], layout.group.max_swaps or width)
    return states, kernels.heaviest(states, menu, swaps)
