"""Bundles and windows: the states over which a large switch's certificate is checked.

A *bundle* is a set of links that are only used together, so it holds the least of their counts of
pairs. The bundles are labelled 1, 2, …, and 0 stands for no pair.

A *window* of width m holds up to m pairs, as m labels in rising order: one in each *place*. Windows
are numbered by the combinatorial number system (Knuth, TAOCP 7.2.1.3),

    rank = Σ_i C(label_i + i, i + 1),

so those that hold only the labels up to n come first, and there are C(n + m, m) of them. The
kernels keep a window in an array of m + 1 places, whose last is for a pair that has just arrived.
No code is shared with the solvers.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial, reduce

import numpy as np

from capacity.certificates.checks import require
from capacity.certificates.reading import read_indices, read_list
from capacity.model import Switch
from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel
from capacity.support.errors import LimitError

# The numbers come from a file, so a wrong one must raise and not read past an array.
checked_kernel = partial(kernel, boundscheck=True)

# What a kernel returns in place of a rank, a position or a count when there is none.
INVALID = -1

# A move's code has 16 bits: one for each place, one for the new pair, and one for serving.
_WIDEST = 14

# These limit the memory and the time that a file can ask of the verifier.
_MOST_WINDOWS, MOST_STEPS = 2**24, 2**29


class Bundles:
    """A file's bundles. They are checked to share no link, so their counts are independent.

    Attributes:
        links: The links of each bundle: those of label n are links[n − 1].
        labels: For each link of the switch, its bundle's label, or 0 if it is in none.
    """

    def __init__(self, switch: Switch, entries: object) -> None:
        """Read the bundles (sets of links that are used together), and label them 1, 2, ….

        `entries` has a list of links for each. labels[link] is its bundle's label, or 0 for none.
        """
        self.switch = switch
        self.links = read_list(
            entries, "bundles", lambda entry: read_indices(entry, "a bundle", len(switch.links))
        )
        self.labels = np.zeros(len(switch.links), dtype=np.int64)
        for label, links in enumerate(self.links, 1):
            self.labels[list(links)] = label
        require(all(self.links), "a bundle has no links")
        bundled = np.count_nonzero(self.labels)
        require(bool(bundled == sum(map(len, self.links))), "a link is in two bundles")

    def __len__(self) -> int:
        return len(self.links)

    def chances(self, label: int) -> Floats:
        """Return the chances of 0, 1, 2, … pairs on the bundle (set of links) with this `label`.

        Its links are used together, so it holds the least of their counts. Labels start at 1.
        """
        distributions = (self.switch.supplies[link].distribution for link in self.links[label - 1])
        return reduce(_minimum_distribution, distributions)

    def chance_of_pair(self, label: int) -> float:
        """Return the chance that every link of the bundle (set of links) `label` holds a pair."""
        return float(self.chances(label)[1:].sum())

    def needed_by(self, request: int) -> tuple[int, ...]:
        """Return, in order, the labels of the bundles all of whose links a request type uses.

        A bundle is a set of links. Labels start at 1, and a link that is in no bundle has 0.
        """
        used = self.labels[list(self.switch.request_links[request])].tolist()
        in_full = (n for n in set(used) if n and used.count(n) == len(self.links[n - 1]))
        return tuple(sorted(in_full))

    def rank_terms(self, width: int, copies: int = 1) -> Ints:
        """Return terms[i, label] = C(label + i, i + 1): what a label in place i adds to a rank.

        A window is a sorted list of `width` places, each with the label of a waiting pair or 0, and
        its rank is its index among all windows. The table has a row for an arriving pair's place
        too, and a column past the last label. Raises LimitError if so many `copies` of all the
        windows would be too many to hold.
        """
        if width > _WIDEST or math.comb(len(self) + width, width) * copies > _MOST_WINDOWS:
            raise LimitError(f"the window has more states than the limit of {_MOST_WINDOWS:,}.")
        labels = range(len(self) + 2)
        return np.array([[math.comb(n + i, i + 1) for n in labels] for i in range(width + 1)])


def tails(chances: Floats) -> Floats:
    """Return P(N ≥ 1), P(N ≥ 2), … from P(N = 0), P(N = 1), …. Their sum is the mean of N."""
    return np.cumsum(chances[:0:-1])[::-1]


def _minimum_distribution(a: Floats, b: Floats) -> Floats:
    """Return the distribution of min(A, B), for independent counts with distributions a and b."""
    size = min(len(a), len(b))
    a_above, b_above = (np.append(tails(chances), 0.0)[:size] for chances in (a, b))
    # The minimum is n if both are n, or if one is n and the other is above it.
    minimum: Floats = a[:size] * b[:size] + a[:size] * b_above + a_above * b[:size]
    return minimum


def single_class_tails(switch: Switch, request: int) -> Floats:
    """Return the chances that a type with the switch to itself has at least 1, 2, … swaps.

    It has n swaps or more when each of its links has n pairs or more, up to `max_swaps`.
    """
    links = [tails(switch.supplies[link].distribution) for link in switch.request_links[request]]
    most = min(*map(len, links), switch.max_swaps or len(links[0]))
    chances: Floats = np.prod([link[:most] for link in links], axis=0)
    return chances


def concatenated(distributions: Iterable[Floats]) -> tuple[Floats, Ints]:
    """Return (chances, starts) for a kernel: distribution k is chances[starts[k]:starts[k + 1]]."""
    listed = [np.empty(0), *distributions]
    return np.concatenate(listed), np.cumsum([len(chances) for chances in listed])


def rank(labels: Sequence[int], width: int) -> int:
    """Return the index of a sorted multiset of `labels`, among all those of size `width`.

    It is padded in front with zeros, which stand for empty places and add nothing. The index is
    that of the combinatorial number system: Σ_i C(label_i + i, i + 1).
    """
    first_place = width - len(labels)
    return sum(math.comb(label + i, i + 1) for i, label in enumerate(labels, first_place))


@checked_kernel
def subset_rank(terms: Ints, places: Ints, subset: int, width: int) -> int:
    """Return the index of the multiset of labels in some `places`, or INVALID if over `width`.

    `subset` has a bit for each place, and the label 0 is an empty place. The labels are sorted into
    the last of `width` positions, and the index, or rank, is Σ_i terms[i, the label at position i].
    The places rise except for the last, an arriving pair's, which is merged in on the way down.
    """
    last = len(places) - 1
    new = places[last] if has_bit(subset, last) else 0
    # `source` is the next place to read, and `target` the next position to fill.
    total, source, target = 0, last - 1, width - 1
    while True:
        # Take the largest label that is left: the new pair's, or the next in the subset.
        while source >= 0 and not has_bit(subset, source):
            source -= 1
        label = places[source] if source >= 0 else 0
        if new > label:
            label, new = new, 0
        else:
            source -= 1

        if label == 0:
            return total
        if target < 0:
            return INVALID
        total += terms[target, label]
        target -= 1


@checked_kernel
def has_bit(bits: int, position: int) -> bool:
    """Tell whether the binary digit of `bits` that is worth 2**position is 1."""
    return (bits >> position) & 1 == 1


@checked_kernel
def count_windows(terms: Ints, highest_label: int) -> int:
    """Return C(highest_label + width, width), the number of windows with no higher label.

    A window is a multiset of `width` labels from 0 up. The count is looked up in
    terms[i, label] = C(label + i, i + 1), which has the rows i = 0 … width.
    """
    width = len(terms) - 1
    return int(terms[width - 1, highest_label + 1])


@checked_kernel
def next_window(places: Ints, width: int) -> None:
    """Step the first `width` places, a sorted multiset of labels, to the next such multiset.

    The order is colexicographic. As on an odometer, the first label that can rise without passing
    its neighbour does so, and those before it return to 0.
    """
    place = 0
    while place + 1 < width and places[place] == places[place + 1]:
        places[place] = 0
        place += 1
    places[place] += 1


@checked_kernel
def position_in(ranks: Ints, wanted: int) -> int:
    """Return the position of `wanted` in the sorted array `ranks`, or INVALID if it is absent."""
    position = int(np.searchsorted(ranks, wanted))
    return position if position < len(ranks) and ranks[position] == wanted else INVALID
