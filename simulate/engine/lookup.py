"""A faster loop for a small, busy switch, with every matching in a table.

The general loop spends most of such a slot on branches that the processor guesses wrongly. Here
every state has the same number of matchings of the same length, padded with a type that never has
a request, so every slot runs the same instructions.
"""

import math
from collections.abc import Sized
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from simulate.engine.arrivals import ArrivalEvents, Arrivals, Poisson
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.policies.chooser import Ranking
from simulate.engine.queues import QueueCounters
from simulate.engine.switch_arrays import SwitchArrays

_MOST_LINKS, _MOST_TYPES, _MOST_MATCHINGS = 8, 32, 128
_CELLS_A_STRETCH = 1 << 18

# A table with at most this many entries a state gets a kernel of its own, with no inner loops.
_MOST_UNROLLED = 6

Masks = NDArray[np.uint32]
Words = NDArray[np.uint64]


class Table(NamedTuple):
    """The options in each state. The arrays are flat, so that their strides are constants.

    Attributes:
        matchings: For each state, for each of its maximal matchings, the types in it.
        masks: The same, with each matching as a bit for each type.
        possible: For each state, a bit for each type whose links are up.
        rivals: For each type, a bit for each type that shares a link with it.
        up: Each link is up when a random 63-bit number is less than this.
        success: Likewise for each type's swap.
        q: Each type's q.
        sizes: As long as the types, a state's matchings and a matching. The length of a tuple is
            known to the compiler, and that of an array is not.
    """

    matchings: NDArray[np.uint8]
    masks: Masks
    possible: Masks
    rivals: Masks
    up: Words
    success: Words
    q: Floats
    sizes: tuple[Sized, ...]


def table_for(arrays: SwitchArrays) -> Table | None:
    """Return the table, or None if this switch is not small and plain enough to have one."""
    links, types = len(arrays.tails), len(arrays.q)
    plain = arrays.most_pairs.max() == 1 and not arrays.short_of_memories
    if not plain or links > _MOST_LINKS or types > _MOST_TYPES:
        return None
    needs = {int(i): sum(1 << link for link in arrays.links_of(i)) for i in arrays.order}
    uses: dict[tuple[int, ...], int] = {(): 0}
    for request, need in needs.items():
        for matching, used in list(islice(uses.items(), _MOST_MATCHINGS)):
            if not used & need and len(matching) < arrays.max_swaps:
                uses[(*matching, request)] = used | need
    if len(uses) > _MOST_MATCHINGS:
        return None
    options = [
        [
            matching
            for matching, used in uses.items()
            if not used & ~state
            and (
                len(matching) == arrays.max_swaps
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
    masks = ((1 << matchings.astype(np.int64)) * (matchings < types)).sum(axis=2).astype(np.uint32)
    possible = np.zeros(1 << links, np.uint32)
    rivals = np.zeros(_MOST_TYPES, np.uint32)
    for request, need in needs.items():
        possible[np.arange(1 << links) & need == need] |= 1 << request
        rivals[request] = sum(1 << other for other in needs if needs[other] & need)
    up, success = ((each * 2.0**63).astype(np.uint64) for each in (arrays.tails[:, 0], arrays.q))
    unrolled = max(types, matchings[0].size) <= _MOST_UNROLLED
    sizes = tuple((0,) * size if unrolled else np.zeros(size) for size in (types, *shape[1:]))
    return Table(matchings.ravel(), masks.ravel(), possible, rivals, up, success, arrays.q, sizes)


class Loop:
    """One replication's working space, kept so that no stretch has to ask for fresh memory.

    Attributes:
        longest: The most slots in a stretch.
    """

    def __init__(
        self, table: Table, ranking: Ranking | None, arrivals: Arrivals, rng: Generator
    ) -> None:
        """Follow `ranking`, or else Max-Weight."""
        self._table, self._ranking, self._arrivals, self._rng = table, ranking, arrivals, rng
        self.longest = math.ceil(_CELLS_A_STRETCH / max(len(table.q), arrivals.rates.sum()))
        self._masks = np.zeros((2, self.longest), np.uint32)
        self._joining = np.zeros((self.longest, len(table.q)), np.int32)

    def advance(self, queues: Ints, slots: int, counters: QueueCounters) -> int:
        """Run a stretch, and return the steps taken."""
        table, rng, joining = self._table, self._rng, self._joining[:slots]
        states, left = self._masks[0, :slots], self._masks[1, :slots]
        seeds = rng.integers(2**64, size=4, dtype=np.uint64)
        _toss(table.up, states, seeds[0])
        _toss(table.success, left, seeds[1])
        joining.fill(0)
        if isinstance(self._arrivals, Poisson):
            _scatter(rng.poisson(self._arrivals.rates * slots), joining, counters.arrived, seeds[2])
        else:
            _spread(self._arrivals.draw(rng, slots), joining, counters.arrived)
        area = queues.astype(float)
        traffic = queues, area, states, joining.ravel(), left
        if self._ranking is None:
            _serve_heaviest(table, np.append(table.q * queues, 0.0), *traffic)
        else:
            _serve_in_order(table, self._ranking, np.zeros_like(queues), seeds[3], *traffic)
        _count(left, counters.served)
        counters.area[:] += area - queues  # A queue counts as it stands at the start of a slot.
        return slots * (5 + len(table.sizes[1]) * len(table.sizes[2]) + len(queues))

    def history(self, slots: int) -> tuple[ArrivalEvents, Ints, Ints]:
        """Return the last stretch's arrivals, and the slot and type of each request that left."""
        bits = np.arange(len(self._table.q), dtype=np.uint32)
        when, types = np.nonzero(self._masks[1, :slots, None] >> bits & 1)
        return ArrivalEvents.of(self._joining[:slots]), when, types


@subroutine
def _random(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return the next state and 63 random bits, by SplitMix64, which vectorises."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state, (bits ^ bits >> np.uint64(31)) >> np.uint64(1)


@lean_kernel
def _toss(chances: Words, masks: Masks, state: np.uint64) -> None:
    """Set each bit of each mask with its own chance."""
    for slot in range(len(masks)):
        masks[slot] = 0
    for bit in range(len(chances)):
        chance, flag = chances[bit], np.uint32(1 << bit)
        for slot in range(len(masks)):
            state, draw = _random(state)
            masks[slot] |= flag * np.uint32(draw < chance)


@lean_kernel
def _scatter(totals: Ints, joining: NDArray[np.int32], arrived: Ints, state: np.uint64) -> None:
    """Give each arrival a slot at random, which is how a Poisson process spreads its total."""
    for request in range(len(totals)):
        arrived[request] += totals[request]
        for _ in range(totals[request]):
            state, draw = _random(state)
            fraction = np.int64(draw >> np.uint64(10)) * 2.0**-53
            joining[np.uint64(np.int64(fraction * len(joining))), request] += 1


@lean_kernel
def _spread(arrivals: ArrivalEvents, joining: NDArray[np.int32], arrived: Ints) -> None:
    for entry in range(len(arrivals.slots)):
        request, number = arrivals.types[entry], arrivals.counts[entry]
        joining[arrivals.slots[entry], request] += number
        arrived[request] += number


@lean_kernel
def _serve_heaviest(
    table: Table,
    weights: Floats,
    queues: Ints,
    area: Floats,
    states: Masks,
    joining: NDArray[np.int32],
    left: Masks,
) -> None:
    """Run the slots. `left` comes in as the swaps that would succeed, if they were attempted."""
    matchings, masks, q = table.matchings, table.masks, table.q
    types, options, length = len(table.sizes[0]), len(table.sizes[1]), len(table.sizes[2])
    waiting = 0
    for request in range(types):
        waiting |= (queues[request] > 0) << request
    for now in range(len(states)):
        first, chosen, heaviest = states[now] * options, 0, 0
        for option in range(options):
            start = (first + option) * length
            weight = weights[matchings[np.uint64(start)]]
            for place in range(1, length):
                weight += weights[matchings[np.uint64(start + place)]]
            # Weights that are not negative have the same order as their bits. Comparing them as
            # numbers would be compiled to a branch, which doubles the time of a slot.
            bits: Any = np.float64(weight).view(np.int64)
            chosen ^= (chosen ^ masks[np.uint64(first + option)]) & ((heaviest - bits) >> 63)
            heaviest = max(heaviest, bits)
        leaving, waiting = chosen & left[now] & waiting, 0
        left[now] = leaving
        for request in range(types):
            queue = queues[request] + joining[np.uint64(now * types + request)]
            queue -= leaving >> request & 1
            area[request] += queue
            queues[request], weights[request] = queue, q[request] * queue
            waiting |= (queue > 0) << request


@lean_kernel
def _serve_in_order(
    table: Table,
    ranking: Ranking,
    ranks: Ints,
    state: np.uint64,
    queues: Ints,
    area: Floats,
    states: Masks,
    joining: NDArray[np.int32],
    left: Masks,
) -> None:
    """Do the same for a policy that takes the types in order, for as long as any fits."""
    types, length, last = len(table.sizes[0]), len(table.sizes[2]), _MOST_TYPES - 1
    for now in range(len(states)):
        ready = 0
        for request in range(types):
            ready |= int(queues[request] > 0) << request
            rank = ranking.fixed[request] + ranking.per_request[request] * queues[request]
            bits: Any = np.float64(rank).view(np.int64)
            if ranking.shuffled:
                state, draw = _random(state)
                bits = np.int64(draw)
            # The lowest bits name the type, so that the highest rank is found with no branch.
            ranks[request] = (bits | last) - request
        ready &= int(table.possible[states[now]])
        chosen = 0
        for _ in range(length):
            highest = 0
            for request in range(types):
                highest = max(highest, ranks[request] & -(ready >> request & 1))
            first = last - int(highest & last)
            chosen |= ready & 1 << first
            ready &= ~int(table.rivals[np.uint64(first)])
        leaving = chosen & int(left[now])
        left[now] = leaving
        for request in range(types):
            queues[request] += joining[np.uint64(now * types + request)] - (leaving >> request & 1)
            area[request] += queues[request]


@lean_kernel
def _count(left: Masks, served: Ints) -> None:
    for request in range(len(served)):
        total = 0
        for slot in range(len(left)):
            total += left[slot] >> request & 1
        served[request] += total
