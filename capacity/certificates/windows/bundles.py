"""Bundles: sets of links that are only used together, and so hold the least of their counts."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from capacity.certificates.exact import require
from capacity.certificates.reading import each, positions
from capacity.model import Switch
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import LimitError

_WIDEST, _MOST_WINDOWS, MOST_STEPS = 14, 2**24, 2**29


class Bundles:
    """Bundles that share no link. They are labelled from 1, and 0 stands for no pair."""

    def __init__(self, switch: Switch, entries: object) -> None:
        self.switch = switch
        self.links = each(entries, "bundles", lambda e: positions(e, "a bundle", len(switch.links)))
        self.labels = np.zeros(len(switch.links), dtype=np.int64)
        for label, links in enumerate(self.links, 1):
            self.labels[list(links)] = label
        require(all(self.links), "a bundle has no links")
        bundled = np.count_nonzero(self.labels)
        require(bool(bundled == sum(map(len, self.links))), "a link is in two bundles")

    def __len__(self) -> int:
        return len(self.links)

    def chances(self, label: int) -> Floats:
        """Return the chances of 0, 1, 2, … pairs on a bundle."""
        supplies = self.switch.supplies
        return reduce(_least, (supplies[link].distribution for link in self.links[label - 1]))

    def live(self, label: int) -> float:
        """Return the chance that a bundle holds a pair."""
        return float(self.chances(label)[1:].sum())

    def inside(self, request: int) -> tuple[int, ...]:
        """Return the labels of the bundles that a type takes a pair from every link of."""
        labels = self.labels[list(self.switch.request_links[request])].tolist()
        return tuple(
            sorted(n for n in set(labels) if n and labels.count(n) == len(self.links[n - 1]))
        )

    def ranking(self, width: int, layers: int = 1) -> Ints:
        """Return C(label + i, i + 1) for each place i of a window that is one wider."""
        if width > _WIDEST or math.comb(len(self) + width, width) * layers > _MOST_WINDOWS:
            raise LimitError(f"the window has more states than the limit of {_MOST_WINDOWS:,}.")
        labels = range(len(self) + 2)
        return np.array([[math.comb(n + i, i + 1) for n in labels] for i in range(width + 1)])


def tails(chances: Floats) -> Floats:
    """Return the chances of at least 1, 2, …."""
    return np.cumsum(chances[:0:-1])[::-1]


def swaps_alone(switch: Switch, request: int) -> Floats:
    """Return the chances that a type with the switch to itself has at least 1, 2, … swaps."""
    links = [tails(switch.supplies[link].distribution) for link in switch.request_links[request]]
    most = min(*map(len, links), switch.max_swaps or len(links[0]))
    chances: Floats = np.prod([link[:most] for link in links], axis=0)
    return chances


def rank(labels: Sequence[int], places: int) -> int:
    """Rank rising labels as a window of so many places, whose empty ones come first."""
    return sum(math.comb(n + i, i + 1) for i, n in enumerate(labels, places - len(labels)))


def packed(distributions: Iterable[Floats]) -> tuple[Floats, Ints]:
    """Return the distributions end to end, and where each starts and the last stops."""
    listed = [np.empty(0), *distributions]
    return np.concatenate(listed), np.cumsum([len(chances) for chances in listed])


def _least(a: Floats, b: Floats) -> Floats:
    size = min(len(a), len(b))
    above_a, above_b = (np.append(tails(chances), 0.0)[:size] for chances in (a, b))
    least: Floats = a[:size] * b[:size] + a[:size] * above_b + above_a * b[:size]
    return least
