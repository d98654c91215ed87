"""The heaviest matching in every T-state at once, by dynamic programming over the states.

Let V(a) be the largest total gain of a matching in the state a, and j the highest link that holds a
pair there. That pair is either wasted, or spent on a type i whose highest link is j:

    V(a) = max( V(a − e_j),  max_i gain_i + V(a − L_i) )

Each option is a *move*. A state is a mixed-radix number whose digits are the pairs on each link, so
a move subtracts a fixed offset, and the states can be done in rising order. `max_swaps` is one more
digit, the lowest: a link that always starts full and that every type needs.

The low digits number the states within a *block*, which is the unit of vector work, and the high
digits number the blocks. Each kernel fills its caller's arrays over a range of blocks, so that a
long pass can be interrupted between calls.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.lp.groups import Group
from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel

Choices = NDArray[np.int16]

# Stands for the type of a move that wastes a pair.
WASTE = -1

# Long enough to hide a vector loop's overhead. Longer blocks weigh more moves that do not fit.
_LEAST_BLOCK = 256

# Unsigned indices spare the check for negative ones, which would keep loops from vectorising.
_index: Callable[[Any], int] = np.uint64  # type: ignore[assignment]


class Lattice(NamedTuple):
    """A group's states and moves, as plain arrays that a kernel can take.

    Attributes:
        radices: The number of values of each digit, lowest first.
        low_digits: How many digits are low.
        first_move: The moves of top digit d are first_move[d] up to first_move[d + 1]. The first
            wastes the pair, and the types follow in the group's order.
        request: For each move, the type it serves, or WASTE.
        offset: For each move, what it subtracts from a state.
        high_mask: For each move, a bit for each high digit that it needs.
        pattern: For each move, its row of `penalty`.
        penalty: For each state of a block, 0 if it has the low digits needed, else −∞.
    """

    radices: Ints
    low_digits: int
    first_move: Ints
    request: Ints
    offset: Ints
    high_mask: Ints
    pattern: Ints
    penalty: Floats

    @property
    def block_size(self) -> int:
        """The number of states in a block."""
        return int(self.penalty.shape[1])


def radices_of(group: Group) -> tuple[int, ...]:
    """Return how many values each digit of a state can take, lowest digit first.

    A state is a mixed-radix number with a digit for the pairs on each link. Under `max_swaps`, the
    swaps still allowed are one more digit, the lowest.
    """
    return group.shape if group.max_swaps is None else (group.max_swaps + 1, *group.shape)


def lattice_of(group: Group) -> Lattice:
    """Number a group's states, and list the moves in order of their highest digit.

    A state is a mixed-radix number whose digits are the pairs on each link (and, lowest, any
    limited swaps left). A *move* wastes one unit of a digit or makes one swap, so it subtracts a
    fixed offset. The `low` digits number the states within a *block*, the unit of vector work.
    `penalty` is −∞ where a state of a block lacks a low digit that a move needs, and else 0.
    """
    radices = np.array(radices_of(group))
    digits, types = len(radices), len(group.requests)
    place_values = np.cumprod(radices) // radices
    low = int(np.count_nonzero(place_values < _LEAST_BLOCK))

    # The digits that each move lowers: first a move that wastes each digit, and then the types.
    needs_a_swap = np.ones((types, digits - len(group.links)), dtype=bool)
    needs = np.vstack([np.eye(digits, dtype=bool), np.hstack([needs_a_swap, group.needs])])
    request = np.append(np.full(digits, WASTE), np.arange(types))
    top = digits - 1 - needs[:, ::-1].argmax(axis=1)
    order = np.argsort(top, kind="stable")
    needs = needs[order]

    # Sets of digits, as bits: the low ones that each move needs, and those that are not zero.
    bits = 1 << np.arange(digits)
    low_masks, pattern = np.unique(needs[:, :low] @ bits[:low], return_inverse=True)
    block = np.arange(math.prod(radices[:low]))
    live = (block[:, None] // place_values[:low] % radices[:low] > 0) @ bits[:low]
    return Lattice(
        radices=radices,
        low_digits=low,
        first_move=np.searchsorted(top[order], np.arange(digits + 1)),
        request=request[order],
        offset=needs @ place_values,
        high_mask=needs[:, low:] @ bits[low:],
        pattern=pattern,
        penalty=np.where(low_masks[:, None] & ~live, -np.inf, 0.0),
    )


@kernel
def choose_moves(
    lattice: Lattice, gains: Floats, values: Floats, choices: Choices, start: int, stop: int
) -> None:
    """Fill in V, the heaviest matching's gain, and its first move, for the blocks start … stop − 1.

    `gains` has a gain for each move. `values` has one spare block in front, so that a move which
    does not fit a state reads harmlessly below state 0; its penalty of −∞ then rules it out. Ties
    go to the earliest move. `_choose_in_first_block` is the same recursion, written plainly.

    A *move* wastes a pair or makes one swap, and subtracts its `offset` from the state's number:
    V(s) is the largest gain + V(s − offset) over the moves of s's top nonzero digit. A *block* is a
    run of `size` states that share their high digits. `choices[s]` gets the best move.
    """
    size = lattice.penalty.shape[1]
    offset, penalty, pattern = lattice.offset, lattice.penalty, lattice.pattern
    if start == 0:
        _choose_in_first_block(lattice, gains, values, choices)
    # A move's number is held as a float too, so that one vector instruction selects both.
    best, pick = np.empty(size), np.empty(size)
    numbers = np.arange(len(gains)).astype(np.float64)
    moves = np.empty(len(gains) + 3, dtype=np.int64)
    for block in range(max(start, 1), stop):
        # List the moves that gain something, and whose high digits this block has.
        top, live = _high_digits(lattice, block)
        waste = lattice.first_move[top]
        moves[0], found = waste, 1
        for move in range(waste + 1, lattice.first_move[top + 1]):
            moves[found] = move
            found += (gains[move] > 0) & (lattice.high_mask[move] & ~live == 0)
        moves[found : found + 3] = waste  # Pads the last four; a repeated move never wins.

        here = (block + 1) * size
        best[:] = -1.0
        # Four moves to a pass, so that `best` and `pick` are loaded and stored a quarter as often.
        for k in range(0, found, 4):
            a, b, c, d = moves[k], moves[k + 1], moves[k + 2], moves[k + 3]
            below = here - offset[a], here - offset[b], here - offset[c], here - offset[d]
            row = pattern[a], pattern[b], pattern[c], pattern[d]
            gain = gains[a], gains[b], gains[c], gains[d]
            move_of = numbers[a], numbers[b], numbers[c], numbers[d]
            for x in range(_index(size)):
                value, choice = best[x], pick[x]
                for n in range(4):
                    total = values[_index(below[n]) + x] + gain[n] + penalty[_index(row[n]), x]
                    choice = move_of[n] if total > value else choice
                    value = total if total > value else value
                best[x], pick[x] = value, choice
        for x in range(_index(size)):
            values[_index(here) + x] = best[x]
            choices[_index(here - size) + x] = np.int32(pick[x])


@kernel
def _choose_in_first_block(
    lattice: Lattice, gains: Floats, values: Floats, choices: Choices
) -> None:
    """Fill in V and the best move for the states of block 0, whose high digits are all zero.

    They depend on each other, so they go one at a time. State s has its V at `values[size + s]`.

    V is the heaviest matching's gain. A *move* wastes a pair or makes one swap, and V(s) is the
    largest gain + V(s − offset) over the moves of s's `top` nonzero digit. The penalty is −∞ for a
    move that does not fit.
    """
    size = lattice.penalty.shape[1]
    values[: size + 1] = 0.0
    place_value = 1
    for top in range(lattice.low_digits):
        for state in range(place_value, place_value * lattice.radices[top]):
            best, pick = -1.0, 0
            for move in range(lattice.first_move[top], lattice.first_move[top + 1]):
                total = values[size + state - lattice.offset[move]] + gains[move]
                total += lattice.penalty[lattice.pattern[move], state]
                # The first move wastes the pair and is always taken. A swap must gain something.
                if total > best and (gains[move] > 0 or best < 0):
                    best, pick = total, move
            values[size + state], choices[state] = best, pick
        place_value *= lattice.radices[top]


@kernel
def _high_digits(lattice: Lattice, block: int) -> tuple[int, int]:
    """Decode a block's number: return its highest nonzero digit, and a bit for each such digit.

    A state is a mixed-radix number, and a block's number is its high digits. Digits are counted
    from the state's lowest. Block 0 gives the highest low digit, and no bits.
    """
    digit, live = lattice.low_digits - 1, 0
    while block:
        digit += 1
        block, pairs = divmod(block, lattice.radices[digit])
        live |= (pairs > 0) << digit
    return digit, live


@kernel
def push_probabilities(
    lattice: Lattice,
    choices: Choices,
    chances: tuple[Floats, Floats],
    inflow: Floats,
    flow: Floats,
    start: int,
    stop: int,
) -> None:
    """Add up the `flow` through each move: the mean number of times that a slot takes it.

    From the highest state down, each state's probability is sent along its chosen move. It is the
    chance of starting there, which is the product of the `chances` of its block and of its place in
    the block, plus the `inflow` from higher states. `inflow` ends where the top digit is full,
    since no move leads there. Blocks from `stop` upward must be done already.

    A *move* wastes a pair or makes one swap, and `choices` has each state's. A *block* is a run of
    `size` states; this call does the blocks start … stop − 1.
    """
    (of_block, of_place), size, offset = chances, lattice.penalty.shape[1], lattice.offset
    # Neighbours often make the same move. Separate sums keep them from waiting on each other.
    sums = np.zeros((4, len(flow)))
    for block in range(stop - 1, start - 1, -1):
        first, high = block * size, of_block[block]
        for state in range(first + size - 1, max(first, 1) - 1, -1):
            move, chance = _index(choices[_index(state)]), high * of_place[_index(state - first)]
            if state < len(inflow):
                chance += inflow[_index(state)]
            sums[_index(state & 3), move] += chance
            inflow[_index(state - offset[move])] += chance
        # Only the moves of the block's top digit can have been used; in block 0, any low digit's.
        top = _high_digits(lattice, block)[0]
        for move in range(lattice.first_move[top] if block else 0, lattice.first_move[top + 1]):
            for lane in range(4):
                flow[move] += sums[lane, move]
                sums[lane, move] = 0.0


@kernel
def best_links_to_try(values: Floats, p: Floats, memories: int) -> int:
    """Return the set of `memories` links, as bits, whose outcome has the largest expected value.

    `values` comes in as the value of each set of live links, and is overwritten, link by link, with
    the expected value of trying each set.

    A link that is tried is live (holds a pair) with its chance `p`, and the others never are.
    """
    for link in range(len(p)):
        bit, up, down = _index(1 << link), p[link], 1 - p[link]
        for run in range(0, len(values), 2 << link):
            for x in range(_index(run), _index(run) + bit):
                values[x + bit] = down * values[x] + up * values[x + bit]
    best = links = (1 << memories) - 1
    while links < len(values):
        if values[links] > values[best]:
            best = links
        lowest = links & -links  # Gosper's hack: the next larger number with as many bits set.
        links = (links + lowest) | (((links + lowest) ^ links) >> 2) // lowest
    return best
