"""Max-Weight when links of several channels share too few memories.

A *count* puts a number on each link, within the memories there are. One pass takes the types in
turn, and finds the heaviest matching for each count of pairs. A second takes the links in turn, and
averages that weight over the pairs which so many memories make. That leaves the expected weight of
each count of memories, and the best is chosen before any outcome is seen.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.link_states import service_weight, thinned, useful_swaps
from simulate.engine.policies.chooser import Chooser, too_costly
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays

# The most states, times the types and links that are taken in turn.
MAX_CELLS = 2_000_000


class Plan(NamedTuple):
    """The two passes. A *state* is a count and, if they are limited, the swaps still allowed.

    The states that allow every swap come last, in the order of their counts.

    Attributes:
        counts: In lexicographic order.
        fewer: For each link and count, the count with one less on that link, or NONE.
        after_swap: For each type of `Layout.order` and state, what one swap leaves, or NONE.
        chances: For each link and number of memories, the chances of 0, 1, 2, … pairs.
        heaviest: Working space. Row t is the best weight of each state with the first t types.
        expected: Working space, by count.
    """

    counts: Ints
    fewer: Ints
    after_swap: Ints
    chances: Floats
    heaviest: Floats
    expected: Floats


def max_weight(arrays: SwitchArrays) -> Chooser:
    """Return Max-Weight by this method."""
    groups = [arrays.links_of(request) for request in arrays.order]
    used = np.isin(np.arange(len(arrays.tails)), [link for links in groups for link in links])
    smallest = min(map(len, groups), default=1)
    layers = arrays.max_swaps + 1 if arrays.max_swaps < arrays.memories // smallest else 1
    room = MAX_CELLS // (layers * len(groups) + len(used))
    counts, fewer = _counts(arrays.widths * used, arrays.memories, room)

    after_swap = np.full((len(groups), layers, len(counts)), NONE)
    for row, links in zip(after_swap, groups, strict=True):
        left = np.arange(len(counts))
        for link in links:
            left = np.where(left == NONE, NONE, fewer[link, left])
        # With a limit on swaps, serving leads one layer down, and the lowest serves nothing.
        below = np.arange(max(1, layers - 1))[:, None] * len(counts)
        row[-len(below) :] = np.where(left == NONE, NONE, below + left)
    states = layers * len(counts)
    chances = -np.diff(arrays.portions, prepend=1.0)
    tables = counts, fewer, after_swap.reshape(len(groups), states), chances

    def new_plan() -> Plan:
        return Plan(*tables, np.zeros((len(groups) + 1, states)), np.zeros(len(counts)))

    return Chooser("max-weight", _choose, new_plan)


def _counts(widths: Ints, memories: int, room: int) -> tuple[Ints, Ints]:
    """Return `Plan.counts` and `Plan.fewer`."""
    counts: list[tuple[int, ...]] = [()]
    for width in widths.tolist():
        options = [min(width, memories - sum(count)) + 1 for count in counts]
        if sum(options) > room:
            raise too_costly(f"there are over {room:,} ways to share the memories among the links")
        counts = [
            (*count, n) for count, end in zip(counts, options, strict=True) for n in range(end)
        ]
    places = {count: place for place, count in enumerate(counts)}
    fewer = [
        [places.get((*count[:link], count[link] - 1, *count[link + 1 :]), NONE) for count in counts]
        for link in range(len(widths))
    ]
    return np.array(counts, np.int64), np.array(fewer, np.int64)


@lean_kernel
def _choose(
    plan: Plan, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    moves = _weigh_matchings(plan, arrays, slot.queues)
    chosen = _best_memories(plan, arrays)

    # Only now are the outcomes looked at.
    found = chosen
    for link in range(len(slot.pairs)):
        memories = plan.counts[chosen, link]
        for _ in range(memories - thinned(arrays.portions[link], slot.pairs[link], memories, rng)):
            found = plan.fewer[link, found]
    state, swaps = plan.heaviest.shape[1] - len(plan.counts) + found, 0
    for turn in range(len(arrays.order) - 1, -1, -1):
        request, best, repeats = arrays.order[turn], plan.heaviest[turn + 1, state], 0
        queue = slot.queues[request]
        while service_weight(arrays, request, repeats, queue) + plan.heaviest[turn, state] < best:
            slot.swaps[swaps] = request
            state, swaps, repeats = plan.after_swap[turn, state], swaps + 1, repeats + 1
    return swaps, 100 + 2 * (moves + plan.heaviest.size) + 6 * plan.fewer.size


@subroutine
def _weigh_matchings(plan: Plan, arrays: SwitchArrays, queues: Ints) -> int:
    """Fill `heaviest`, and return the moves that were tried."""
    heaviest, moves = plan.heaviest, 0
    for turn in range(len(arrays.order)):
        request = arrays.order[turn]
        most = useful_swaps(arrays, request, queues[request])
        for state in range(heaviest.shape[1]):
            best, left, repeats = heaviest[turn, state], plan.after_swap[turn, state], 1
            while left != NONE and repeats <= most and repeats <= arrays.max_swaps:
                weight = service_weight(arrays, request, repeats, queues[request])
                best = max(best, weight + heaviest[turn, np.uint64(left)])
                left, repeats = plan.after_swap[turn, np.uint64(left)], repeats + 1
            heaviest[turn + 1, state] = best
            moves += repeats
    return moves


@subroutine
def _best_memories(plan: Plan, arrays: SwitchArrays) -> int:
    """Return the count of memories with the largest expected weight; of equals, the last."""
    expected, unlimited = plan.expected, plan.heaviest.shape[1] - len(plan.expected)
    for count in range(len(expected)):
        expected[count] = plan.heaviest[len(arrays.order), unlimited + count]
    for link in range(len(plan.fewer)):
        for count in range(len(expected) - 1, -1, -1):
            memories, mean, lesser = plan.counts[count, link], 0.0, count
            for pairs in range(memories, -1, -1):
                if pairs < plan.chances.shape[2]:
                    mean += plan.chances[link, memories, pairs] * expected[np.uint64(lesser)]
                lesser = plan.fewer[link, np.uint64(lesser)]
            expected[count] = mean
    chosen = 0
    for count in range(len(expected)):
        chosen = count if expected[count] >= expected[chosen] else chosen
    return chosen
