"""A faster loop for Max-Weight on a small, busy switch, with every matching in a table.

The general loop spends most of such a slot on branches that the processor guesses wrongly. Here
every state has the same number of matchings of the same length, padded with a type that never has
a request, so every slot runs the same instructions.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from simulate.engine.arrivals import Timetable
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.layout import Layout
from simulate.engine.slots import Ledger

_MOST_LINKS, _MOST_TYPES, _MOST_MATCHINGS = 8, 32, 128

Words = NDArray[np.uint64]


class Table(NamedTuple):
    """Max-Weight's options.

    Attributes:
        matchings: `matchings[state, number]` lists the types of one maximal matching.
        up: Each link is up when a random 63-bit number is less than this.
        success: Likewise for each type's swap, and then for the padding.
        q: Each type's q, and then 0.
    """

    matchings: NDArray[np.uint8]
    up: Words
    success: Words
    q: Floats


def table_for(layout: Layout) -> Table | None:
    """Return the table, or None if this switch is not small and plain enough to have one."""
    links, types = len(layout.tails), len(layout.q)
    plain = layout.most_pairs.max() == 1 and not layout.short_of_memories
    if not plain or links > _MOST_LINKS or types > _MOST_TYPES:
        return None
    needs = {int(i): sum(1 << link for link in layout.links_of(i)) for i in layout.order}
    uses: dict[tuple[int, ...], int] = {(): 0}
    for request, need in needs.items():
        for matching, used in list(islice(uses.items(), _MOST_MATCHINGS)):
            if not used & need and len(matching) < layout.max_swaps:
                uses[(*matching, request)] = used | need
    if len(uses) > _MOST_MATCHINGS:
        return None
    options = [
        [
            matching
            for matching, used in uses.items()
            if not used & ~state
            and (
                len(matching) == layout.max_swaps
                or all(need & ~(state ^ used) for need in needs.values())
            )
        ]
        for state in range(1 << links)
    ]
    shape = (len(options), max(map(len, options)), max(1, *map(len, uses)))
    matchings = np.full(shape, types, np.uint8)
    for state, listed in enumerate(options):
        for number, matching in enumerate(listed):
            matchings[state, number, : len(matching)] = matching
    q = np.append(layout.q, 0.0)
    up, success = ((chances * 2.0**63).astype(np.uint64) for chances in (layout.tails[:, 0], q))
    return Table(matchings, up, success, q)


@lean_kernel
def spread(arrivals: Timetable, joining: NDArray[np.int32], arrived: Ints) -> None:
    """Add a timetable to `joining`, which has a row for each slot and a column for each type."""
    for entry in range(len(arrivals.slots)):
        request, number = np.uint64(arrivals.types[entry]), arrivals.counts[entry]
        joining[np.uint64(arrivals.slots[entry]), request] += number
        arrived[request] += number


@lean_kernel
def advance(
    table: Table, queues: Ints, joining: NDArray[np.int32], ledger: Ledger, seed: np.uint64
) -> int:
    """Run a slot for each row of `joining`. `queues` ends in a 0. Return the departures logged."""
    matchings, up, success, q = table
    area, served = ledger.area, ledger.served
    departure_slots, departure_types = ledger.departure_slots, ledger.departure_types
    _, options, length = matchings.shape
    departures = np.uint64(0)
    for now in range(len(joining)):
        state = np.uint64(0)
        for link in range(len(up)):
            seed, draw = _random(seed)
            state |= np.uint64(draw < up[link]) << np.uint64(link)

        best, heaviest = np.uint64(0), 0.0
        for option in range(options):
            weight = 0.0
            for place in range(length):
                request = matchings[state, option, place]
                weight += q[request] * queues[request]
            best = np.uint64(option) if weight > heaviest else best
            heaviest = max(heaviest, weight)

        for request in range(len(area)):
            area[request] += queues[request]
        for place in range(length):
            request = matchings[state, best, place]
            seed, draw = _random(seed)
            leaves = (draw < success[request]) & (queues[request] > 0)
            queues[request] -= leaves
            departure_slots[departures], departure_types[departures] = now, request
            departures += np.uint64(leaves)

        for request in range(len(area)):
            queues[request] += joining[now, request]
    for entry in range(departures):
        served[np.uint64(departure_types[entry])] += 1
    return int(departures)


@subroutine
def _random(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return the next state and 63 random bits, by SplitMix64, which lives in one register."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, (bits ^ (bits >> np.uint64(31))) >> np.uint64(1)
