"""Looking for the counting cut that a load comes nearest to breaking.

The search only proposes a set of types. `pools` proves the bound.
"""

from typing import NamedTuple

import numpy as np

from capacity.lp.models.window.layout import Incidence, Layout, at_least
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.compiled import kernel

_NO_HUB = -1

# Types of more sizes than this are searched by their smallest sizes only.
_MOST_SIZES = 4


class Supplies(NamedTuple):
    """The bundles' pairs, as plain arrays.

    Attributes:
        chances, most: Bundle b has n pairs, up to most[b], with chances[b, n].
        tails: The chances of at least n.
        heft: How much each adds to a pool. For one channel it is −log(1 − p), by which the
            tightest star is always a prefix.
        max_swaps, memories: The limits, or 0.
    """

    chances: Floats
    most: Ints
    tails: Floats
    heft: Floats
    live: Floats
    max_swaps: int
    memories: int


class Separator:
    """Searches one group's stars and sets."""

    def __init__(self, layout: Layout) -> None:
        self._layout, group = layout, layout.group
        most = np.array([len(chances) - 1 for chances in layout.distributions])
        chances, tails = np.zeros((2, len(most), most.max() + 1))
        for bundle, each in enumerate(layout.distributions):
            chances[bundle, : len(each)], tails[bundle, : len(each)] = each, at_least(each)
        coin = -np.log1p(-np.minimum(layout.live, 1 - 1e-16))
        heft = coin if most.max() == 1 else tails[:, 1:].sum(axis=1)
        limits = group.max_swaps or 0, group.memories or 0
        self._supplies = Supplies(chances, most, tails, heft, layout.live, *limits)

    def candidates(self, load: Floats) -> list[Bools]:
        """Return the fullest set of each size of type, and the fullest star of each."""
        layout, swaps = self._layout, load / self._layout.group.q
        found = []
        for size in layout.distinct_sizes[:_MOST_SIZES]:
            large = (layout.sizes >= size) & (swaps > 0)
            found.append(
                _fullest(layout.incidence, self._supplies, swaps * large, _NO_HUB, size)[1]
            )
            found.append(_fullest_star(layout.incidence, self._supplies, swaps * large, size - 1))
        return [chosen for chosen in found if chosen.any()]


@kernel
def _fullest_star(incidence: Incidence, supplies: Supplies, swaps: Floats, each: int) -> Bools:
    best, chosen = 0.0, np.zeros(len(swaps), np.bool_)
    for hub in range(len(supplies.most)):
        own = np.zeros(len(swaps))
        for use in range(incidence.first_use[hub], incidence.first_use[hub + 1]):
            i = incidence.request[incidence.uses[use]]
            own[i] = swaps[i]
        fullness, star = _fullest(incidence, supplies, own, hub, each)
        if fullness > best:
            best, chosen = fullness, star
    return chosen


@kernel
def _fullest(
    incidence: Incidence, supplies: Supplies, swaps: Floats, hub: int, each: int
) -> tuple[float, Bools]:
    """Grow a pool beside `hub`, and return the types inside it when it is fullest."""
    requests = np.flatnonzero(swaps)
    order, joins = _peel(incidence, supplies.heft, swaps, requests, hub)
    if each == 0:
        room = supplies.tails[hub, 1 : 1 + (supplies.max_swaps or supplies.most[hub])].sum()
        return swaps.sum() / room, swaps > 0
    wanted = np.zeros(len(order))
    for i in requests:
        wanted[joins[i]] += swaps[i]
    rooms, total, best, last = _rooms(supplies, order, hub, each), 0.0, 0.0, -1
    for position in range(len(order)):
        total += wanted[position]
        if rooms[position] > 0 and total / rooms[position] > best:
            best, last = total / rooms[position], position
    return best, (swaps > 0) & (joins <= last)


@kernel
def _peel(
    incidence: Incidence, heft: Floats, swaps: Floats, requests: Ints, hub: int
) -> tuple[Ints, Ints]:
    """Order the bundles by peeling off the least loaded; say at which of them each type joins."""
    demand, joins = np.zeros(len(heft)), np.full(len(swaps), -1)
    for i in requests:
        for entry in range(incidence.first_entry[i], incidence.first_entry[i + 1]):
            if incidence.bundle[entry] != hub:
                demand[incidence.bundle[entry]] += swaps[i]
    order = np.flatnonzero(demand)
    load = demand[order] / heft[order]
    place = np.zeros(len(heft), np.int64)
    place[order] = np.arange(len(order))
    for position in range(len(order) - 1, -1, -1):
        least = load[: position + 1].argmin()
        peeled, other = order[least], order[position]
        order[least], load[least], place[other] = other, load[position], least
        order[position], place[peeled] = peeled, position
        for use in range(incidence.first_use[peeled], incidence.first_use[peeled + 1]):
            i = incidence.request[incidence.uses[use]]
            if swaps[i] > 0 and joins[i] < 0:
                joins[i] = position
                for entry in range(incidence.first_entry[i], incidence.first_entry[i + 1]):
                    bundle = incidence.bundle[entry]
                    if bundle != hub:
                        load[place[bundle]] -= swaps[i] / heft[bundle]
    return order, joins


@kernel
def _rooms(supplies: Supplies, order: Ints, hub: int, each: int) -> Floats:
    """Return the swaps that each prefix of `order` has room for."""
    cap = supplies.max_swaps
    if hub != _NO_HUB:
        cap = min(cap or supplies.most[hub], supplies.most[hub])
    tried = supplies.memories - (hub != _NO_HUB) if supplies.memories else len(order)
    rooms = np.zeros(len(order))
    total, room = np.ones(1), 0.0
    best = np.empty(0, np.int64)
    for position in range(len(order)):
        best = np.append(best, order[position])
        adding = best[-1:]
        if len(best) > tried:
            weakest = supplies.live[best].argmin()
            best = np.delete(best, weakest)
            adding = best[:0]
            if weakest < tried:
                adding, total, room = best, np.ones(1), 0.0
        for bundle in adding:
            total, room = _add(supplies, total, room, bundle, hub, each, cap)
        rooms[position] = room
    return rooms


@kernel
def _add(
    supplies: Supplies, total: Floats, room: float, bundle: int, hub: int, each: int, cap: int
) -> tuple[Floats, float]:
    """Add a bundle's pairs to a pool. Without a cap, only the remainder by `each` is kept."""
    size = cap * each if cap else each
    grown = np.zeros(min(size, len(total) + supplies.most[bundle]))
    # The room that a pool of n pairs gives.
    worth = np.zeros(len(total) + supplies.most[bundle])
    for n in range(each, len(worth)):
        worth[n] = worth[n - 1]
        if n % each == 0 and (not cap or n <= size):
            worth[n] += 1.0 if hub == _NO_HUB else supplies.tails[hub, n // each]
    for had in range(len(total)):
        if total[had] > 1e-30:
            for more in range(supplies.most[bundle] + 1):
                chance, now = total[had] * supplies.chances[bundle, more], had + more
                room += chance * (worth[now] - worth[had])
                if not cap or now < size:
                    grown[now % size] += chance
    return grown, room
