"""Every way to put a count on each link, up to a limit for each and a limit on their total.

The same list serves for the pairs that the links hold and for the memories that they are given.
With few memories it is far shorter than the list of T-states.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints

NOWHERE = -1

# Counts and positions are held in as few bits as they need, since there are millions of them.
Wholes = NDArray[np.signedinteger[Any]]


def number_of(most: Ints, total: int) -> float:
    """Count the vectors with entries from 0 to `most` and a sum of at most `total`."""
    if total < 0 or (most < 0).any():
        return 0.0
    return float(_ways(most, total)[0, total])


def _ways(most: Ints, total: int) -> Floats:
    """Count, at [j, t], the vectors over the links from j on whose sum is at most t ≤ `total`.

    Link j's entry runs from 0 to `most[j]`. Counts are capped at 1e99, so that none overflows.
    """
    ways = np.ones((len(most) + 1, total + 1))
    for link in reversed(range(len(most))):
        with_link = np.convolve(ways[link + 1], np.ones(most[link] + 1))
        ways[link] = with_link[: total + 1].clip(max=1e99)
    return ways


class Counts:
    """The vectors of counts, in lexicographic order.

    Attributes:
        rows: One vector to a row.
        fewer: At [j, k], the row that has one fewer than row k on link j, or NOWHERE.
    """

    def __init__(self, most: Ints, total: int) -> None:
        """List the vectors with entry j from 0 to `most[j]` and a sum of at most `total`.

        Also fill in `fewer[j, k]`: the row that has one fewer than row k on link j, or NOWHERE.
        """
        self._total = total
        # At [j, t], the sum over s ≤ t of the ways to put at most s on the links after j.
        self._earlier = _ways(most, total)[1:].cumsum(axis=1).astype(np.int64)
        rows, used = np.zeros((1, 0), dtype=np.int16), np.zeros(1, dtype=np.int64)
        for limit in most.tolist():  # Extend each row by every count that keeps within the total.
            parent, count = np.nonzero(used[:, None] + np.arange(limit + 1) <= total)
            rows = np.column_stack([rows[parent], count.astype(np.int16)])
            used = used[parent] + count
        self.rows = np.asfortranarray(rows)
        self.fewer = np.full((len(most), len(rows)), NOWHERE, dtype=np.int32)
        for link, fewer in enumerate(self.fewer):
            holding = np.flatnonzero(rows[:, link])
            lower = rows[holding]
            lower[:, link] -= 1
            fewer[holding] = self._positions(lower)

    def __len__(self) -> int:
        return len(self.rows)

    def chances(self, distributions: list[Floats]) -> Floats:
        """Return the chance of each row, when the links' counts are independent.

        `distributions[j][k]` is the chance of the count k on link j. Counts past its end have
        chance 0.
        """
        chances = np.ones(len(self))
        for counts, distribution in zip(self.rows.T, distributions, strict=True):
            chances *= np.append(distribution, 0.0).take(counts, mode="clip")
        return chances

    def averaged(self, values: Floats, link: int, chances: Floats) -> Floats:
        """Read one link's count as memories m, and average `values` over the pairs that they give.

        `values` has an entry for each row, and `chances[m, k]` is the chance that m memories give k
        pairs. A row with m on the link gets Σ_k chances[m, k]·values[that row with k in place of
        m].
        """
        rows = below = np.flatnonzero(self.rows[:, link])
        memories = pairs = self.rows[rows, link]
        means = values.copy()  # Where the link has no memory, it has no pair.
        means[rows] = 0.0
        while rows.size:  # k falls from m to 0, and `below` is the row that has k on the link.
            means[rows] += chances[memories, pairs] * values[below]
            more = pairs > 0
            rows, memories, pairs = rows[more], memories[more], pairs[more] - 1
            below = self.fewer[link, below[more]]
        return means

    def _positions(self, rows: Wholes) -> Ints:
        """Return the lexicographic rank of each vector of counts.

        For each link, count the vectors that agree on the earlier links and have less on this one.
        """
        spare = self._total - rows.cumsum(axis=1)  # What is left of the total after each link.
        links = np.arange(rows.shape[1])
        # A smaller count leaves spare + 1, …, spare + count for the later links. `_earlier` has
        # running sums of the ways to fill those, so a difference adds them up.
        earlier = self._earlier[links, spare + rows] - self._earlier[links, spare]
        positions: Ints = earlier.sum(axis=1)
        return positions
