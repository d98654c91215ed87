"""A whole loop over slots for a small, busy switch, which looks its matchings up in a table.

It runs Max-Weight, or a policy that follows a `Ranking`, where each link holds at most one pair. A
link state is then a bit mask, and a table lists each state's maximal matchings. On the paper's
switch it is about 9 times as fast as `loops/slots.py`.

That loop spends most of such a slot on mispredicted branches. Here every state has the same number
of matchings of the same length, padded with a dummy type of weight 0, and all that is random is
drawn beforehand for a block of slots. So every slot runs the same instructions. The plain twins of
these kernels are `policies/max_weight/definition.py` and `policies/ordered.py`.
"""

import math
from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from simulate.engine.arrivals import ArrivalEvents, Arrivals, Poisson
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.policies.chooser import Ranking
from simulate.engine.policies.max_weight.ties import ROUNDING
from simulate.engine.queues import QueueCounters, SlotBlock
from simulate.engine.switch_arrays import SwitchArrays

# The table has a row for each of 2^links states, a set of types must fit a 32-bit mask, and every
# slot weighs as many matchings as the fullest state has.
_MOST_LINKS, _MOST_TYPES, _MOST_MATCHINGS = 8, 32, 128

# Slots × types in a block. A longer block spreads the cost of a call, but falls out of the cache.
_CELLS_A_BLOCK = 1 << 18

# A table with at most this many entries a state gets a kernel compiled for its shape, with no inner
# loops. `simulate compare example:three-users` is 1.5 times as fast so, which its target needs.
_MOST_UNROLLED = 6

Masks = NDArray[np.uint32]
Words = NDArray[np.uint64]
Counts = NDArray[np.int32]

# The types in a matching.
_Matching = tuple[int, ...]


class MatchingTable(NamedTuple):
    """The maximal matchings of each link state. The arrays are flat, so their strides are constant.

    Attributes:
        matchings: For each state, for each of its maximal matchings, the types in it.
        masks: The same, with each matching as a bit for each type.
        servable: For each state, a bit for each type whose links are up.
        conflicts: For each type, a bit for each type that shares a link with it, itself included.
        link_thresholds: Each link is up when a random 63-bit number is less than this.
        swap_thresholds: Likewise for the success of each type's swap.
        q: For each type, the probability that a swap succeeds.
        sizes: Three sequences, as long as the types, a state's matchings and a matching. The length
            of a tuple is known to the compiler, which unrolls loops, and that of an array is not.
    """

    matchings: NDArray[np.uint8]
    masks: Masks
    servable: Masks
    conflicts: Masks
    link_thresholds: Words
    swap_thresholds: Words
    q: Floats
    sizes: tuple[Sized, ...]


def table_for(arrays: SwitchArrays) -> MatchingTable | None:
    """Tabulate each link state's maximal matchings; None unless the switch is small and plain.

    Plain means at most one pair a link, and no shortage of memories. A link state is then a bit
    mask of the links that are up. Every state's list is padded to `most_options` matchings of
    `longest` types with a dummy type, numbered `types`, so that the kernels need not branch.
    """
    links, types = len(arrays.tails), len(arrays.q)
    plain = arrays.most_pairs.max() == 1 and not arrays.short_of_memories
    if not plain or links > _MOST_LINKS or types > _MOST_TYPES:
        return None
    # The links of each type that can ever be served, as a bit mask.
    needs = {int(i): sum(1 << link for link in arrays.links_of(i)) for i in arrays.order}
    links_used = _all_matchings(needs, arrays.max_swaps)
    if links_used is None:
        return None

    states = range(1 << links)
    maximal = [_maximal_in(state, links_used, needs, arrays.max_swaps) for state in states]
    most_options, longest = max(map(len, maximal)), max(1, *map(len, links_used))
    matchings = np.full((len(states), most_options, longest), types, np.uint8)  # The dummy type.
    masks = np.zeros((len(states), most_options), np.uint32)
    for state in states:
        for option, matching in enumerate(maximal[state]):
            matchings[state, option, : len(matching)] = matching
            masks[state, option] = sum(1 << request for request in matching)

    # Bit masks of types: by state, those whose links are up; by type, those that share a link.
    servable = np.zeros(len(states), np.uint32)
    conflicts = np.zeros(_MOST_TYPES, np.uint32)
    for request, need in needs.items():
        servable[(np.array(states) & need) == need] |= 1 << request
        conflicts[request] = sum(1 << other for other in needs if needs[other] & need)

    # Sizes are passed as lengths. Numba compiles in a tuple's, and so unrolls the loops over it.
    unrolled = max(types, most_options * longest) <= _MOST_UNROLLED
    sizes = (types, most_options, longest)
    return MatchingTable(
        matchings.ravel(),
        masks.ravel(),
        servable,
        conflicts,
        # Probabilities, scaled for comparison with 63 random bits. `tails[:, 0]` is P(link is up).
        link_thresholds=(arrays.tails[:, 0] * 2.0**63).astype(np.uint64),
        swap_thresholds=(arrays.q * 2.0**63).astype(np.uint64),
        q=arrays.q,
        sizes=tuple((0,) * size if unrolled else np.zeros(size) for size in sizes),
    )


def _all_matchings(needs: dict[int, int], max_swaps: int) -> dict[_Matching, int] | None:
    """Map each set of types that share no link to its links; None if there are too many sets.

    `needs` maps each type to its links. A set of links is a bit mask.
    """
    links_used: dict[_Matching, int] = {(): 0}
    for request, need in needs.items():
        for matching, used in list(links_used.items()):
            if not used & need and len(matching) < max_swaps:
                links_used[(*matching, request)] = used | need
        if len(links_used) > _MOST_MATCHINGS:
            return None
    return links_used


def _maximal_in(
    state: int, links_used: dict[_Matching, int], needs: dict[int, int], max_swaps: int
) -> list[_Matching]:
    """List the matchings on the links that are up in `state` to which no swap can be added.

    `links_used` gives the links of every matching, and `needs` those of every type, as bit masks.
    """
    maximal = []
    for matching, used in links_used.items():
        if used & state == used:
            spare = state & ~used
            another_fits = any(need & spare == need for need in needs.values())
            if len(matching) == max_swaps or not another_fits:
                maximal.append(matching)
    return maximal


class Loop:
    """Runs one replication from the table, a block of slots at a time, reusing its arrays.

    Attributes:
        longest: The most slots in a block.
    """

    def __init__(
        self,
        table: MatchingTable,
        ranking: Ranking | None,
        arrivals: Arrivals,
        rng: Generator,
        random_ties: bool,
    ) -> None:
        """Serve the types in the order of `ranking`, or by Max-Weight if it is None."""
        self._table, self._ranking, self._arrivals, self._rng = table, ranking, arrivals, rng
        self._random_ties = random_ties
        # The most slots in a block: neither its slots × types nor its mean arrivals much exceed
        # _CELLS_A_BLOCK.
        self.longest = math.ceil(_CELLS_A_BLOCK / max(len(table.q), arrivals.rates.sum()))
        # For each slot of a block: bit masks of the links that are up and of the types whose swap
        # would succeed, and the arrivals of each type.
        self._states = np.zeros(self.longest, np.uint32)
        self._successes = np.zeros(self.longest, np.uint32)
        self._arriving = np.zeros((self.longest, len(table.q)), np.int32)

    def advance(self, queues: Ints, slots: int, counters: QueueCounters) -> int:
        """Draw a block's links, swap outcomes and arrivals, and run its slots.

        It updates `queues` and `counters`, and returns the steps: about the nanoseconds spent.
        """
        table, rng = self._table, self._rng
        link_seed, swap_seed, arrival_seed, rank_seed = rng.integers(2**64, size=4, dtype=np.uint64)
        states, successes = self._states[:slots], self._successes[:slots]
        _draw_masks(table.link_thresholds, states, link_seed)
        _draw_masks(table.swap_thresholds, successes, swap_seed)

        arriving = self._arriving[:slots]
        arriving.fill(0)
        if isinstance(self._arrivals, Poisson):
            totals = rng.poisson(self._arrivals.rates * slots)
            _place_uniformly(totals, arriving, counters.arrived, arrival_seed)
        else:
            _place_events(self._arrivals.draw(rng, slots), arriving, counters.arrived)

        # Each queue summed over time: its length now, to which the kernel adds that after each
        # slot. The kernel also overwrites `successes` with the types served.
        area = queues.astype(float)
        block = queues, area, states, arriving.ravel(), successes
        if self._ranking is None:
            weights = np.append(table.q * queues, 0.0)  # The 0 is for the type that pads matchings.
            uniforms = rng.random(slots) if self._random_ties else None
            _serve_max_weight(table, weights, *block, uniforms)
        else:
            scratch_ranks = np.zeros_like(queues)
            _serve_in_order(table, self._ranking, scratch_ranks, rank_seed, *block)
        _count_bits(successes, counters.served)
        counters.area[:] += area - queues  # A queue counts as it stands at the start of a slot.
        types, matchings_a_state, swaps_a_matching = map(len, table.sizes)
        return slots * (5 + matchings_a_state * swaps_a_matching + types)

    def history(self, slots: int) -> SlotBlock:
        """Return what happened in the last block, which had so many slots, until the next."""
        return SlotBlock(self._arriving[:slots], self._successes[:slots])


@subroutine
def _splitmix64(seed: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return the next seed and 63 random bits, by SplitMix64 (Steele, Lea and Flood 2014).

    Unlike numpy's generators, it compiles to vector instructions.
    """
    seed += np.uint64(0x9E3779B97F4A7C15)
    bits = (seed ^ (seed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    return seed, bits >> np.uint64(1)


@lean_kernel
def _draw_masks(thresholds: Words, masks: Masks, seed: np.uint64) -> None:
    """Fill `masks`, one a slot, setting bit k independently with probability thresholds[k]/2^63."""
    for slot in range(len(masks)):
        masks[slot] = 0
    for bit in range(len(thresholds)):
        threshold, flag = thresholds[bit], np.uint32(1 << bit)
        for slot in range(len(masks)):
            seed, draw = _splitmix64(seed)
            masks[slot] |= flag * np.uint32(draw < threshold)


@lean_kernel
def _place_uniformly(totals: Ints, arriving: Counts, arrived: Ints, seed: np.uint64) -> None:
    """Add each type's `totals` to `arrived`, and to uniformly random slots of `arriving`.

    Given its total, that is how a Poisson process is spread. `arriving` is by slot and type.
    """
    for request in range(len(totals)):
        arrived[request] += totals[request]
        for _ in range(totals[request]):
            seed, draw = _splitmix64(seed)
            uniform = np.int64(draw >> np.uint64(10)) * 2.0**-53  # The top 53 bits, in [0, 1).
            slot = np.int64(uniform * len(arriving))
            arriving[np.uint64(slot), request] += 1


@lean_kernel
def _place_events(arrivals: ArrivalEvents, arriving: Counts, arrived: Ints) -> None:
    """Add a list of arrivals to `arriving`, by slot and type, and to the totals in `arrived`."""
    for entry in range(len(arrivals.slots)):
        request, number = arrivals.types[entry], arrivals.counts[entry]
        arriving[arrivals.slots[entry], request] += number
        arrived[request] += number


@lean_kernel
def _serve_max_weight(
    table: MatchingTable,
    weights: Floats,
    queues: Ints,
    area: Floats,
    states: Masks,
    arriving: Counts,
    successes: Masks,
    uniforms: Floats | None,
) -> None:
    """Run a block of slots under Max-Weight: weigh each listed matching, and serve the heaviest.

    For each link state, `table` lists `options` matchings of `length` types each, padded with a
    dummy type, and each again as a bit mask of types. Unsigned indices spare numba a sign check.

    Args:
        weights: Q_i·q_i for each type, and then 0 for the dummy type. It is kept up to date.
        area: Each queue's length after each slot is added to this.
        states: For each slot, a bit for each link that is up.
        arriving: The arrivals, by slot and then type, flattened.
        successes: For each slot, a bit for each type whose swap would succeed if it were attempted.
            This is overwritten by the types that were served.
        uniforms: For each slot, a random number to break ties. With None, the first listed wins.
    """
    matchings, masks, q = table.matchings, table.masks, table.q
    types, options, length = len(table.sizes[0]), len(table.sizes[1]), len(table.sizes[2])
    waiting = 0  # A bit for each type that has a queue.
    for request in range(types):
        waiting |= (queues[request] > 0) << request
    for now in range(len(states)):
        first_option = states[now] * options
        chosen, heaviest = 0, 0
        for option in range(options):
            start = (first_option + option) * length
            weight = weights[matchings[np.uint64(start)]]
            for place in range(1, length):
                weight += weights[matchings[np.uint64(start + place)]]
            # This is `if weight > heaviest: chosen = mask`, whose branch doubles a slot's time.
            # Floats that are not negative have the same order as their bits read as integers.
            weight_bits: Any = np.float64(weight).view(np.int64)
            if_heavier = (heaviest - weight_bits) >> 63  # All ones if so, and else 0.
            mask = masks[np.uint64(first_option + option)]
            chosen ^= (chosen ^ mask) & if_heavier
            heaviest = max(heaviest, weight_bits)
        if uniforms is not None:
            chosen = _draw_heaviest(table, weights, first_option, uniforms[now])
        served = chosen & successes[now] & waiting
        successes[now] = served
        waiting = 0
        for request in range(types):
            queue = queues[request] + arriving[np.uint64(now * types + request)]
            queue -= (served >> request) & 1
            area[request] += queue
            queues[request], weights[request] = queue, q[request] * queue
            waiting |= (queue > 0) << request


@subroutine
def _draw_heaviest(table: MatchingTable, weights: Floats, first_option: int, uniform: float) -> int:
    """Return the mask of one of a link state's heaviest matchings, each with the same chance.

    They are listed from `first_option` on. Weights tie if they differ only by rounding.
    """
    options, length = len(table.sizes[1]), len(table.sizes[2])
    chosen, heaviest, ties = 0, 0.0, 0
    for option in range(first_option, first_option + options):
        weight = 0.0
        for request in table.matchings[option * length : (option + 1) * length]:
            weight += weights[request]
        rounding = 2 * length * ROUNDING * heaviest
        if weight > heaviest + rounding:
            heaviest, ties = weight, 0
        if weight >= heaviest - rounding:
            # Reservoir sampling. What the choice leaves of the random number is uniform again.
            ties += 1
            scaled = uniform * ties
            chosen = table.masks[option] if scaled < 1 or ties == 1 else chosen
            uniform = scaled if scaled < 1 else (scaled - 1) / max(1, ties - 1)
    return int(chosen)


@lean_kernel
def _serve_in_order(
    table: MatchingTable,
    ranking: Ranking,
    ranks: Ints,
    seed: np.uint64,
    queues: Ints,
    area: Floats,
    states: Masks,
    arriving: Counts,
    successes: Masks,
) -> None:
    """Run a block of slots, each time serving the highest-ranked type that fits until none does.

    A type's rank is its priority. `table` gives bit masks of the types that each link state can
    serve and that share a link with each type, and `length`, the most swaps in a matching.

    Args:
        ranks: Work space, by type.
        seed: For the ranks, if they are random.
        area: Each queue's length after each slot is added to this.
        states: For each slot, a bit for each link that is up.
        arriving: The arrivals, by slot and then type, flattened.
        successes: For each slot, a bit for each type whose swap would succeed if it were attempted.
            This is overwritten by the types that were served.
    """
    types, length = len(table.sizes[0]), len(table.sizes[2])
    type_bits = _MOST_TYPES - 1  # 31: a mask of the five bits that can number a type.
    for now in range(len(states)):
        ready = 0  # A bit for each type that has a queue and all its links.
        for request in range(types):
            ready |= int(queues[request] > 0) << request
            rank = ranking.fixed[request] + ranking.per_request[request] * queues[request]
            # Floats that are not negative have the same order as their bits read as integers.
            rank_bits: Any = np.float64(rank).view(np.int64)
            if ranking.shuffled:
                seed, draw = _splitmix64(seed)
                rank_bits = np.int64(draw)
            # The lowest bits become 31 − type, so that a plain maximum also says whose it is.
            ranks[request] = (rank_bits | type_bits) - request
        ready &= int(table.servable[states[now]])

        chosen = 0
        for _ in range(length):
            highest = 0
            for request in range(types):
                if_ready = -((ready >> request) & 1)  # All ones if so, and else 0.
                highest = max(highest, ranks[request] & if_ready)
            best = type_bits - int(highest & type_bits)
            chosen |= ready & (1 << best)  # Nothing, if no type is ready.
            ready &= ~int(table.conflicts[np.uint64(best)])
        served = chosen & int(successes[now])
        successes[now] = served
        for request in range(types):
            departures = (served >> request) & 1
            queues[request] += arriving[np.uint64(now * types + request)] - departures
            area[request] += queues[request]


@lean_kernel
def _count_bits(masks: Masks, totals: Ints) -> None:
    """Add to each `totals[k]` the number of masks in which bit k is set."""
    for bit in range(len(totals)):
        total = 0
        for slot in range(len(masks)):
            total += (masks[slot] >> bit) & 1
        totals[bit] += total
