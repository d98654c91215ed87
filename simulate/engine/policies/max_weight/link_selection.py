"""Max-Weight when memories are scarce and each link has one channel: which links to try.

With M memories the switch tries a set S of M links, before it knows which will come up. It takes

    the S that maximises  E W(the links of S that come up),

where W(U) is the weight of the heaviest matching on the links U. Two passes over all the sets of at
most M links find it. The first is a dynamic program over subsets: U's last link is left unused, or
serves a type i whose links L_i are all in U, so

    W(U) = max( W(U − last link),  max_i Q_i·q_i + W(U − L_i) ).

The second takes the expectation one link j at a time, by W(S) ← p_j·W(S) + (1 − p_j)·W(S − j) for
each S that holds j. Both passes visit the same sets in every slot, so these are listed in advance.
"""

import math
from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Floats, Ints
from capacity.support.text import count
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.policies.chooser import Chooser, too_costly
from simulate.engine.switch_arrays import Slot, SwitchArrays

# Every slot visits every state and move, so a switch that has more than these is refused.
MAX_STATES = 100_000
MAX_MOVES = 2_000_000

# The type of a move that leaves a link unused. As an index, it reads the 0 that ends the weights.
_UNUSED = -1


class SelectionWork(NamedTuple):
    """The two passes, and their work arrays.

    Sets of links are numbered in order of size. A *state* is a set and, if swaps are limited, the
    number still allowed. The states that allow every swap come last, in the order of their sets.

    Attributes:
        offsets, moves: The moves from state s are `moves[offsets[s]:offsets[s + 1]]`. Each is a
            type to serve, or _UNUSED, and the earlier state that it leads to.
        removals: Rows of a link, a set that holds it, and that set without it, in order of link.
        first_full: The first of the sets that use every memory.
        weights: For each type, Q_i·q_i; and then 0.
        heaviest: For each state, the weight of its heaviest matching.
        expected: For each set, the expected weight of trying it.
    """

    offsets: Ints
    moves: Ints
    removals: Ints
    first_full: int
    weights: Floats
    heaviest: Floats
    expected: Floats


def chooser(arrays: SwitchArrays) -> Chooser:
    """Return Max-Weight over every set of links to try, or refuse if there are too many.

    Each link tried takes one of the scarce memories. This tabulates the kernel's dynamic program,
    whose states are a set of links and a layer (the swaps still allowed). Its moves serve a type or
    leave a link unused. Sets are numbered by size, so those that use every memory come last.
    """
    needs = {int(request): frozenset(arrays.links_of(request)) for request in arrays.order}
    links = sorted(set[int]().union(*needs.values()))
    memories = min(arrays.memories, len(links))
    layers = swap_layers(arrays, memories)
    full_sets = math.comb(len(links), memories)
    refusal = too_costly(f"there are {count(full_sets, 'way')} to choose the links to try")
    sizes = range(memories + 1)
    if layers * sum(math.comb(len(links), size) for size in sizes) > MAX_STATES:
        raise refusal

    sets = [frozenset(chosen) for size in sizes for chosen in combinations(links, size)]
    number = {chosen: place for place, chosen in enumerate(sets)}
    listed = _list_moves(number, needs, layers)
    if listed is None:
        raise refusal
    offsets, moves = listed
    # Rows of (link, a set with it, that set without it), for averaging over one link at a time.
    rows = [(link, number[chosen], number[chosen - {link}]) for chosen in sets for link in chosen]
    removals = np.array(sorted(rows), np.int64).reshape(-1, 3)
    set_count = len(sets)

    def new_workspace() -> SelectionWork:
        return SelectionWork(
            offsets,
            moves,
            removals,
            first_full=set_count - full_sets,
            # The extra 0 is the weight of leaving a link unused.
            weights=np.zeros(len(arrays.q) + 1),
            heaviest=np.zeros(layers * set_count),
            expected=np.zeros(set_count),
        )

    return Chooser("max-weight", choose, new_workspace)


def swap_layers(arrays: SwitchArrays, memories: int) -> int:
    """Return how many values a dynamic program needs for "the swaps still allowed".

    That is max_swaps + 1, or just 1 if so many memories can never feed more than max_swaps.
    """
    fewest_links = min((len(arrays.links_of(request)) for request in arrays.order), default=1)
    return arrays.max_swaps + 1 if arrays.max_swaps < memories // fewest_links else 1


def _list_moves(
    number: dict[frozenset[int], int], needs: dict[int, frozenset[int]], layers: int
) -> tuple[Ints, Ints] | None:
    """List what each state can do with its last link: leave it unused, or serve a type with it.

    A state of the dynamic program is numbered layer·sets + set, where `number` numbers the sets of
    links. If `layers` > 1, layer k allows k more swaps. `needs` gives each type's links. Returns
    `offsets` and `moves`, or None if there are over MAX_MOVES. State s has the moves
    `offsets[s]:offsets[s + 1]`, each a row of (the type served or _UNUSED, the state that is left).
    """
    ending_in: defaultdict[int, list[int]] = defaultdict(list)
    for request, need in needs.items():
        ending_in[max(need)].append(request)

    offsets, moves = [0], []
    for layer in range(layers):
        may_swap = layer > 0 or layers == 1
        same_layer = layer * len(number)
        after_swap = max(0, layer - 1) * len(number)
        for chosen in number:
            if chosen and may_swap:
                last = max(chosen)
                moves.append((_UNUSED, same_layer + number[chosen - {last}]))
                for request in ending_in[last]:
                    if needs[request] <= chosen:
                        moves.append((request, after_swap + number[chosen - needs[request]]))
            offsets.append(len(moves))
            if len(moves) > MAX_MOVES:
                return None
    return np.array(offsets, np.int64), np.array(moves, np.int64).reshape(-1, 2)


@lean_kernel
def choose(
    work: SelectionWork, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    """Choose the links to try, then the heaviest matching on those that are up.

    Returns the number of swaps written to `slot.swaps`, and the estimated nanoseconds spent.
    `ready` and `rng` only meet the contract of `Chooser.choose`.
    """
    nanoseconds = weigh_sets(work, arrays, slot.queues)
    # Trying another link never hurts, so only the sets that use every memory are compared.
    live = work.first_full  # The number of a set of links.
    for chosen in range(work.first_full, len(work.expected)):
        live = chosen if work.expected[chosen] > work.expected[live] else live

    # Only now are the outcomes read: each link that is down leaves the set. A row of `removals` is
    # (link, a set with it, that set without it). They are in order of link, so one pass does.
    removals = work.removals
    for row in range(len(removals)):
        if removals[row, 1] == live and not slot.pairs[removals[row, 0]]:
            live = removals[row, 2]
    return _trace_back(work, slot, live), nanoseconds


@subroutine
def _weigh_matchings(work: SelectionWork, arrays: SwitchArrays, queues: Ints) -> None:
    """Fill `work.heaviest`: for each set of links, the largest Σ Q_i·q_i if all of them are up.

    This is a dynamic program. A state is a set of links, with the swaps still allowed if those are
    limited. Each of its moves is a type to serve, and the earlier state that is left. A move that
    leaves a link unused has the type −1, which reads the 0 at the end of `weights`.
    """
    offsets, moves, weights, heaviest = work.offsets, work.moves, work.weights, work.heaviest
    for request in range(len(queues)):
        weights[request] = arrays.q[request] * queues[request]
    for state in range(len(heaviest)):
        best = 0.0
        for move in range(offsets[state], offsets[state + 1]):
            request, rest = moves[move, 0], moves[move, 1]
            best = max(best, weights[request] + heaviest[rest])
        heaviest[state] = best


@subroutine
def weigh_sets(work: SelectionWork, arrays: SwitchArrays, queues: Ints) -> int:
    """Fill `work.expected`, each set of links' expected weight. Return about the nanoseconds spent.

    `work.heaviest` gets each set's weight if all its links are up. That is then averaged over
    whether each link comes up, one link at a time.
    """
    _weigh_matchings(work, arrays, queues)
    expected, removals = work.expected, work.removals
    top_layer = len(work.heaviest) - len(expected)  # The states that allow every swap.
    for chosen in range(len(expected)):
        expected[chosen] = work.heaviest[top_layer + chosen]
    for row in range(len(removals)):
        link, with_link, without = removals[row, 0], removals[row, 1], removals[row, 2]
        p = arrays.tails[link, 0]  # P(the link is up).
        expected[with_link] = p * expected[with_link] + (1 - p) * expected[without]
    return 2 * len(work.moves) + 3 * len(removals)


@subroutine
def _trace_back(work: SelectionWork, slot: Slot, live: int) -> int:
    """Write the heaviest matching on the set of links numbered `live`. Return how many swaps.

    A state of the dynamic program is a set of links and the swaps still allowed. From each, this
    follows the first move that attains its value in `work.heaviest`. A row of `moves` is (the type
    served or _UNUSED, the state that is left), and a state's rows start at `work.offsets[state]`.
    """
    moves, weights, heaviest = work.moves, work.weights, work.heaviest
    top_layer = len(heaviest) - len(work.expected)  # The states that allow every swap.
    state, swaps = top_layer + live, 0
    while heaviest[state] > 0:
        move = work.offsets[state]
        while weights[moves[move, 0]] + heaviest[moves[move, 1]] < heaviest[state]:
            move += 1
        request, state = moves[move, 0], moves[move, 1]
        if request != _UNUSED and slot.queues[request]:
            slot.swaps[swaps] = request
            swaps += 1
    return swaps
