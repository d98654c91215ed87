"""A group's links as arrays, for the closed forms that are worked out for all types at once."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.groups import Group
from capacity.model import hardware_of
from capacity.support.arrays import Bools, Floats, Ints


class LinkArrays(NamedTuple):
    """Some links' parameters. The arrays have one shape, with an entry for each link.

    Attributes:
        position: In the switch.
        mean: The pairs that it makes in a slot when all its memories are free.
        up: Its chance of then making at least one.
        log_survival: The log of a stored pair's chance of lasting to the next slot.
        cutoff: The greatest age at which a pair is used, which may be infinite.
        one_memory: Whether its buffer is 1, so that it makes no pair while it holds one.
        unlimited: Whether it can keep every pair for ever.
    """

    position: Ints
    mean: Floats
    up: Floats
    log_survival: Floats
    cutoff: Floats
    one_memory: Bools
    unlimited: Bools

    @classmethod
    def of(cls, group: Group) -> "LinkArrays":
        """Return the parameters of a group's links, in the group's order."""
        storages = [hardware_of(group.switch).storages[link] for link in group.links]
        return cls(
            position=np.array(group.links),
            mean=np.array([group.switch.supplies[link].mean for link in group.links]),
            up=np.array([_chance_of_some(chances) for chances in group.distributions]),
            log_survival=np.array([-1 / each.lifetime for each in storages]),
            cutoff=np.array([math.inf if s.cutoff is None else float(s.cutoff) for s in storages]),
            one_memory=np.array([each.buffer == 1 for each in storages]),
            unlimited=np.array([each.unlimited for each in storages]),
        )

    def at(self, index: Ints | Bools | int) -> "LinkArrays":
        """Return the links that `index` picks, as it would pick from any one of the arrays."""
        arrays: list[Any] = [array[index] for array in self]
        return LinkArrays(*arrays)

    @property
    def life(self) -> Floats:
        """The mean slots in which a pair could be used, if it were never spent or discarded."""
        return geometric_sum(self.log_survival, self.cutoff + 1)


def types_by_size(group: Group) -> list[tuple[Ints, Ints]]:
    """Sort a group's types by their number of links, so that each size makes one matrix.

    For each size, returns the types, and a matrix with a row of links for each. Both are numbered
    as in the group.
    """
    place = {link: k for k, link in enumerate(group.links)}
    types, rows = defaultdict(list), defaultdict(list)
    for i, request in enumerate(group.requests):
        links = group.switch.request_links[request]
        types[len(links)].append(i)
        rows[len(links)].append([place[link] for link in links])
    return [(np.array(types[size]), np.array(rows[size])) for size in types]


def geometric_sum(log_ratio: Floats, terms: Floats) -> Floats:
    """Return 1 + z + z² + … to so many terms, which may be infinite, for z = exp(log_ratio) ≤ 1.

    >>> geometric_sum(np.log([0.5, 1.0, 0.5]), np.array([3, 3, np.inf])).tolist()
    [1.75, 3.0, 2.0]
    """
    with np.errstate(invalid="ignore", over="ignore"):
        total = np.expm1(terms * log_ratio) / np.expm1(log_ratio)
    return np.where((log_ratio == 0) | (terms == 0), terms, total)


def log_complement(chance: Floats) -> Floats:
    """Return log(1 − chance) with all its digits, which is −∞ for a chance of 1 or more."""
    with np.errstate(divide="ignore"):
        return np.log1p(-np.minimum(chance, 1.0))


def rounding_allowance(links: int) -> float:
    """Return a factor that is well above the rounding error of a closed form in so many links."""
    return 1 + 1e-12 * (links + 4)


def _chance_of_some(chances: Floats) -> float:
    """Return the chance of a count above 0, avoiding the largest entry, which has most error."""
    return math.fsum(chances[1:]) if chances.argmax() == 0 else 1 - float(chances[0])
