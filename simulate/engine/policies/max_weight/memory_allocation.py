"""Max-Weight when links of several channels share too few memories.

The switch gives m_j of its M memories to link j, before it knows the pairs a_j that they make. It
takes

    the m with Σ_j m_j ≤ M that maximises  E[ W(a) | m ],

where W(a) is the weight of the heaviest matching on the pairs a. Both m and a are *count vectors*:
a whole number for each link, with a sum of at most M. Two passes over those vectors find the best.
The first is a dynamic program with a stage for each type, as for a multidimensional knapsack:

    W_t(a) = max over n of  (the weight of n swaps of type t) + W_{t−1}(a less their pairs).

The links are independent, so the second takes the expectation one link at a time.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.link_states import service_weight, thinned, useful_swaps
from simulate.engine.policies.chooser import Chooser, too_costly
from simulate.engine.policies.max_weight.link_selection import swap_layers
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays

# Every slot fills a cell for each state and stage of both passes. A switch with more is refused.
MAX_CELLS = 2_000_000


class AllocationWork(NamedTuple):
    """The two passes, and their work arrays.

    A *state* is a count vector and, if swaps are limited, the number still allowed. The states that
    allow every swap come last, in the order of their vectors.

    Attributes:
        vectors: The count vectors, in lexicographic order. The rest refer to them by number.
        one_fewer: For each link and vector, the vector with one less on that link, or NONE.
        after_swap: For each type of `SwitchArrays.order` and state, what one swap leaves, or NONE.
        chances: For each link and number of memories, the probabilities of 0, 1, 2, … pairs.
        heaviest: Row t is W_t: each state's largest weight with the first t types.
        expected: For each vector, the expected weight of allocating the memories so.
    """

    vectors: Ints
    one_fewer: Ints
    after_swap: Ints
    chances: Floats
    heaviest: Floats
    expected: Floats


def chooser(arrays: SwitchArrays) -> Chooser:
    """Return Max-Weight over every allocation of the memories, or refuse if there are too many.

    This tabulates the kernel's dynamic program, which has a stage for each type. A state is a
    vector (a count of pairs or memories for each link) and a layer (the swaps still allowed).
    """
    stages = [arrays.links_of(request) for request in arrays.order]
    is_needed = np.isin(np.arange(len(arrays.tails)), [link for links in stages for link in links])
    layers = swap_layers(arrays, arrays.memories)
    # Each slot fills a cell for each layer and stage, and then one for each link as it averages.
    cells_a_vector = layers * len(stages) + len(is_needed)
    most_useful = arrays.widths * is_needed  # The memories that each link can put to use.
    vectors = _count_vectors(most_useful, arrays.memories, limit=MAX_CELLS // cells_a_vector)
    one_fewer = _one_fewer(vectors)
    after_swap = _after_swap(stages, one_fewer, layers)
    chances = -np.diff(arrays.portions, prepend=1.0)  # From P(more than k pairs) to P(k pairs).
    tables = np.array(vectors, np.int64), one_fewer, after_swap, chances

    def new_workspace() -> AllocationWork:
        heaviest = np.zeros((len(stages) + 1, after_swap.shape[1]))
        return AllocationWork(*tables, heaviest, expected=np.zeros(one_fewer.shape[1]))

    return Chooser("max-weight", choose, new_workspace)


def _count_vectors(most: Ints, total: int, limit: int) -> list[tuple[int, ...]]:
    """List the whole vectors 0 ≤ m ≤ `most` with Σ m ≤ `total`, or refuse if over `limit`."""
    vectors: list[tuple[int, ...]] = [()]
    for most_here in most.tolist():
        options = [range(min(most_here, total - sum(vector)) + 1) for vector in vectors]
        if sum(map(len, options)) > limit:
            raise too_costly(f"there are over {limit:,} ways to share the memories among the links")
        vectors = [
            (*vector, count)
            for vector, counts in zip(vectors, options, strict=True)
            for count in counts
        ]
    return vectors


def _one_fewer(vectors: list[tuple[int, ...]]) -> Ints:
    """For each link and vector, return the number of the vector with one less there, or NONE."""
    number = {vector: place for place, vector in enumerate(vectors)}
    one_fewer = np.full((len(vectors[0]), len(vectors)), NONE, np.int64)
    for place, vector in enumerate(vectors):
        for link, count in enumerate(vector):
            if count:
                one_fewer[link, place] = number[(*vector[:link], count - 1, *vector[link + 1 :])]
    return one_fewer


def _after_swap(stages: list[list[int]], one_fewer: Ints, layers: int) -> Ints:
    """For each type and state, return the state that one swap leaves, or NONE if it cannot be made.

    A swap takes one pair from each of the type's links, which `stages` lists. The vectors of pairs
    by link are numbered, and `one_fewer[j, v]` is vector v with one less on link j, or NONE. A
    state is numbered layer·vectors + vector. If `layers` > 1, layer k allows k more swaps, so a
    swap also leads one layer down, and layer 0 allows none.
    """
    vectors = one_fewer.shape[1]
    steps = [(0, 0)] if layers == 1 else [(layer, layer - 1) for layer in range(1, layers)]
    after_swap = np.full((len(stages), layers, vectors), NONE)
    for stage, links in enumerate(stages):
        left = np.arange(vectors)
        for link in links:
            left = np.where(left == NONE, NONE, one_fewer[link, left])
        for layer, next_layer in steps:
            after_swap[stage, layer] = np.where(left == NONE, NONE, next_layer * vectors + left)
    return after_swap.reshape(len(stages), layers * vectors)


@lean_kernel
def choose(
    work: AllocationWork, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    """Allocate the memories, then write the heaviest matching on the pairs that they make.

    Memories and pairs by link are both rows of `work.vectors`, known by number. `slot.pairs` is
    what links would make with all their memories, so it is thinned to their allocation. Returns the
    number of swaps written to `slot.swaps`, and the estimated nanoseconds spent. `ready` only meets
    the contract of `Chooser.choose`.
    """
    nanoseconds = weigh_allocations(work, arrays, slot.queues)
    allocation = _best_allocation(work)

    # Only now are the outcomes read. Taking away the memories that made no pair leaves the pairs.
    pairs_vector = allocation
    for link in range(len(slot.pairs)):
        memories = work.vectors[allocation, link]
        pairs = thinned(arrays.portions[link], slot.pairs[link], memories, rng)
        for _ in range(memories - pairs):
            pairs_vector = work.one_fewer[link, pairs_vector]
    swaps = _trace_back(work, arrays, slot, pairs_vector)
    return swaps, nanoseconds


@subroutine
def _weigh_matchings(work: AllocationWork, arrays: SwitchArrays, queues: Ints) -> int:
    """Fill `work.heaviest[t, s]`: the largest weight that the first t types get from the pairs s.

    A state s numbers the pairs on each link, with the swaps still allowed if those are limited.
    Each stage tries 0, 1, 2, … swaps of one more type. `work.after_swap` gives the state left by
    one swap, or NONE if it cannot be made. Returns the number of moves tried, as a measure of work.
    """
    heaviest, moves = work.heaviest, 0
    for stage in range(len(arrays.order)):
        request = arrays.order[stage]
        most = min(useful_swaps(arrays, request, queues[request]), arrays.max_swaps)
        for state in range(heaviest.shape[1]):
            best = heaviest[stage, state]
            repeats, left = 1, work.after_swap[stage, state]
            while left != NONE and repeats <= most:
                weight = service_weight(arrays, request, repeats, queues[request])
                best = max(best, weight + heaviest[stage, np.uint64(left)])
                repeats, left = repeats + 1, work.after_swap[stage, np.uint64(left)]
            heaviest[stage + 1, state] = best
            moves += repeats
    return moves


@subroutine
def weigh_allocations(work: AllocationWork, arrays: SwitchArrays, queues: Ints) -> int:
    """Fill `work.expected`, each allocation's expected weight. Return about the nanoseconds spent.

    Memories and pairs by link are both rows of `work.vectors`, known by number, and
    `work.one_fewer[j, v]` is vector v with one less on link j. `work.expected` starts as the
    largest weight for each vector of pairs. One link at a time, the index changes from its pairs to
    its memories, by averaging over the pairs that those make.
    """
    moves, expected = _weigh_matchings(work, arrays, queues), work.expected
    top_layer = work.heaviest.shape[1] - len(expected)  # The states that allow every swap.
    for vector in range(len(expected)):
        expected[vector] = work.heaviest[len(arrays.order), top_layer + vector]
    for link in range(len(work.one_fewer)):
        # Downwards, so that the smaller vectors that are read have not been averaged yet.
        for vector in range(len(expected) - 1, -1, -1):
            memories = work.vectors[vector, link]
            mean, outcome = 0.0, vector
            for pairs in range(memories, -1, -1):
                if pairs < work.chances.shape[2]:
                    mean += work.chances[link, memories, pairs] * expected[np.uint64(outcome)]
                outcome = work.one_fewer[link, np.uint64(outcome)]
            expected[vector] = mean
    return int(100 + 2 * (moves + work.heaviest.size) + 6 * work.one_fewer.size)


@subroutine
def _best_allocation(work: AllocationWork) -> int:
    """Return the allocation of memories with the largest `expected` weight; of equals, the last."""
    best, expected = 0, work.expected
    for vector in range(len(expected)):
        best = vector if expected[vector] >= expected[best] else best
    return best


@subroutine
def _trace_back(work: AllocationWork, arrays: SwitchArrays, slot: Slot, pairs_vector: int) -> int:
    """Write the heaviest matching on the pairs `work.vectors[pairs_vector]`; return its length.

    `work.heaviest[t, s]` is the largest weight of the first t types in state s: the pairs and swaps
    left. From the last type to the first, each gets the fewest swaps that attain it.
    """
    top_layer = work.heaviest.shape[1] - len(work.vectors)  # The states that allow every swap.
    state, swaps = top_layer + pairs_vector, 0
    for stage in range(len(arrays.order) - 1, -1, -1):
        request = arrays.order[stage]
        queue, best = slot.queues[request], work.heaviest[stage + 1, state]
        repeats = 0
        while service_weight(arrays, request, repeats, queue) + work.heaviest[stage, state] < best:
            slot.swaps[swaps] = request
            swaps += 1
            repeats += 1
            state = work.after_swap[stage, state]
    return swaps
