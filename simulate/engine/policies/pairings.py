"""Max-Weight for a few links and requests of two users, by trying every way to pair them off.

Give the links that are up one more if their number is odd, and let two links that no request joins
weigh nothing. The best pairing of a set then pairs its last link with one of the others, and the
rest at their best. Only 233 sets of twelve links arise, always in the same order, so the work has
none of the unpredictable branches that slow the blossom algorithm on a small graph.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import lean_kernel
from simulate.engine.policies.chooser import Chooser
from simulate.engine.switch_arrays import Slot, SwitchArrays

MAX_LINKS = 16

# Unsigned, so that compiled code need not allow for positions counted from the end.
Places = NDArray[np.uint32]


class Plan(NamedTuple):
    """The sets, each after those that it leads to, and working space.

    Attributes:
        wholes: `wholes[k]` is the set of the first 2k vertices.
        offsets: The moves from set s are those from `offsets[s]` up to `offsets[s + 1]`.
        edges, rests: For each move, the two vertices that it pairs, and the set that is left.
        vertices: For each link that is up, its vertex.
        weights, serves: For each edge, its weight and the type that it serves.
        heaviest: For each set, the weight of its best pairing.
    """

    wholes: Ints
    offsets: Places
    edges: Places
    rests: Places
    vertices: Ints
    weights: Floats
    serves: Ints
    heaviest: Floats


def max_weight(arrays: SwitchArrays) -> Chooser:
    """Return Max-Weight by this method."""

    def new_plan() -> Plan:
        wholes, offsets, edges, rests = _moves()
        vertices, serves = (np.zeros(size, np.int64) for size in (MAX_LINKS, MAX_LINKS**2))
        weights, heaviest = np.zeros(MAX_LINKS**2), np.zeros(len(offsets))
        return Plan(wholes, offsets, edges, rests, vertices, weights, serves, heaviest)

    return Chooser("max-weight", _choose, new_plan)


def cost(arrays: SwitchArrays) -> float:
    """Guess the steps a slot; infinite if this method does not apply."""
    links = len(arrays.tails)
    plain = arrays.most_pairs.max() <= 1 and arrays.max_swaps >= links // 2
    if not plain or links > MAX_LINKS or (np.diff(arrays.starts)[arrays.order] != 2).any():
        return math.inf
    wholes, offsets, _, _ = _moves()
    return 50.0 + int(offsets[wholes[math.ceil(arrays.tails.sum() / 2)] + 1])


@cache
def _moves() -> tuple[Ints, Places, Places, Places]:
    numbers: dict[tuple[int, ...], int] = {(): 0}
    offsets, moves = [0, 0], list[tuple[int, int]]()

    def number(vertices: tuple[int, ...]) -> int:
        if vertices not in numbers:
            *others, last = vertices
            rests = [number((*others[:skip], *others[skip + 1 :])) for skip in range(len(others))]
            moves.extend(zip((last * MAX_LINKS + other for other in others), rests, strict=True))
            offsets.append(len(moves))
            numbers[vertices] = len(numbers)
        return numbers[vertices]

    wholes = [number(tuple(range(size))) for size in range(0, MAX_LINKS + 1, 2)]
    edges, rests = np.array(moves, np.uint32).T.copy()
    return np.array(wholes, np.int64), np.array(offsets, np.uint32), edges, rests


@lean_kernel
def _choose(
    plan: Plan, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    wholes, offsets, edges, rests, vertices, weights, serves, heaviest = plan
    size = 0
    for link in range(len(slot.pairs)):
        vertices[link], size = size, size + slot.pairs[link]
    for edge in range(len(weights)):
        weights[edge] = 0.0
    for request in slot.ready[:ready]:
        first = arrays.starts[request]
        edge = vertices[arrays.links[first + 1]] * MAX_LINKS + vertices[arrays.links[first]]
        weight = arrays.q[request] * slot.queues[request]
        if weight > weights[edge]:
            weights[edge], serves[edge] = weight, request

    whole = wholes[(size + 1) // 2]
    for chosen in range(1, whole + 1):
        best = 0.0
        for move in range(offsets[chosen], offsets[chosen + 1]):
            best = max(best, weights[edges[move]] + heaviest[rests[move]])
        heaviest[chosen] = best

    chosen, swaps = whole, 0
    while heaviest[chosen] > 0:
        move = int(offsets[chosen])
        while weights[edges[move]] + heaviest[rests[move]] < heaviest[chosen]:
            move += 1
        if weights[edges[move]] > 0:
            slot.swaps[swaps] = serves[edges[move]]
            swaps += 1
        chosen = rests[move]
    return swaps, 50 + 3 * ready + int(offsets[whole + 1])
