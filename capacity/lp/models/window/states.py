"""The finite-horizon MDP of a window policy: its stages, its states and its actions.

Stages. The policy *visits* the parts of the bundles in a fixed order. A visit shows a random number
of pairs, which then come one at a time: a *step* each. Bundles are *labelled* 1, 2, … in the order
of their first visits. A last visit, to label 0, only lets the window serve what it still holds.

States. A window of width m is the labels of m waiting pairs in rising order, with 0 for an empty
place. Its *rank* is Σ_i C(label_i + i, i + 1), by the combinatorial number system, so the windows
that hold only the first few labels come first.

Actions. A *move* takes some places out of the window, with or without the new pair, and either
serves them as a type or drops them. Its *code* has a bit for each place, then one for the new pair
and one for serving. Certificates hold these codes.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints

Ranks = NDArray[np.uint32]
Codes = NDArray[np.uint16]

WIDEST = 14  # So that a code fits 16 bits.

# The most windows × moves that are tabulated, at 8 bytes each.
MOST_ENTRIES = 2**24


class Visits(NamedTuple):
    """The stages of a window's MDP, in order, as plain arrays that a kernel can take.

    Attributes:
        labels: For each bundle, its label, or 0 if it is never visited.
        bundle: For each visit, its bundle, or -1 for the last.
        label: For each visit, its bundle's label.
        top: For each visit, the highest label so far.
        first_chance, most: Visit v shows n pairs, up to most[v], with chances[first_chance[v] + n].
    """

    labels: Ints
    bundle: Ints
    label: Ints
    top: Ints
    first_chance: Ints
    most: Ints
    chances: Floats


class VisitScheduler:
    """Turns an order of the bundles (links that the same types use) into the stages of an MDP.

    Attributes:
        steps: The most pairs that all the bundles can show together.
    """

    def __init__(self, parts: Sequence[Sequence[Floats]]) -> None:
        """Lay the distributions end to end in one array, and note where each starts.

        A bundle's count of pairs is a sum of independent parts, each seen at a stage of its own.
        `parts[b][k]` has the chances of 0, 1, 2, … pairs in part k of bundle b.
        """
        all_parts = [chances for of_bundle in parts for chances in of_bundle]
        self._part_counts = np.array([len(of_bundle) for of_bundle in parts])
        self._first_part = np.cumsum(self._part_counts) - self._part_counts
        lengths = np.array([len(chances) for chances in all_parts])
        self._most = lengths - 1
        self._first_chance = np.cumsum(lengths) - lengths
        self._chances = np.concatenate(all_parts)
        self._any_split = len(all_parts) > len(parts)
        self.steps = int(self._most.sum())

    def visits(self, order: Ints, closing: int) -> Visits:
        """Visit the bundles in `order`, and end with `closing` steps at which no pair comes.

        A visit is a stage that shows the pairs of one part (an independent share) of a bundle.
        Bundles are labelled 1, 2, … by first visit. The closing steps let waiting pairs be served.
        """
        bundle, part, by_first_visit = order, self._first_part[order], order
        if self._any_split:
            bundle, nth_part = self._interleave(order)
            part = self._first_part[bundle] + nth_part
            by_first_visit = bundle[nth_part == 0]
        labels = np.zeros(len(self._part_counts), dtype=np.int64)
        labels[by_first_visit] = np.arange(1, len(order) + 1)
        label = np.append(labels[bundle], 0)
        # The last visit has no bundle, and is certain to show `closing` blanks, of label 0.
        return Visits(
            labels=labels,
            bundle=np.append(bundle, -1),
            label=label,
            top=np.maximum.accumulate(label),
            first_chance=np.append(self._first_chance[part], len(self._chances)),
            most=np.append(self._most[part], closing),
            chances=np.concatenate([self._chances, np.zeros(closing), np.ones(1)]),
        )

    def _interleave(self, order: Ints) -> tuple[Ints, Ints]:
        """Spread each bundle's parts evenly in time. Return each visit's bundle and part number.

        A part is an independent share of a bundle's pairs, and is seen at one visit (stage). The
        bundle at position j of the K in `order` has part k of its n visited at the time (k +
        j/K)/n.
        """
        counts = self._part_counts[order]
        position = np.repeat(np.arange(len(order)), counts)
        nth_part = np.arange(len(position)) - (np.cumsum(counts) - counts)[position]
        times = (nth_part + position / len(order)) / counts[position]
        by_time = np.argsort(times, kind="stable")
        return order[position[by_time]], nth_part[by_time]


class WindowStates(NamedTuple):
    """The states and transitions of a window's MDP, as plain arrays. There are n windows.

    Attributes:
        terms: terms[i, label] is what that label in place i adds to a rank.
        counts: For each label, how many windows hold none higher.
        labels: For each window, what it holds.
        narrower: The same for the windows with one place fewer, which the new pair can join.
        codes: For each move, its code. The first drops the new pair, and the next m each drop one
            place, from the last to the first. The rest serve.
        taken: For each window and move, the rank of the places served: plus n with the new pair,
            and 2n for a drop.
        left: For each window and move, the rank of what is left: n plus its rank in `narrower` if
            the new pair is still to join it.
    """

    terms: Ints
    counts: Ints
    labels: NDArray[np.uint16]
    narrower: NDArray[np.uint16]
    codes: Codes
    taken: Ranks
    left: Ranks


def window_count(labels: int, width: int) -> int:
    """Count the windows: the multisets of `width` labels from 0 to `labels`."""
    return math.comb(labels + width, width)


def move_count(width: int, sizes: tuple[int, ...]) -> int:
    """Count the actions when `width` pairs wait and one more comes.

    An action drops one of those width + 1 pairs, or serves a subset whose size is in `sizes`.
    """
    return width + 1 + sum(math.comb(width + 1, size) for size in sizes)


@lru_cache(maxsize=4)
def window_states(labels: int, width: int, sizes: tuple[int, ...]) -> WindowStates:
    """Tabulate every window and move, for `labels` bundles and types that need `sizes` of them.

    A window (state) is the sorted labels of `width` waiting pairs: a label numbers a bundle of
    links, and 0 is an empty place. Its rank is its index. When a new pair comes, a move (action)
    drops one pair or serves a set. `taken` and `left` index what each move removes and what stays.
    """
    # The combinatorial number system: a window's rank is Σ_i terms[i, its label in place i].
    terms = np.array(
        [[math.comb(label + i, i + 1) for label in range(labels + 1)] for i in range(width)]
    )
    held, narrower = _all_windows(labels, width), _all_windows(labels, width - 1)
    windows = len(held)
    # A move's code has a bit for each place that it empties, and then these two.
    new_pair_bit, serving_bit = 1 << width, 1 << (width + 1)
    drops = [1 << place for place in range(width, -1, -1)]
    serves = [
        serving_bit + sum(1 << place for place in places)
        for size in sizes
        for places in combinations(range(width + 1), size)
    ]
    codes = drops + serves

    def ranks(places: list[int], padded_to: int) -> Ints:
        """Rank what each window holds in `places`, padded in front with 0s to `padded_to`."""
        total = np.zeros(windows, dtype=np.int64)
        for i, place in enumerate(places, padded_to - len(places)):
            total += terms[i, held[:, place]]
        return total

    taken, left = np.empty((2, windows, len(codes)), dtype=np.uint32)
    for move, code in enumerate(codes):
        leaving = [place for place in range(width) if code & (1 << place)]
        staying = [place for place in range(width) if place not in leaving]
        # The offset `windows` marks the side that the new pair goes to: taken, or left.
        if code & new_pair_bit:
            taken[:, move] = windows + ranks(leaving, width)
            left[:, move] = ranks(staying, width)
        else:
            taken[:, move] = ranks(leaving, width)
            left[:, move] = windows + ranks(staying, width - 1)
        if not code & serving_bit:
            taken[:, move] = 2 * windows  # All drops share one index, whose reward is 0.
    counts = np.array([window_count(label, width) for label in range(labels + 1)])
    return WindowStates(terms, counts, held, narrower, np.array(codes, np.uint16), taken, left)


def _all_windows(labels: int, width: int) -> NDArray[np.uint16]:
    """List the non-decreasing sequences of `width` labels from 0 to `labels`, one a row.

    They are in colexicographic order: by the last label, then by the one before, and so on.
    """
    held = np.zeros((1, 0), dtype=np.uint16)
    for places in range(width):
        # Each label can follow the windows so far that hold none higher, which come first.
        counts = [window_count(label, places) for label in range(labels + 1)]
        last = np.repeat(np.arange(labels + 1, dtype=np.uint16), counts)
        held = np.column_stack([np.concatenate([held[:count] for count in counts]), last])
    return held
