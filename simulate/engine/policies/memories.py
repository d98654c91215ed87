"""Max-Weight when only some links can be tried: those with the largest expected weight.

For every set of links that fits in the memories, one pass finds the heaviest matching if exactly
those links are up. A second pass takes each link in turn, and replaces the value of each set that
holds it by p times that value plus 1 − p times the value without it. That leaves, for every set,
the expected weight of trying it. Both passes are the same in every slot, so they are listed once.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Floats, Ints
from capacity.support.text import count
from simulate.engine.compiling import lean_kernel
from simulate.engine.policies.chooser import Chooser, too_costly
from simulate.engine.switch_arrays import Slot, SwitchArrays

MAX_STATES = 100_000
MAX_MOVES = 2_000_000


class Plan(NamedTuple):
    """The two passes. A *state* is a set of links and a number of swaps still allowed.

    Attributes:
        offsets, moves: The moves from state s are `moves[offsets[s]:offsets[s + 1]]`. Each is a
            type to serve, or -1 to pass over a link, and the earlier state that it leads to. The
            states that allow every swap come last, in the order of their sets.
        removals: Rows of a link, a set that holds it, and that set without it, link by link.
        largest: The first of the largest sets, which come last.
        weights, heaviest, expected: Working space: by type and then 0, by state, and by set.
    """

    offsets: Ints
    moves: Ints
    removals: Ints
    largest: int
    weights: Floats
    heaviest: Floats
    expected: Floats


def max_weight(arrays: SwitchArrays) -> Chooser:
    """Return Max-Weight by this method."""
    groups = {int(request): tuple(arrays.links_of(request)) for request in arrays.order}
    links = sorted({link for group in groups.values() for link in group})
    memories = min(arrays.memories, len(links))
    smallest = min(map(len, groups.values()), default=1)
    layers = arrays.max_swaps + 1 if arrays.max_swaps < memories // smallest else 1
    choices = math.comb(len(links), memories)
    refusal = too_costly(f"there are {count(choices, 'way')} to choose the links to try")
    if layers * sum(math.comb(len(links), size) for size in range(memories + 1)) > MAX_STATES:
        raise refusal
    sets = [chosen for size in range(memories + 1) for chosen in combinations(links, size)]
    number = {_mask(chosen): place for place, chosen in enumerate(sets)}
    ending_in: dict[int, list[tuple[int, int]]] = {link: [] for link in links}
    for request, group in groups.items():
        ending_in[group[-1]].append((request, _mask(group)))

    offsets, moves = [0], []
    for layer in range(layers):
        # With a limit on swaps, serving leads one layer down, and the lowest serves nothing.
        here, below = layer * len(sets), max(0, layer - 1) * len(sets)
        for chosen, mask in zip(sets, number, strict=True):
            if chosen and (layer or layers == 1):
                moves.append((-1, here + number[mask ^ 1 << chosen[-1]]))
                fitting = (each for each in ending_in[chosen[-1]] if each[1] & mask == each[1])
                moves += [(request, below + number[mask ^ need]) for request, need in fitting]
            offsets.append(len(moves))
            if len(moves) > MAX_MOVES:
                raise refusal
    removals = sorted(
        (link, place, number[mask ^ 1 << link])
        for mask, place in number.items()
        for link in sets[place]
    )
    tables = (
        np.array(offsets, np.int64),
        np.array(moves, np.int64).reshape(-1, 2),
        np.array(removals, np.int64).reshape(-1, 3),
    )
    sizes = len(arrays.q) + 1, layers * len(sets), len(sets)
    largest = len(sets) - choices
    return Chooser("max-weight", _choose, lambda: Plan(*tables, largest, *map(np.zeros, sizes)))


def _mask(links: tuple[int, ...]) -> int:
    return sum(1 << link for link in links)


@lean_kernel
def _choose(
    plan: Plan, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    offsets, moves, removals, largest, weights, heaviest, expected = plan
    for request in range(len(slot.queues)):
        weights[request] = arrays.q[request] * slot.queues[request]
    for state in range(len(heaviest)):
        best = 0.0
        for move in range(offsets[state], offsets[state + 1]):
            best = max(best, weights[moves[move, 0]] + heaviest[moves[move, 1]])
        heaviest[state] = best

    unlimited = len(heaviest) - len(expected)
    for chosen in range(len(expected)):
        expected[chosen] = heaviest[unlimited + chosen]
    for row in range(len(removals)):
        p, chosen, without = arrays.tails[removals[row, 0], 0], removals[row, 1], removals[row, 2]
        expected[chosen] = p * expected[chosen] + (1 - p) * expected[without]
    tried = largest
    for chosen in range(largest, len(expected)):
        tried = chosen if expected[chosen] > expected[tried] else tried

    # Only now are the outcomes looked at.
    live = tried
    for row in range(len(removals)):
        if removals[row, 1] == live and not slot.pairs[removals[row, 0]]:
            live = removals[row, 2]
    state, swaps = unlimited + live, 0
    while heaviest[state] > 0:
        move = offsets[state]
        while weights[moves[move, 0]] + heaviest[moves[move, 1]] < heaviest[state]:
            move += 1
        request, state = moves[move, 0], moves[move, 1]
        if request >= 0 and slot.queues[request]:
            slot.swaps[swaps] = request
            swaps += 1
    return swaps, 2 * len(moves) + 3 * len(removals)
