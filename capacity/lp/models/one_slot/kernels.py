"""The oracle's inner loops. `lattice` explains states, moves and blocks.

Each kernel fills arrays that its caller owns, over a range of blocks, so that a long pass can be
interrupted between calls. `values` has one spare block in front, which lets masked
lanes read below state 0. Unsigned indices spare the check for negative ones, which would otherwise
keep the loops from vectorising.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capacity.lp.models.one_slot.lattice import Lattice
from capacity.support.arrays import Floats
from capacity.support.compiled import kernel

Choices = NDArray[np.int16]
Values = NDArray[np.floating[Any]]

_index: Callable[[Any], int] = np.uint64  # type: ignore[assignment]


@kernel
def choose(
    lattice: Lattice, gains: Values, values: Values, choices: Choices, start: int, stop: int
) -> None:
    """Record each state's best total gain, and the first move that achieves it.

    Blocks below `start` must be done already. The gains, the values and the lattice's penalties
    are all of one precision, single or double.
    """
    size = lattice.penalty.shape[1]
    offset, penalty, pattern = lattice.offset, lattice.penalty, lattice.pattern
    if start == 0:
        _choose_in_first_block(lattice, gains, values, choices)
    # A move's number is held as a float too, so that one vector instruction selects both.
    best, pick = np.empty(size, values.dtype), np.empty(size, values.dtype)
    numbers = np.arange(len(gains)).astype(values.dtype)
    moves = np.empty(len(gains) + 3, dtype=np.int64)
    for block in range(max(start, 1), stop):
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
    lattice: Lattice, gains: Values, values: Values, choices: Choices
) -> None:
    """Do the states whose top digit is low. They depend on each other, so they go one by one."""
    size = lattice.penalty.shape[1]
    values[: size + 1] = 0.0
    stride = 1
    for top in range(lattice.low_digits):
        for state in range(stride, stride * lattice.radices[top]):
            best, pick = -1.0, 0
            for move in range(lattice.first_move[top], lattice.first_move[top + 1]):
                total = values[size + state - lattice.offset[move]] + gains[move]
                total += lattice.penalty[lattice.pattern[move], state]
                if total > best and (gains[move] > 0 or best < 0):
                    best, pick = total, move
            values[size + state], choices[state] = best, pick
        stride *= lattice.radices[top]


@kernel
def _high_digits(lattice: Lattice, block: int) -> tuple[int, int]:
    """Return a block's top digit, and a bit for each of its digits that is not zero."""
    digit, live = lattice.low_digits - 1, 0
    while block:
        digit += 1
        block, pairs = divmod(block, lattice.radices[digit])
        live |= (pairs > 0) << digit
    return digit, live


@kernel
def push(
    lattice: Lattice,
    choices: Choices,
    chances: tuple[Floats, Floats],
    inflow: Floats,
    flow: Floats,
    start: int,
    stop: int,
) -> None:
    """Send each state's probability down its chosen move, and add up the `flow` through each move.

    A state's own probability is the product of the `chances` of its block and of its place there.
    `inflow` gathers what comes from above. It ends where the top digit is full, since no move leads
    there. Blocks from `stop` upward must be done already.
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
        lowest = links & -links  # Gosper's step to the next set of the same size.
        links = (links + lowest) | (((links + lowest) ^ links) >> 2) // lowest
    return best
