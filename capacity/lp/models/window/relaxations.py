"""Upper bounds on the support function h(w) at any weights, by relaxing the matching problem.

With gains g_i = w_i·q_i, h(w) is the mean gain of a maximum-weight matching of a slot's pairs.

- `SingleClassWitness` lets every type use every pair. It is nearly exact if links are seldom live.
- `OverflowWitness` matches only the pairs that fit in a window, and is paid for the rest. It is
  exact if the window holds every pair.
- `MemoryAssignmentWitness` enumerates the sets of bundles that a few memories can try. It is exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capacity.lp.models.window.bundles import BundledGroup, at_least
from capacity.lp.models.window.recursion import STEP_ERROR, Rewards, rank_joined, rewards_of
from capacity.lp.models.window.states import (
    MOST_ENTRIES,
    WIDEST,
    Visits,
    VisitScheduler,
    WindowStates,
    move_count,
    window_count,
    window_states,
)
from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel


@dataclass(frozen=True, eq=False)
class SingleClassWitness:
    """The proof of a cut by the fact that no type is served more than it would be alone."""

    bundled: BundledGroup

    def entry(self) -> dict[str, Any]:
        """Return its entry in a certificate, where it is called "apart"."""
        return {"kind": "apart"}

    def bound(self, weights: Floats, distributions: Sequence[Floats]) -> float:
        """Bound h(weights) by Σ_i weights_i·(type i's capacity alone).

        `distributions` has each bundle's chances of 0, 1, 2, … pairs. Alone, a type makes a k-th
        swap whenever each of its bundles has at least k.
        """
        group = self.bundled.group
        # tails[k − 1, b] is the chance that bundle b (links that the same types use) has k or more.
        tails = np.zeros((max(map(len, distributions)) - 1, len(distributions)))
        for bundle, chances in enumerate(distributions):
            tails[: len(chances) - 1, bundle] = at_least(chances)[1:]
        swaps = sum(self.bundled.product_by_type(tail) for tail in tails[: group.max_swaps])
        return float((weights * group.q * swaps).sum())


@dataclass(frozen=True, eq=False)
class OverflowWitness:
    """Proves a cut by keeping only `width` pairs (a window), with a refund for each pair dropped.

    Taking a pair away costs the best matching no more than the largest gain on its bundle. So h is
    at most the mean of those refunds plus the best matching of the pairs that stay, whichever they
    are. The bundles come in `order`, and the window holds `width` pairs.
    """

    bundled: BundledGroup
    order: Ints
    width: int

    def entry(self) -> dict[str, Any]:
        """Return its entry in a certificate."""
        bundles = [self.bundled.in_switch(bundle) for bundle in self.order.tolist()]
        return {"kind": "overflow", "width": self.width, "bundles": bundles}

    def bound(self, weights: Floats, distributions: Sequence[Floats]) -> float:
        """Bound h(weights) by the refunds for dropped pairs, plus the best matching of the rest.

        `distributions` has each bundle's chances of 0, 1, 2, … pairs. A bundle is a set of links
        that the same types use. A pair's refund is the largest gain of a type that uses it, which
        is the most that its loss can cost. The result is rounded up.
        """
        gains = weights * self.bundled.group.q
        whole_bundles = VisitScheduler([[chances] for chances in distributions])
        visits = whole_bundles.visits(self.order, closing=0)
        states, values = _matching_values(self.bundled, self.order, self.width, gains)
        # Indexed by position in `order`, from 1. Index 0 is an empty place, which is free to drop.
        refunds = np.append(0.0, _largest_gains(self.bundled, gains)[self.order])
        steps = int(visits.most.sum()) + len(self.bundled.group.links)
        return _least_overflow_value(states, visits, refunds, values) * (1 + STEP_ERROR * steps)


@dataclass(frozen=True, eq=False)
class MemoryAssignmentWitness:
    """Proves a cut by trying every way to give the memories to `width` bundles (merged links).

    The bundles are those of `order`.
    """

    bundled: BundledGroup
    order: Ints
    width: int

    def entry(self) -> dict[str, Any]:
        """Return its entry in a certificate, where the assignments are called "trials"."""
        bundles = [self.bundled.in_switch(bundle) for bundle in self.order.tolist()]
        return {"kind": "trials", "bundles": bundles}

    def bound(self, weights: Floats, distributions: Sequence[Floats]) -> float:
        """Return h(weights): the mean gain of the best set of bundles that the memories can try."""
        return self.best(weights * self.bundled.group.q, distributions)[0]

    def best(self, gains: Floats, distributions: Sequence[Floats]) -> tuple[float, Ints]:
        """Return the largest mean gain of any set of bundles that the memories can try, and it.

        `distributions` has each bundle's chances of 0 and 1 pairs.
        """
        states, values = _matching_values(self.bundled, self.order, self.width, gains)
        # Bundles are labelled from 1 by their position in `order`, and label 0 stands for none.
        live = np.array([0.0, *(distributions[bundle][1] for bundle in self.order)])
        costs = np.append(0, self.bundled.memories_used[self.order])
        memories = self.bundled.group.memories or 0
        value, rank = _best_assignment(states, live, costs, memories, values)
        labels = states.labels[rank].astype(np.int64)  # `rank` is the best set's index.
        return value, self.order[labels[labels > 0] - 1]


def tabulated_witnesses(
    bundled: BundledGroup, weights: Floats, work: float
) -> list[OverflowWitness | MemoryAssignmentWitness]:
    """Return the tightest witnesses for h(weights) whose tables take at most `work` moves to fill.

    A witness is the proof of a cut. One kind matches only `width` of a slot's pairs and is refunded
    for the rest, and the widest that fits is returned. The other enumerates the ways to assign
    limited memories, and is returned if it fits. Both leave out the bundles (links that the same
    types use) on which nothing is gained.
    """
    largest_gains = _largest_gains(bundled, weights * bundled.group.q)
    order = np.argsort(-largest_gains, kind="stable")[: np.count_nonzero(largest_gains)]
    pairs = sum(len(bundled.distributions[bundle]) - 1 for bundle in order)

    def fits(width: int, passes: int) -> bool:
        """Tell whether tables of this width can be built, and gone over `passes` times.

        They have a row for each multiset of up to `width` pairs, and a column for each action.
        """
        windows = window_count(len(order), width)
        entries = windows * move_count(width, _sizes_within(bundled, width))
        return width <= WIDEST and entries <= MOST_ENTRIES and entries + windows * passes <= work

    found: list[OverflowWitness | MemoryAssignmentWitness] = []
    widths = [width for width in range(1, min(pairs, WIDEST) + 1) if fits(width, pairs)]
    if widths:
        found.append(OverflowWitness(bundled, order, widths[-1]))
    memories = min(bundled.group.memories or 0, len(order))
    if memories and fits(memories, memories**2):
        found.append(MemoryAssignmentWitness(bundled, order, memories))
    return found


def _sizes_within(bundled: BundledGroup, width: int) -> tuple[int, ...]:
    """Return the numbers of bundles that types need, as far as `width`.

    A bundle is a set of links that the same types use.
    """
    return tuple(size for size in bundled.distinct_sizes if size <= width)


def _largest_gains(bundled: BundledGroup, gains: Floats) -> Floats:
    """Return, for each bundle, the largest gain of any type that needs it.

    A bundle is a set of links that the same types use. `gains` has what a swap of each type earns.
    """
    largest = np.zeros(len(bundled.bundles))
    np.maximum.at(largest, bundled.incidence.bundle, gains[bundled.incidence.request])
    return largest


def _matching_values(
    bundled: BundledGroup, order: Ints, width: int, gains: Floats
) -> tuple[WindowStates, Floats]:
    """List every multiset of up to `width` pairs, and the gain of each one's best matching.

    The pairs are of the bundles in `order`, which are labelled from 1. A bundle is a set of links
    that the same types use. A matching makes no more swaps than `width` pairs allow the smallest
    type, nor more than `max_swaps`.
    """
    states = window_states(len(order), width, _sizes_within(bundled, width))
    labels = np.zeros(len(bundled.bundles), dtype=np.int64)
    labels[order] = np.arange(1, len(order) + 1)
    rewards = rewards_of(states, bundled.incidence, labels, gains)
    swaps = min(width // bundled.distinct_sizes[0], bundled.group.max_swaps or width)
    return states, _max_weight_matchings(states, rewards, swaps)


@kernel
def _max_weight_matchings(states: WindowStates, rewards: Rewards, swaps: int) -> Floats:
    """Return the gain of the best matching of each window's pairs, with at most `swaps` swaps.

    Each round of the dynamic program allows one more swap: serve a type, and match the rest. A
    window is the sorted labels (numbers of bundles of links) of the waiting pairs, and its rank is
    its index among all windows. A move takes some of its pairs, and has a positive gain only if
    they make up a type.
    """
    windows, width = states.labels.shape
    values = np.zeros(windows)
    for _ in range(swaps):
        # What is left has a lower rank, so it still holds its value with one swap fewer.
        for window in range(windows - 1, 0, -1):
            # The first width + 1 moves only drop a pair, so they are skipped.
            for move in range(width + 1, len(states.codes)):
                gain = rewards.gain[states.taken[window, move]]
                if gain > 0:
                    rest = _rank_without(states, window, states.codes[move])
                    values[window] = max(values[window], gain + values[rest])
    return values


@kernel
def _rank_without(states: WindowStates, window: int, places: int) -> int:
    """Return the rank of a window once the places in the bit set `places` have been emptied.

    A window is the sorted labels (numbers of bundles of links) of the waiting pairs, and its rank
    is its index among all windows. `window` is a rank too. A rank is the sum of terms[place,
    label], and an empty place adds 0. The pairs that stay move to the last places, to remain
    sorted.
    """
    last = states.labels.shape[1] - 1
    rank, new_place = 0, last
    for place in range(last, -1, -1):
        if not (places >> place) & 1:
            rank += states.terms[new_place, states.labels[window, place]]
            new_place -= 1
    return rank


@kernel
def _least_overflow_value(
    states: WindowStates, visits: Visits, refunds: Floats, values: Floats
) -> float:
    """Minimise the mean of the refunds for dropped pairs plus the final window's value.

    This is backward induction on a window that never serves: as each pair comes, it drops that pair
    or one that it holds, for refunds[its label]. An empty place is label 0, and is dropped for
    nothing. `values` comes in as the value of each final window, and is overwritten.

    A window is the sorted labels (numbers of bundles of links) of the waiting pairs, and its rank
    is its index among all windows. At each visit (stage), one bundle shows n pairs with chances[n].
    `after` is the value with some of those still to come.
    """
    windows, width = states.labels.shape
    after, best = np.empty(windows + len(states.narrower)), np.empty(windows)
    joined = np.empty(len(states.narrower), np.int64)
    # The last visit shows no pairs, so it is skipped.
    for visit in range(len(visits.bundle) - 2, -1, -1):
        count = states.counts[visits.top[visit]]
        chances = visits.chances[visits.first_chance[visit] :]
        joinable = rank_joined(states, visits.label[visit], visits.top[visit], joined)
        for window in range(count):
            after[window] = values[window]
            values[window] *= chances[0]
        for pairs in range(1, visits.most[visit] + 1):
            for k in range(joinable):  # The values of windows that keep the new pair.
                after[windows + k] = after[joined[k]]
            for window in range(count):
                value = refunds[visits.label[visit]] + after[window]
                # Move k drops the k-th place from the end, and keeps the new pair.
                for move in range(1, width + 1):
                    refund = refunds[states.labels[window, width - move]]
                    value = min(value, refund + after[states.left[window, move]])
                best[window] = value
            for window in range(count):
                after[window] = best[window]
                values[window] += chances[pairs] * best[window]
    return float(values[0])  # The window starts empty, at rank 0.


@kernel
def _best_assignment(
    states: WindowStates, live: Floats, costs: Ints, memories: int, values: Floats
) -> tuple[float, int]:
    """Return the best mean gain of trying a set of labels within `memories`, and that set's rank.

    A label has a pair with chance live[label], and takes costs[label] memories. `values` comes in
    as each set's gain when all of it is live, and is overwritten by its mean over the live subsets.

    A window is the sorted labels (numbers of bundles of links) of the waiting pairs, and its rank
    is its index among all windows. Label 0 is an empty place. Only windows that repeat no other
    label are sets.
    """
    windows, width = states.labels.shape
    for place in range(width - 1, -1, -1):
        # Taking a place out moves only the lower places, which are not yet averaged over.
        for window in range(windows - 1, 0, -1):
            p = live[states.labels[window, place]]
            without = values[_rank_without(states, window, 1 << place)]
            values[window] = p * values[window] + (1 - p) * without
    best = 0
    for window in range(windows):
        if values[window] > values[best]:
            labels, repeats, cost = states.labels[window], 0, 0
            for place in range(width):
                repeats += place > 0 and labels[place] == labels[place - 1] != 0
                cost += costs[labels[place]]
            if not repeats and cost <= memories:
                best = window
    return float(values[best]), best
