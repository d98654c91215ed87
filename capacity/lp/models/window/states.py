"""What a window can hold, and the moves that it can make when a pair comes.

Bundles are *labelled* 1, 2, … in the order in which they are first visited. A window of width m is
m labels in rising order, with 0 for an empty place. Its *rank* is Σ C(label_i + i, i + 1), so the
windows that hold only the first few labels come first.

A move takes some places out of the window, with or without the new pair, and either serves them as
a type or drops them. Its *code* has a bit for each place, then one for the new pair and one for
serving.
"""

import math
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.support.arrays import Ints

Ranks = NDArray[np.uint32]
Codes = NDArray[np.uint16]

WIDEST = 14  # So that a code fits 16 bits.


class States(NamedTuple):
    """Plain arrays, so that a kernel can take them. Let n be the number of windows.

    Attributes:
        terms: terms[i, label] is what that label in place i adds to a rank.
        counts: For each label, how many windows hold none higher.
        labels: For each window, what it holds.
        short: The same for the windows that are narrower by one, which have room for the new pair.
        codes: For each move, its code. The first drops the new pair, and the next m each drop one
            place, from the last to the first.
        taken: For each window and move, the rank of the places served: plus n with the new pair,
            and 2n for a drop.
        left: For each window and move, the rank of what is left: n plus its rank in `short` if the
            new pair is still to join it.
    """

    terms: Ints
    counts: Ints
    labels: NDArray[np.uint16]
    short: NDArray[np.uint16]
    codes: Codes
    taken: Ranks
    left: Ranks


def window_count(labels: int, width: int) -> int:
    """Count the windows."""
    return math.comb(labels + width, width)


def move_count(width: int, sizes: tuple[int, ...]) -> int:
    """Count the moves of a window that serves types of these sizes."""
    return width + 1 + sum(math.comb(width + 1, size) for size in sizes)


@lru_cache(maxsize=4)
def states_of(labels: int, width: int, sizes: tuple[int, ...]) -> States:
    """Lay out a window for types of these sizes."""
    terms = np.array(
        [[math.comb(label + i, i + 1) for label in range(labels + 1)] for i in range(width)]
    )
    held, short = _windows(labels, width), _windows(labels, width - 1)
    drops = [1 << place for place in range(width, -1, -1)]
    serves = [
        sum(1 << place for place in (*places, width + 1))
        for size in sizes
        for places in combinations(range(width + 1), size)
    ]
    codes, windows = drops + serves, len(held)

    def ranks(places: list[int], padded_to: int) -> Ints:
        total = np.zeros(windows, dtype=np.int64)
        for i, place in enumerate(places, padded_to - len(places)):
            total += terms[i, held[:, place]]
        return total

    taken, left = np.empty((2, windows, len(codes)), dtype=np.uint32)
    for move, code in enumerate(codes):
        out = [place for place in range(width) if code >> place & 1]
        kept = [place for place in range(width) if place not in out]
        with_new, serving = code >> width & 1, code >> width + 1
        taken[:, move] = with_new * windows + ranks(out, width) if serving else 2 * windows
        left[:, move] = ranks(kept, width) if with_new else windows + ranks(kept, width - 1)
    counts = np.array([window_count(label, width) for label in range(labels + 1)])
    return States(terms, counts, held, short, np.array(codes, dtype=np.uint16), taken, left)


def _windows(labels: int, width: int) -> NDArray[np.uint16]:
    """List the windows in order of rank."""
    held = np.zeros((1, 0), dtype=np.uint16)
    for narrower in range(width):
        counts = [window_count(label, narrower) for label in range(labels + 1)]
        last = np.repeat(np.arange(labels + 1, dtype=np.uint16), counts)
        held = np.column_stack([np.concatenate([held[:count] for count in counts]), last])
    return held
